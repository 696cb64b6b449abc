"""The prover's own time, warm and on one core, beside another version's that a folder holds.

python -m experiments.benchmarks.prover systems --other FOLDER   # or: stationary, sines, fits, constrained
For a release: mkdir FOLDER && git archive COMMIT | tar -x -C FOLDER

The time is that of the rounds of the proof within a call, with their certificates and their forecasts.
"""

import json
import re
import sys
from typing import NamedTuple
from unittest import mock

import numpy as np

from experiments.measure import ROOT, arguments, in_version, load_version, row, timed

LONG = 5
SINES = ("SIAM problem 4", "Periodogram", "24 cosines, d = 3", "24 cosines, d = 4")


def calls(group):
    """For each problem, a function of the options that solves it."""
    import gdp_jax as gdp
    from experiments.benchmarks import constrained, proofs, systems
    from experiments.problems.statistical_models import MODELS

    if group == "systems":
        return {
            name: lambda case=case, **given: gdp.roots(
                systems.in_jax(case), case.lower, case.upper, options=gdp.Options(**given)
            )
            for name, case in systems.CASES.items()
        }
    if group == "fits":
        return {
            name: lambda make=make, **given: gdp.minimize(
                *make(), within=0, options=gdp.Options(**given)
            )
            for name, make in MODELS.items()
        }
    if group == "constrained":
        return {
            name: lambda case=case, **given: constrained.solve(case, **given)
            for name, case in constrained.PROGRAMMES.items()
        }
    larger = [
        ("24 cosines", 3),
        ("24 cosines", 4),
        ("Rotated Styblinski-Tang", 6),
        ("Hidden wells", 6),
    ]
    every = proofs.DEFAULT | {
        f"{name}, d = {d}": lambda name=name, d=d: proofs.FAMILIES[name](d) for name, d in larger
    }
    return {
        name: lambda make=make, proof=", d =" in name or None: proofs.search(make(), proof=proof)[0]
        for name, make in every.items()
        if (name in SINES) == (group == "sines")
    }


class Measured(NamedTuple):
    seconds: float
    boxes: int
    counted: float
    verdict: str
    whole: float
    """The seconds of the whole call."""
    result: object


def measure(solve, repeats=3):
    """A short proof is run again, warm."""
    # Versions keep this module in different places.
    attempts = next(
        module for name, module in sys.modules.items() if re.fullmatch(r"gdp_jax.*\.attempt", name)
    )
    rounds = []
    advance, best = attempts.advance, np.inf

    def watched(*given):
        with mock.patch.object(attempts, "advance", advance):
            after, seconds = timed(advance, *given)
        rounds.append((seconds, after.proof))
        return after

    for _ in range(repeats):
        rounds.clear()
        with mock.patch.object(attempts, "advance", watched):
            result, whole = timed(solve)
        if (best := min(best, sum(seconds for seconds, _ in rounds))) > LONG:
            break
    verdicts = {
        "proved": result.proved,
        "global": result.is_global,
        "nearly": "apart from" in result.message,
    }
    verdict, proof = next(filter(verdicts.get, verdicts), "open"), rounds[-1][1] if rounds else None
    boxes, effort = (getattr(proof, name, 0) for name in ("examined", "effort"))
    return Measured(best, int(boxes), effort / 1e9, f"{len(result):,}, {verdict}", whole, result)


def one_version(given):
    load_version(given.version, given.cores)
    for name, solve in calls(given.group).items():
        if re.search(given.only, name):
            print(json.dumps([name, *measure(solve)[:4]]), flush=True)


def main():
    given = arguments(__doc__, group=None, other="", only="", version="", cores=1)
    if given.version:
        return one_version(given)

    def figures(folder):
        return in_version(
            folder, __spec__.name, given.group, "--only", given.only, "--cores", given.cores
        )

    theirs, gains = {name: rest for name, *rest in figures(given.other)} if given.other else {}, []
    row(
        "Problem",
        "Points",
        "Boxes",
        "Time",
        "Counted",
        *["Their points", "Their boxes", "Their time", "Speed-up"] * bool(theirs),
    )
    for name, seconds, boxes, effort, verdict in figures(ROOT):
        cells = [name, verdict, f"{boxes:,}", f"{seconds:.3g} s", f"{effort:.2g} s"]
        if theirs:
            old, old_boxes, _, old_verdict = theirs[name]
            cells += [old_verdict, f"{old_boxes:,}", f"{old:.3g} s", f"{old / seconds:.1f}"]
            gains += [old / seconds] * (verdict == old_verdict and "open" not in verdict)
        row(*cells)
    if gains:
        print(
            f"Geometric mean, over the {len(gains)} with one verdict in both: {np.exp(np.log(gains).mean()):.1f}"
        )


if __name__ == "__main__":
    main()
