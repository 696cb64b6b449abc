"""Whole calls with default options on one core, beside the baseline and another version that a folder holds.

python -m experiments.benchmarks.calls small --other FOLDER      # first and warm calls
python -m experiments.benchmarks.calls unproved --other FOLDER   # where no proof is in reach
python -m experiments.benchmarks.calls vincent                   # beside the baseline, run until it has every point

For a release: mkdir FOLDER && git archive COMMIT | tar -x -C FOLDER
"""

import json
import re

import jax.numpy as jnp
import numpy as np

from experiments.benchmarks.baseline import Multistart
from experiments.measure import ROOT, arguments, in_version, load_version, row, timed
from experiments.problems import scalar

UNPROVED = ("Quartic 20", "LJ7", "Example 5, d = 100", "Regression")


def other_function(x):
    return jnp.sum(jnp.cos(x) + x * x / 9)


def small_child(gdp, given):
    """After a search in each of the `--after` dimensions: the first call, and the median of nine more."""
    case = scalar.SMALL[given.only]()
    for d in filter(None, given.after):
        gdp.find(other_function, -np.ones(d), np.ones(d))
    runs = [timed(gdp.find, case.f, case.lower, case.upper, key=key) for key in range(10)]
    assert not any(case.faults(result) for result, _ in runs)
    return runs[0][1], np.median([seconds for _, seconds in runs[1:]]), runs[0][0].proved


def unproved_call(gdp, name):
    from experiments.problems.landscapes import LANDSCAPES

    if name == "LJ7":
        return LANDSCAPES[name].search
    if name == "Quartic 20":
        case = scalar.quartic_problem(20)
        return lambda key: gdp.find(case.f, case.lower, case.upper, key=key)
    if name == "Regression":
        f, d, side, args = scalar.logistic_loss, 30, 5, scalar.logistic_data(30)
    else:
        f, d, side, args = scalar.example_5, 100, 10, scalar.example_5_data(100, 0)[1]
    return lambda key: gdp.minimize(f, [-side] * d, [side] * d, args=args, key=key)


def unproved_child(gdp, given):
    result, seconds = timed(unproved_call(gdp, given.only), key=given.key)
    return seconds, len(result), float(result.fun[0])


def child(folder, table, name, *more):
    return next(in_version(folder, __spec__.name, table, "--only", name, *more))


def small(given):
    columns = "First in a process", "In a new dimension", "A new function", "Warm"
    row("Problem", *columns, "The baseline: first, warm")
    ratios = []
    for name in filter(re.compile(given.only).search, scalar.SMALL):
        case, times = scalar.SMALL[name](), []
        for folder in ROOT, given.other:
            d = len(case.lower)
            runs = [child(folder, "small", name, "--after", after) for after in (0, d + 1, d)]
            times.append([*(run[0] for run in runs), np.median([run[1] for run in runs])])
        ratios += [np.divide(*times)] * runs[0][2]
        baseline = Multistart(case.f, case.lower, case.upper)
        its = ", ".join(f"{timed(baseline, seed)[1]:.2g} s" for seed in range(2))
        row(name, *(f"{new:.2g} s, {new / old:.2f}" for new, old in zip(*times, strict=True)), its)
    row("Geometric mean, where proved", *np.exp(np.log(ratios).mean(axis=0)).round(2), "")


def unproved(given):
    row(
        "Problem",
        "Points",
        "Best value",
        "Time",
        "Their points",
        "Their best",
        "Their time",
        "Ratio",
    )
    for name in filter(re.compile(given.only).search, UNPROVED):
        runs = [
            [child(folder, "unproved", name, "--key", key) for folder in (ROOT, given.other)]
            for key in range(given.keys)
        ]
        ours, theirs = np.mean(runs, axis=0)
        cells = [
            (f"{count:.0f}", f"{best:.6g}", f"{time:.1f} s") for time, count, best in (ours, theirs)
        ]
        row(name, *cells[0], *cells[1], f"{ours[0] / theirs[0]:.2f}")


def vincent(_):
    gdp, case = load_version(ROOT), scalar.vincent_problem(3)
    baseline = Multistart(case.f, case.lower, case.upper)

    def to_the_end(seed):
        for batches, found in enumerate(baseline.batches(seed), 1):
            if case.found(found) == len(case.points):
                return batches

    row("Call", "`find`", "Proved", "The baseline", "Its batches", "Ratio")
    for seed, call in enumerate(["First", "Warm", "Warm", "Warm"]):
        result, ours = timed(gdp.find, case.f, case.lower, case.upper, key=seed)
        batches, its = timed(to_the_end, seed)
        assert not case.faults(result)
        row(call, f"{ours:.2g} s", result.proved, f"{its:.1f} s", batches, f"{its / ours:.0f}")


def main():
    given = arguments(__doc__, table=None, other="", only="", keys=3, version="", after=[0], key=0)
    if given.version:
        measure = small_child if given.table == "small" else unproved_child
        return print(json.dumps(measure(load_version(given.version), given)))
    {table.__name__: table for table in (small, unproved, vincent)}[given.table](given)


if __name__ == "__main__":
    main()
