"""Published fits beside SciPy's multistart, each in a new process; and the coverage of profiles.

python -m experiments.benchmarks.fits published --folder FOLDER
python -m experiments.benchmarks.fits published --folder FOLDER --methods ours --whole 1   # to the end of a search
python -m experiments.benchmarks.fits budget --folder FOLDER --seconds 60 --other FOLDER   # by any version
python -m experiments.benchmarks.fits coverage

The folder holds a Python file for each model, with its `LOWER`, `UPPER` and `BEST`, and either `residuals` or a
likelihood `f`. docs/benchmarks/fits.md says where the models come from.
"""

import contextlib
import json
import pathlib
import re
import runpy
import time
from unittest import mock

import jax
import numpy as np
from scipy import optimize

from experiments.measure import ROOT, arguments, in_version, load_version, row, timed
from experiments.problems import fits

NEAR = 1e-3


class Reached(Exception):
    pass


def by_scipy(model, given):
    """Runs from uniform starts, until one reaches the best value. Compilation counts."""
    box, random = (model["LOWER"], model["UPPER"]), np.random.default_rng(given.key)
    deadline = time.monotonic() + given.seconds
    if "residuals" in model:
        residuals, jacobian = jax.jit(model["residuals"]), jax.jit(jax.jacrev(model["residuals"]))
    both = jax.jit(jax.value_and_grad(model["f"]))

    def watched(value):
        if value <= model["BEST"] + NEAR:
            raise Reached
        if time.monotonic() > deadline:
            raise TimeoutError

    def of_squares(x):
        watched(np.square(found := np.asarray(residuals(x))).sum())
        return found

    def of_likelihood(x):
        watched((found := jax.device_get(both(x)))[0])
        return found

    while True:
        with contextlib.suppress(ValueError, RuntimeError):  # A solver failed, or a start gave NaN.
            if "residuals" in model:
                optimize.least_squares(of_squares, random.uniform(*box), jacobian, box)
            else:
                optimize.minimize(
                    of_likelihood, random.uniform(*box), jac=True, bounds=optimize.Bounds(*box)
                )


def by_gdp(gdp, model, given):
    from gdp_jax._src.search.default import scheduler

    outlook, deadline = scheduler.outlook, time.monotonic() + given.seconds

    def watched(task, state):
        if state.lowest <= model["BEST"] + NEAR and not given.whole:
            raise Reached
        if time.monotonic() > deadline:
            raise TimeoutError
        return outlook(task, state)

    with mock.patch.object(scheduler, "outlook", watched):
        if "residuals" in model:
            return gdp.least_squares(
                model["residuals"], model["LOWER"], model["UPPER"], key=given.key
            )
        return gdp.minimize(
            model["f"], model["LOWER"], model["UPPER"], key=given.key, likelihood=True
        )


def child(given):
    """The seconds to the best value, or to the end; and what a search that ended says of itself."""
    gdp, model = load_version(given.version, given.cores), runpy.run_path(given.only)
    start, verdict = time.monotonic(), ""
    try:
        fit = by_scipy(model, given) if given.table == "scipy" else by_gdp(gdp, model, given)
        verdict = f"{fit.best.fun:.7g}; {str(fit).splitlines()[0]}"
        seconds = time.monotonic() - start if given.whole else np.inf
    except Reached:
        seconds = time.monotonic() - start
    except TimeoutError:
        seconds = np.inf
    print(json.dumps([seconds if seconds <= given.seconds else np.inf, verdict]))


def published(given):
    for path in sorted(pathlib.Path(given.folder).glob("*.py")):
        for method in given.methods * bool(re.search(given.only, path.stem)):
            flags = method, "--only", path, "--seconds", given.seconds, "--whole", given.whole
            flags += "--cores", given.cores
            runs = [
                next(in_version(ROOT, __spec__.name, *flags, "--key", key))
                for key in range(given.keys)
            ]
            times = [seconds for seconds, _ in runs]
            row(path.stem, method, f"{np.median(times):.1f} s", np.round(times, 1), runs[0][1])


def budget(given):
    """The best value that `minimize` lists within the seconds, for each seed."""
    gdp = load_version(given.other or ROOT)
    options = gdp.Options(max_seconds=given.seconds)
    for path in sorted(pathlib.Path(given.folder).glob(f"*{given.only}*.py")):
        model = runpy.run_path(path)
        for key in range(given.keys):
            fit = gdp.minimize(model["f"], model["LOWER"], model["UPPER"], key=key, options=options)
            row(path.stem, key, f"{fit.fun.min(initial=np.inf):.7g}")


def coverage(given):
    """A proved set is wrong if a descent of SciPy's, held at the true value outside it, fits within the threshold."""
    gdp, counts = load_version(ROOT), []
    (_, lower, upper), truth = fits.absorption(), fits.RATES

    def residuals(x, y):
        return fits.concentration(x) - y

    held = jax.jit(
        lambda rest, axis, value, y: residuals(jax.numpy.insert(rest, axis, value), y),
        static_argnums=1,
    )
    for seed in range(given.sets):
        y = fits.absorption_data(seed)
        fit = gdp.least_squares(residuals, lower, upper, args=(y,), within=0)
        found, seconds = timed(gdp.profile, residuals, fit, args=(y,))
        covers, is_wrong = [], False
        for axis, parts in enumerate(found.intervals):
            covers.append(((parts[:, 0] <= truth[axis]) & (truth[axis] <= parts[:, 1])).any())
            beyond = [*(parts + [-1e-3, 1e-3]).ravel(), *[truth[axis]] * (not covers[-1])]
            for value in (v for v in beyond if not ((parts[:, 0] <= v) & (v <= parts[:, 1])).any()):
                for start in fit.x if lower[axis] < value < upper[axis] else ():
                    box = np.delete([lower, upper], axis, axis=1)
                    end = optimize.least_squares(
                        held, np.delete(start, axis), bounds=box, args=(axis, value, y)
                    )
                    is_wrong |= found.proved and 2 * end.cost <= found.threshold
        counts.append([*covers, fit.is_global, found.proved, is_wrong, seconds])
    row(
        "Fits",
        "Covered, for each parameter",
        "Proved best",
        "Sets proved",
        "Wrongly",
        "Median time",
    )
    totals = np.sum(counts, axis=0).astype(int)
    row(given.sets, totals[:3], *totals[3:6], f"{np.median(counts, axis=0)[-1]:.2f} s")


def main():
    given = arguments(
        __doc__,
        table=None,
        folder="",
        only="",
        keys=5,
        seconds=120.0,
        whole=0,
        methods=["ours", "scipy"],
        cores=1,
        sets=200,
        key=0,
        version="",
        other="",
    )
    tables = {table.__name__: table for table in (published, budget, coverage)}
    (child if given.version else tables[given.table])(given)


if __name__ == "__main__":
    main()
