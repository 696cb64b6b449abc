"""What the GP's factor, the refinement, the determinant weight and the jumps each add to `find`.

python -m experiments.benchmarks.ablation
python -m experiments.benchmarks.ablation --jumps 1   # without each sort of jump in turn

Each cell: the share of the true points found within the budget, the median number of evaluations
by which the last of them was found, and the median warm time.
"""

import dataclasses
from unittest import mock

import numpy as np

import gdp_jax as gdp
from experiments.measure import arguments, row, timed
from experiments.problems.scalar import HARD, SMALL
from gdp_jax import gp
from gdp_jax._src.points.catalogue import jumps

PROBLEMS = [
    "Camel",
    "Rastrigin 2",
    "Vincent 3",
    "Quartic 10",
    "Rotated Styblinski-Tang 6",
]
EVERYTHING = gdp.Options(gp=gp.Exact(), max_evaluations=600_000, proof=False)
VARIANTS = {
    "Everything": {},
    "No GP": {"gp": None},
    "Nor determinant": {"gp": None, "determinant": False},
    "Nor refinement": {"refinement": False},
    "No GP, no jumps": {"gp": None, "jumps": False},
}


def cell(case, options, keys):
    runs = [
        timed(gdp.find, case.f, case.lower, case.upper, key=key, options=options)
        for key in range(keys)
    ]
    share = np.mean([case.found(result.vectors) for result, _ in runs]) / len(case.points)
    last = [
        next(s.evaluations for s in result.stages if s.points >= len(result)) for result, _ in runs
    ]
    return (
        f"{share:.1%}, {np.median(last) / 1000:.0f}k, {np.median([t for _, t in runs[1:]]):.1f} s"
    )


def without_each_jump(given):
    options, shares = dataclasses.replace(EVERYTHING, gp=None, refinement=False), jumps._SHARES
    row("Without", *given.only)
    for sort in "Nothing", *shares:
        rest = {
            name: share / (1 - shares.get(sort, 0))
            for name, share in shares.items()
            if name != sort
        }
        with mock.patch.object(jumps, "_SHARES", rest):
            row(sort, *(cell((SMALL | HARD)[name](), options, given.keys) for name in given.only))


def main():
    given = arguments(__doc__, keys=5, only=PROBLEMS, jumps=0)
    if given.jumps:
        return without_each_jump(given)
    row("Problem", *VARIANTS)
    for name in given.only:
        case = (SMALL | HARD)[name]()
        row(
            name,
            *(
                cell(case, dataclasses.replace(EVERYTHING, **v), given.keys)
                for v in VARIANTS.values()
            ),
        )


if __name__ == "__main__":
    main()
