"""Optima under constraints.

python -m experiments.benchmarks.constrained published --keys 10   # the published optima, and which are proved
python -m experiments.benchmarks.constrained peers                 # SciPy's shgo and differential_evolution; MAiNGO if installed
python -m experiments.benchmarks.constrained seeded --problems 200 # every local minimum, against SLSQP from many starts
"""

import functools
import importlib.util
import multiprocessing
import re
import sys
import warnings

import jax.numpy as jnp
import numpy as np
from scipy import optimize, stats

import gdp_jax as gdp
from experiments.measure import arguments, row, timed
from experiments.problems.constraints import PROGRAMMES

SOLVED, SAME, STARTS = 1e-6, 1e-4, 300
PEER_SECONDS = 10


def solve(case, key=0, **options):
    def part(number):
        is_given = case.parts(case.lower, np)[number]
        return (lambda x: jnp.stack(case.parts(list(x), jnp)[number])) if is_given else None

    def f(x):
        return case.parts(list(x), jnp)[0]

    limits = {"inequality": part(1), "constraint": part(2), "options": gdp.Options(**options)}
    return gdp.minimize(f, case.lower, case.upper, key=key, **limits)


def is_solved(case, x):
    f, g, h = case.parts(list(x), np)
    return abs(f - case.best) <= SOLVED * abs(case.best) and max([*g, *np.abs(h)]) <= SOLVED


def chosen(given):
    return ((name, case) for name, case in PROGRAMMES.items() if re.search(given.only, name))


def published(given):
    row("Problem", "d", "Minima", "Keys solved", "`is_global`", "`proved`", "First call", "Warm")
    for name, case in chosen(given):
        runs = [
            timed(
                solve, case, key, proof=given.insist > 0 or None, max_seconds=given.insist or None
            )
            for key in range(given.keys)
        ]
        results, times = zip(*runs, strict=True)
        assert all(each.bound <= case.best + SOLVED * abs(case.best) for each in results)
        counts = np.sum([(is_solved(case, r.x[0]), r.is_global, r.proved) for r in results], axis=0)
        row(
            name,
            len(case.lower),
            len(results[0]),
            *counts,
            f"{times[0]:.0f} s",
            f"{np.median(times[1:] or times):.1f} s",
        )


def by_scipy(method, case, **keywords):
    sizes, ends = map(len, case.parts(case.lower, np)[1:]), ((-np.inf, 0), (0, 0))
    limits = [
        optimize.NonlinearConstraint(lambda x, i=i: np.array(case.parts(list(x), np)[i]), *end)
        for i, size, end in zip((1, 2), sizes, ends, strict=True)
        if size
    ]
    bounds = list(zip(case.lower, case.upper, strict=True))
    return method(lambda x: case.parts(list(x), np)[0], bounds, constraints=limits, **keywords).x


def by_maingo(case):
    import maingopy

    class Model(maingopy.MAiNGOmodel):
        def get_variables(self):
            pairs = zip(case.lower, case.upper, strict=True)
            return [maingopy.OptimizationVariable(maingopy.Bounds(*pair)) for pair in pairs]

        def evaluate(self, x):
            found = maingopy.EvaluationContainer()
            found.objective, found.ineq, found.eq = case.parts(list(x), maingopy)
            return found

    solver = maingopy.MAiNGO(model := Model())
    quiet = {"loggingDestination": 0, "writeResultFile": 0, "maxTime": 60}
    for name, value in (
        quiet | dict.fromkeys(("epsilonA", "deltaIneq", "deltaEq"), 1e-8) | {"epsilonR": SOLVED}
    ).items():
        solver.set_option(name, value)
    solver.solve()
    del model
    return list(solver.get_solution_point())


def peers(given):
    methods = {
        "`shgo`": functools.partial(by_scipy, optimize.shgo, sampling_method="sobol"),
        "`differential_evolution`": functools.partial(
            by_scipy, optimize.differential_evolution, rng=0
        ),
    } | ({"MAiNGO": by_maingo} if importlib.util.find_spec("maingopy") else {})
    row("Problem", *methods)
    warnings.simplefilter("ignore")
    for name, case in chosen(given):
        cells = []
        for method in methods.values():
            with multiprocessing.get_context("fork").Pool(1) as pool:
                try:
                    x, seconds = pool.apply_async(timed, (method, case)).get(PEER_SECONDS)
                except multiprocessing.TimeoutError:
                    cells.append(f"stopped at {PEER_SECONDS} s")
                    continue
            verdict = "solved" if x is not None and is_solved(case, x) else "missed"
            cells.append(f"{verdict}, {seconds:.2f} s")
        row(name, *cells)


def waves(x, data, xp=jnp):
    heights, frequencies, phases = data[:3]
    return heights @ xp.cos(frequencies @ x + phases) + x @ x / 4


def limits(x, data, xp=jnp):
    """Two balls to keep out of, a plane, and a wavy wall that can cut the set in pieces."""
    centres, radii, plane, wall = data[3:]
    return xp.concatenate(
        [
            radii**2 - ((x - centres) ** 2).sum(axis=1),
            xp.stack([plane @ x - 0.6, xp.sin(wall @ x + 1) - 0.7]),
        ]
    )


def seeded_data(seed):
    random, d = np.random.default_rng(seed), 2 + seed % 2
    plane, wall = random.normal(size=(2, d))
    return (
        random.normal(size=5) / 2, random.normal(0, 5 - d, (5, d)), random.uniform(0, 7, 5),
        random.uniform(-1, 1, (2, d)), random.uniform(0.2, 0.8, 2), plane / np.linalg.norm(plane), 2 * wall,
    )  # fmt: skip


def is_local_minimum(x, data, random):
    """Whether x is feasible, and no feasible place at three small distances is lower."""
    around = x + random.normal(size=(3, 1000, len(x))) * np.array([1e-3, 1e-4, 1e-5])[:, None, None]
    around = np.clip(around.reshape(-1, len(x)), -1, 1)
    lower = [y for y in around if waves(y, data, np) < waves(x, data, np) - 1e-12]
    return limits(x, data, np).max() < 1e-9 and all(limits(y, data, np).max() > 0 for y in lower)


def by_slsqp(data, random):
    d, found = data[1].shape[1], []
    feasible = {"type": "ineq", "fun": lambda x: -limits(x, data, np)}
    for start in 2 * stats.qmc.Halton(d, rng=random).random(STARTS) - 1:
        # With f scaled down, the first step is short and stays in its basin.
        end = optimize.minimize(
            lambda x: waves(x, data, np) / 20,
            start,
            bounds=[(-1, 1)] * d,
            constraints=feasible,
            tol=1e-15,
        ).x
        found += [end] * all(np.abs(end - other).max() > SAME for other in found)
    return [x for x in found if is_local_minimum(x, data, random)]


def emptiness_trial(data, corner):
    """Where SLSQP finds nothing feasible, the call must be refused. A proof of that counts as a proved list."""
    try:
        gdp.minimize(waves, -corner, corner, (data,), inequality=limits)
    except ValueError as error:
        is_proved = "that is proved" in str(error)
        return 0, 0, 0, is_proved, 0, is_proved, 0, 0, 0
    raise AssertionError("SLSQP has missed a feasible set")


def seeded_trial(seed, **options):
    """The counts for one problem, in the order of the table's columns."""
    data, random = seeded_data(seed), np.random.default_rng(seed)
    corner, truth = np.ones(data[1].shape[1]), by_slsqp(data, random)
    if not truth:
        return emptiness_trial(data, corner)
    result = gdp.minimize(
        waves, -corner, corner, (data,), seed, inequality=limits, options=gdp.Options(**options)
    )
    misses = any(np.abs(result.x - x).max(axis=1).min() > 10 * SAME for x in truth)
    false = sum(not is_local_minimum(x, data, random) for x in result.x)
    least = min(waves(x, data, np) for x in truth)
    is_wrong = result.bound > least + 1e-8 or result.is_global and result.fun[0] > least + 1e-7
    claims = result.complete, result.complete and misses, result.proved, result.proved and misses
    if misses or false or is_wrong:
        print(
            f"Seed {seed}: missed {misses}, false {false}, wrong bound {is_wrong}", file=sys.stderr
        )
    return len(truth), len(result), false, *claims, result.is_global, is_wrong


def seeded(given):
    row(
        "Problems",
        "SLSQP's minima",
        "Listed",
        "False",
        "`complete`",
        "Wrongly",
        "`proved`",
        "Wrongly",
        "`is_global`",
        "Wrong `bound` or `is_global`",
    )
    seeds = range(given.start, given.start + given.problems)
    row(len(seeds), *np.sum([seeded_trial(seed) for seed in seeds], axis=0))


def main():
    given = arguments(__doc__, table=None, only="", keys=10, insist=0, problems=200, start=0)
    {table.__name__: table for table in (published, peers, seeded)}[given.table](given)


if __name__ == "__main__":
    main()
