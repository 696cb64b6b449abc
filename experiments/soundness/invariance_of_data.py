"""The disguises of `experiments.soundness.invariance`, for the calls that see only data: `gp`, `find_expensive` and `infer`.

python -m experiments.soundness.invariance_of_data [cases] [first seed]
"""

import re
import sys

import jax
import numpy as np

import gdp_jax as gdp
from experiments.soundness import invariance
from experiments.soundness.invariance import FUNCTIONS, HILLS, WELLS, Outcome


def _rows(known, disguise, key, count):
    """Places in u and in x, and the function there. Data have no box, so none is widened."""
    sides = np.full(len(disguise.unit), known.reach)
    x = disguise.shift + disguise.unit * gdp.gp.design("sobol", count, -sides, sides, key)
    with jax.enable_x64(True):
        return disguise.u(x), x, np.asarray(jax.vmap(known.f)(disguise.u(x)))


def gp(known, disguise, key):
    """The slopes must be those of the plain data. The precision is JAX's own setting."""
    (u, x, y), factor = _rows(known, disguise, key, 32), float(disguise.factor[0])
    level = 1e4 * disguise.has_idle_constraint

    def slopes(x, y):
        data = gdp.gp.Observations(x, y)
        posterior = gdp.gp.condition(data, gdp.gp.fit_length_scales(data))
        return np.array([posterior.gradient(row)[0] for row in x[:8]], float)

    with jax.enable_x64(disguise.dtype == "float64"):
        plain, shown = slopes(u, y), slopes(x, factor * (y + level)) * disguise.unit / factor
    is_same = np.abs(shown - plain).max() < 0.02 * np.abs(plain).max()
    return Outcome(True, False, "" if is_same else f"other slopes: {shown} for {plain}")


def _judged(result, known, disguise, near, hidden, is_claimed):
    found = disguise.u(result.vectors)
    apart = np.abs(found[:, None] - known.points)
    meets = (apart <= near).all(axis=2) & (result.kind[:, None] == np.array(known.kinds))
    faults = {
        "a false point": not meets[is_claimed].any(axis=1).all(),
        "a false claim": result.complete and not (apart <= hidden).all(axis=2).any(axis=0).all(),
    }
    fault = ", ".join(name for name, holds in faults.items() if holds)
    return Outcome(result.complete, False, fault and f"{fault}: u = {found.tolist()}\n{result}")


def find_expensive(known, disguise, key):
    """In a wide box, points may hide beside a listed one, within the width that the message gives."""
    lower, upper = (corner.astype(float) for corner in disguise[3:5])

    def f(x):
        with jax.enable_x64(True):
            return float(disguise.factor[0]) * float(known.f(disguise.u(x)))

    result = gdp.find_expensive(f, lower, upper, 40 * len(lower), key=key, progress=False)
    sides = (upper - lower) / disguise.unit
    hidden = float(re.search(r"up to ([\d.]+)%", result.message)[1]) / 100
    return _judged(result, known, disguise, 0.01 * sides, hidden * sides, result.confirmed)


def infer(known, disguise, key):
    """A case counts as claimed if all three points are listed."""
    _, x, y = _rows(known, disguise, key, 512)
    y = y + np.random.default_rng(key).normal(0, 0.03, len(y)) + 1e4 * disguise.has_idle_constraint
    result = gdp.infer(x, float(disguise.factor[0]) * y, key=key)
    near = 6 * result.error[:, None] / disguise.unit
    return _judged(result, known, disguise, near, 0.5, slice(None))._replace(
        claimed=len(result) == 3
    )


CALLS = {gp: FUNCTIONS, find_expensive: FUNCTIONS, infer: {"wells": WELLS, "hills": HILLS}}


def run(seed):
    return invariance.run(seed, tuple(CALLS), CALLS)


if __name__ == "__main__":
    count, first = [*map(int, sys.argv[1:]), None, None][:2]
    invariance.main(count or 150, first or 0, tuple(CALLS), CALLS)
