"""`find_expensive` on problems with known points, beside multistart root finding and Bayesian optimisation.

python -m experiments.benchmarks.expensive --keys 10

Exact means every point, of the right kind, and no other: within 1e-3 of the box with gradients and
1e-2 without. The peers' figures are medians of the calls that they need: MINPACK from Sobol starts
to visit every point, and scikit-optimize to visit a global minimum, as `find_expensive` also does.
"""

import functools
import warnings

import jax
import numpy as np
import skopt
from scipy import optimize, stats

import gdp_jax as gdp
from experiments.measure import arguments, row, timed
from experiments.problems.scalar import SMALL, problem


def valley_problem():
    """A tilted double well along one slanted direction of six, and convex across it."""
    rotation = stats.ortho_group.rvs(6, random_state=6)

    def f(x):
        u = rotation @ x
        return (u[0] ** 2 - 1) ** 2 + 0.3 * u[0] + ((1 + np.arange(5) / 4) * u[1:] ** 2).sum()

    points = np.sort(np.roots([4, 0, -4, 0.3]))[:, None] * rotation[0]
    return problem(f, [-1.5] * 6, [1.5] * 6, points, [0, 1, 0])


PROBLEMS = SMALL | {"Valley 6": valley_problem}
CALLS = {
    "Muller-Brown": (75, 187),
    "Himmelblau": (43, 100),
    "Camel": (81, 187),
    "Valley 6": (80, 312),
}


def recorded(function, visits):
    def call(x):
        visits.append(np.array(x, float))
        return jax.tree.map(np.asarray, function(visits[-1]))

    return call


def calls_to_visit(case, visits, wanted, tolerance, enough):
    """The calls after which `enough` (max or min) of the `wanted` points had been visited."""
    distance, which = case.nearest(visits)
    firsts = [np.flatnonzero((distance < tolerance) & (which == i)) for i in wanted]
    return enough(first[0] + 1 if len(first) else np.inf for first in firsts)


def root_finding(case, gradient, key):
    visits, width = [], case.upper - case.lower
    for start in case.lower + width * stats.qmc.Sobol(len(width), rng=key).random(512):
        optimize.root(recorded(gradient, visits), start)
        visits[:] = np.nan_to_num(visits).clip(-1e9, 1e9)
        if np.isfinite(calls := calls_to_visit(case, visits, range(len(case.points)), 1e-3, max)):
            break
    return calls


def bayesian(case, f, best, key, most=60):
    visits = []
    with warnings.catch_warnings(action="ignore"):
        skopt.gp_minimize(
            lambda x: float(recorded(f, visits)(x)),
            list(zip(case.lower, case.upper, strict=True)),
            n_calls=most,
            random_state=key,
            acq_optimizer="sampling",
            callback=lambda _: bool(np.isfinite(calls_to_visit(case, visits, best, 1e-2, min))),
        )
    return calls_to_visit(case, visits, best, 1e-2, min)


def main():
    given = arguments(__doc__, keys=10, only=list(CALLS), jac=[1, 0], peer_keys=3)
    row(
        "Problem",
        "Gradients",
        "Calls",
        "Exact",
        "`complete`",
        "Time",
        "To a global minimum",
        "Peer",
    )
    for name in given.only:
        case = PROBLEMS[name]()
        values = np.array([case.f(x) for x in case.points])
        best = np.flatnonzero(values < values.min() + 1e-9)
        for jac in map(bool, given.jac):
            f = jax.jit(jax.value_and_grad(case.f) if jac else case.f)
            calls, runs = CALLS[name][not jac], []
            for key in range(given.keys):
                search = functools.partial(gdp.find_expensive, recorded(f, visits := []))
                result, seconds = timed(search, case.lower, case.upper, calls, jac, key=key)
                if faults := case.faults(result, 1e-3 if jac else 1e-2):
                    print(f"  key {key}: {faults}", flush=True)
                runs.append(
                    (
                        not faults,
                        result.complete,
                        seconds,
                        calls_to_visit(case, visits, best, 1e-2, min),
                    )
                )
            exact, complete, seconds, first = np.array(runs).T
            peer = (
                functools.partial(root_finding, case, jax.jit(jax.grad(case.f)))
                if jac
                else functools.partial(bayesian, case, f, best)
            )
            theirs = np.median([peer(key) for key in range(given.peer_keys)] or np.nan)
            row(
                name,
                "yes" if jac else "no",
                calls,
                f"{exact.sum():.0f}/{given.keys}",
                f"{complete.sum():.0f}",
                f"{np.median(seconds):.0f} s",
                f"{np.median(first):.0f}",
                f"{theirs:.0f}",
            )


if __name__ == "__main__":
    main()
