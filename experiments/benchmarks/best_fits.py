"""`minimize` on everyday statistical models: is the best fit proved, and is its bound true?

python -m experiments.benchmarks.best_fits default
python -m experiments.benchmarks.best_fits insisting --only gamma
python -m experiments.benchmarks.best_fits bounds --sets 20 --seconds 5
"""

import jax
import numpy as np
from scipy import optimize

import gdp_jax as gdp
from experiments.measure import arguments, row, timed
from experiments.problems.statistical_models import MODELS


def chosen(given):
    return [name for name in MODELS if given.only in name]


def default(given, options=None):
    row("Model", "Parameters", "`is_global`", "`proved`", "Time", "With `within=0`, warm")
    for name in chosen(given):
        loss, lower, upper = MODELS[name]()
        result, seconds = timed(gdp.minimize, loss, lower, upper, options=options)
        near = timed(gdp.minimize, loss, lower, upper, options=options, within=0)[1]
        answers = ("yes" if each else "no" for each in (result.is_global, result.proved))
        row(name, len(lower), *answers, f"{seconds:.0f} s", f"{near:.1f} s")


def insisting(given):
    default(given, gdp.Options(proof=True, max_seconds=300))


def multistart(loss, lower, upper, starts=16):
    both, box = jax.jit(jax.value_and_grad(loss)), optimize.Bounds(lower, upper)
    x = np.random.default_rng(0).uniform(lower, upper, (starts, len(lower)))
    return np.nanmin([optimize.minimize(both, each, jac=True, bounds=box).fun for each in x])


def bounds(given):
    """A bound holds whenever a search stops, so a budget keeps this short."""
    row("Model", "`is_global`", "`bound` above SciPy's best", "`is_global`, and SciPy did better")
    for name in chosen(given):
        counts, options = np.zeros(3, int), gdp.Options(max_seconds=given.seconds)
        for seed in range(1, given.sets + 1):
            problem = MODELS[name](seed)
            result, peer = gdp.minimize(*problem, options=options, within=0), multistart(*problem)
            is_beaten = peer < result.fun.min(initial=np.inf) - 1e-7 * abs(peer)
            counts += [result.is_global, result.bound > peer, result.is_global and is_beaten]
        row(name, f"{counts[0]}/{given.sets}", *counts[1:])


def main():
    given = arguments(__doc__, table=None, sets=20, seconds=5.0, only="")
    {table.__name__: table for table in (default, insisting, bounds)}[given.table](given)


if __name__ == "__main__":
    main()
