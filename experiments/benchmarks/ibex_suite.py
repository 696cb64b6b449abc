"""IBEX's own suite, on one core, beside the times that IBEX recorded and beside SCIP if it is installed.

python -m experiments.benchmarks.ibex_suite systems FOLDER   # or: optima, scip
With --far inf, it takes only the problems that have sides at 1e8 or beyond, and makes those infinite.

The folder holds Minibex files, and `results.json`: a list with each one's `file`, IBEX's `seconds`, and
its number of `roots` or the two ends of its `optimum`. docs/benchmarks/systems.md says where they come from.
"""

import json
import os
import pathlib
import re

import jax.numpy as jnp
import numpy as np

import gdp_jax as gdp
from experiments.benchmarks.prover import measure
from experiments.measure import arguments, row, timed
from experiments.problems import minibex

GAP = 1e-6


def in_jax(model, trees):
    return (lambda x: jnp.stack(model.values(trees, x, jnp))) if trees else None


def system(model, options):
    return gdp.roots(in_jax(model, model.equations), model.lower, model.upper, options=options)


def optimum(model, options):
    return gdp.minimize(
        lambda x: model.values(model.objective, x, jnp)[0],
        model.lower,
        model.upper,
        constraint=in_jax(model, model.equations),
        inequality=in_jax(model, model.inequalities),
        within=0,
        options=options,
    )


def by_scip(model, seconds):
    """Its verdict and its time. Its bounds are not rigorous."""
    import pyscipopt

    scip = pyscipopt.Model()
    scip.hideOutput()
    scip.setParams({"limits/time": seconds, "limits/gap": GAP, "limits/absgap": GAP})
    x = [scip.addVar(lb=a, ub=b) for a, b in zip(model.lower, model.upper, strict=True)]
    scip.setObjective(top := scip.addVar(lb=None))
    scip.addCons(model.values(model.objective, x, pyscipopt)[0] <= top)
    for each in model.values(model.equations, x, pyscipopt):
        scip.addCons(each == 0)
    for each in model.values(model.inequalities, x, pyscipopt):
        scip.addCons(each <= 0)
    seconds = timed(scip.optimize)[1]
    return scip.getStatus(), f"{scip.getPrimalbound():.8g}", f"{seconds:.3g} s"


def main():
    given = arguments(
        __doc__, part=None, folder=None, only="", seconds=30.0, repeats=1, far=minibex.FAR
    )
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    folder, ratios, closed = pathlib.Path(given.folder), [], []
    options = gdp.Options(max_seconds=given.seconds)
    for case in json.loads((folder / "results.json").read_text()):
        path = folder / case["file"]
        if ("roots" in case) != (given.part == "systems") or not re.search(given.only, path.stem):
            continue
        model = minibex.read(path, given.far)
        if given.far == np.inf and not np.isinf([model.lower, model.upper]).any():
            continue
        if given.part == "scip":
            row(path.stem, *by_scip(model, given.seconds))
            continue
        solve = system if "roots" in case else optimum
        try:
            found = measure(lambda solve=solve, model=model: solve(model, options), given.repeats)
        except ValueError as error:
            row(path.stem, f"refused: {error}")
            closed.append(False)
            continue
        result = found.result
        if "roots" in case:
            closed.append(result.proved and len(result) == case["roots"])
            ratios += [found.seconds / case["seconds"]] * (case["seconds"] > 1)
            truth = [f"{case['roots']}{', complete' * result.complete}"]
        else:
            closed.append(result.is_global)
            best = f"{result.fun[0]:.8g}" if len(result) else ""
            truth = [f"{result.bound:.8g}", best, f"{case['optimum'][1]:.8g}"]
        times = [f"{seconds:.3g} s" for seconds in (found.seconds, found.whole, case["seconds"])]
        row(path.stem, len(model.lower), found.verdict, *truth, f"{found.boxes:,}", *times)
    if closed:
        print(f"Proved: {sum(closed)} of {len(closed)}")
    if ratios:
        print(f"Our time over IBEX's, where that is above 1 s: {np.exp(np.log(ratios).mean()):.3f}")


if __name__ == "__main__":
    main()
