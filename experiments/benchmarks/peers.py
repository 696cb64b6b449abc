"""Points found, evaluations and time: gdp_jax beside the baseline, SciPy and CMA-ES with restarts.

python -m experiments.benchmarks.peers

The optimisers get the jitted f and their default settings, except that shgo gets 2,048 Sobol
samples and CMA-ES nine restarts. They seek minima only. A point counts within 1e-4 of the box.
"""

import warnings

import cma
import jax
import numpy as np
from scipy import optimize

import gdp_jax as gdp
from experiments.benchmarks.baseline import BATCH, ITERATIONS, Multistart
from experiments.measure import arguments, row, timed
from experiments.problems.scalar import HARD, SMALL

MOST_FOR_SHGO = 3  # Its triangulation grows exponentially with the dimension.


def restarted_cma(f, bounds):
    random, ends, calls = np.random.default_rng(0), [], 0
    for seed in range(1, 11):
        options = {"bounds": [0, 1], "seed": seed, "verbose": -9}
        width = bounds.ub - bounds.lb
        run = cma.CMAEvolutionStrategy(random.random(len(width)), 0.3, options)
        run.optimize(lambda unit, width=width: f(bounds.lb + width * unit))
        ends.append(bounds.lb + width * run.result.xbest)
        calls += run.result.evaluations
    return optimize.OptimizeResult(xl=ends, nfev=calls)


OPTIMISERS = {
    "shgo": lambda f, bounds: optimize.shgo(f, bounds, n=2048, sampling_method="sobol"),
    "dual_annealing": lambda f, bounds: optimize.dual_annealing(f, bounds, rng=0),
    "differential_evolution": lambda f, bounds: optimize.differential_evolution(f, bounds, rng=0),
    "CMA-ES": restarted_cma,
}


def cell(case, x, evaluations, seconds):
    return f"{case.found(x, 1e-4):,}; {evaluations / 1000:,.1f}k; {seconds:.1f} s"


def main():
    problems = ["Vincent 3", "Muller-Brown", "Rastrigin 2", "Quartic 10"]
    given = arguments(__doc__, only=problems)
    row("Problem (points, minima)", "`find`", "Baseline", *OPTIMISERS)
    for name in given.only:
        case = (SMALL | HARD)[name]()
        call, options = (case.f, case.lower, case.upper), gdp.Options(proof=False)
        result, seconds = [timed(gdp.find, *call, key=key, options=options) for key in (0, 1)][1]
        baseline, f = Multistart(case.f, case.lower, case.upper), jax.jit(case.f)
        next(baseline.batches(size=BATCH)), f(case.lower)
        x, took = timed(baseline, 1)
        cells = [
            cell(case, result.x, result.n_values, seconds),
            cell(case, x, BATCH * ITERATIONS, took),
        ]
        for peer, optimiser in OPTIMISERS.items():
            if peer == "shgo" and len(case.lower) > MOST_FOR_SHGO:
                cells.append("")
                continue
            with warnings.catch_warnings(action="ignore"):
                answer, took = timed(
                    optimiser, lambda x, f=f: float(f(x)), optimize.Bounds(case.lower, case.upper)
                )
            cells.append(cell(case, answer.get("xl", answer.get("x")), answer.nfev, took))
        row(f"{name} ({len(case.points):,}, {(case.indices == 0).sum()})", *cells)


if __name__ == "__main__":
    main()
