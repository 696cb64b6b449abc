"""Pose problems with known answers in other boxes, units and precisions. The answer must be the same, or not be claimed.

    python -m experiments.soundness.invariance [cases] [first seed]

Each problem is a function of u. A case shows it as one of x = shift + unit * u, times a factor.
"""

import collections
import dataclasses
import functools
import sys
import time
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize, special

import gdp_jax as gdp

MOST_WIDENING, MOST_UNITS = 8, 20
MOST_SHIFT = {"float64": 9, "float32": 5}
"""All in decades. A shift is in units of u, and leaves a hundred numbers or more to each unit."""
NEAR = {"float64": 1e-5, "float32": 0.02}
"""A listed point must be this near to a true one in u, besides the rounding of x."""


@dataclasses.dataclass(frozen=True)
class Known:
    """A function of u in [-reach, reach], and its points in any box that holds that one."""

    f: Callable
    reach: float
    points: np.ndarray
    kinds: tuple[str, ...] = ()
    constraint: Callable | None = None
    inequality: Callable | None = None


def _real_roots(*coefficients):
    return np.sort(np.roots(coefficients).real)[:, None]


def _solved(field, *starts):
    return np.array([optimize.fsolve(field, start, xtol=1e-13) for start in starts])


def _himmelblau(u):
    return (u[0] ** 2 + u[1] - 11) ** 2 + (u[0] + u[1] ** 2 - 7) ** 2


def _himmelblau_slope(u):
    a, b = u[0] ** 2 + u[1] - 11, u[0] + u[1] ** 2 - 7
    return [2 * u[0] * a + b, a + 2 * u[1] * b]


def _two_hills_slope(u):
    return 2 * (u + 2) * np.exp(-((u + 2) ** 2)) + 1.8 * (u - 2) * np.exp(-((u - 2) ** 2)) + u / 50


WELLS = Known(
    lambda u: (u[0] ** 2 - 1) ** 2 + 0.3 * u[0],
    2,
    _real_roots(4, 0, -4, 0.3),
    ("minimum", "maximum", "minimum"),
)
HIMMELBLAU = Known(
    _himmelblau,
    5,
    _solved(
        _himmelblau_slope,
        *[(3, 2), (-2.8, 3.1), (-3.8, -3.3), (3.6, -1.8), (-0.3, -0.9)],
        *[(0.1, 2.9), (-3.1, -0.1), (3.4, 0.1), (-0.1, -2)],
    ),
    ("minimum",) * 4 + ("maximum",) + ("saddle",) * 4,
)
HILLS = Known(
    lambda u: u[0] ** 2 / 100 - jnp.exp(-((u[0] + 2) ** 2)) - 0.9 * jnp.exp(-((u[0] - 2) ** 2)),
    4,
    _solved(_two_hills_slope, -2, 0, 2),
    ("minimum", "maximum", "minimum"),
)
ROSENBROCK = Known(
    lambda u: (1 - u[0]) ** 2 + 10 * (u[1] - u[0] ** 2) ** 2, 2, np.ones((1, 2)), ("minimum",)
)
FUNCTIONS = {"wells": WELLS, "Himmelblau": HIMMELBLAU, "hills": HILLS, "Rosenbrock": ROSENBROCK}
CONSTRAINED = {
    "disc": Known(
        lambda u: u[0] + u[1] ** 2, 2, np.array([[-1.0, 0]]), inequality=lambda u: u @ u - 1
    ),
    "ring": Known(
        lambda u: u[0] * u[1],
        2,
        np.array([[-1.0, 1], [1, -1]]),
        constraint=lambda u: u @ u - 2,
    ),
    "cut wells": Known(
        WELLS.f, 2, np.array([[-0.8], WELLS.points[2]]), inequality=lambda u: -0.8 - u[0]
    ),
}
SYSTEMS = {
    "cubic": Known(
        lambda u: u - u**3, 2, np.array([[-1.0], [0], [1]]), ("stable", "unstable", "stable")
    ),
    "circle": Known(
        lambda u: jnp.stack([u @ u - 5, u[0] * u[1] - 2]),
        3,
        np.array([[1.0, 2], [2, 1], [-1, -2], [-2, -1]]),
        ("saddle", "unstable", "saddle", "stable"),
    ),
    "exponential": Known(
        lambda u: jnp.exp(u) - u - 2,
        3,
        np.array([[-2 - special.lambertw(-np.exp(-2), k).real] for k in (0, -1)]),
        ("stable", "unstable"),
    ),
    "rootless": Known(lambda u: (u**2 - 1) ** 2 + 0.01, 2, np.empty((0, 1))),
    "saturating": Known(
        lambda u: 2 * jnp.tanh(u) - u,
        3,
        _solved(lambda u: 2 * np.tanh(u) - u, -2, 0, 2),
        ("stable", "unstable", "stable"),
    ),
}


class Disguise(NamedTuple):
    """How a case differs from its problem. All its numbers are exact in its precision."""

    shift: np.ndarray
    unit: np.ndarray
    factor: np.ndarray
    """Of f, and of the constraints."""
    lower: np.ndarray
    upper: np.ndarray
    dtype: str
    is_wrapped: bool
    has_idle_constraint: bool

    @classmethod
    def draw(cls, random, reach, d):
        """Each change is made in about two cases of five."""
        widens, scales, weighs, shifts, wraps, limits = random.random(6) < 0.4
        dtype = "float32" if random.random() < 0.25 else "float64"

        def decades(low, high, size):
            """One for all, or one each."""
            return 10 ** random.uniform(low, high, random.choice([1, size])) * np.ones(size)

        unit = decades(-MOST_UNITS, MOST_UNITS, d) ** scales
        factor = decades(-MOST_UNITS, MOST_UNITS, 2) ** weighs
        shift = shifts * unit * decades(0, MOST_SHIFT[dtype], d) * random.choice([-1, 1], d)
        sides = reach * unit * decades(0, MOST_WIDENING, 2 * d).reshape(2, d) ** widens
        numbers = shift, unit, factor, shift - sides[0], shift + sides[1]
        return cls(*(np.asarray(each, dtype) for each in numbers), dtype, wraps, limits)

    @property
    def call(self):
        """What every search is given."""
        return {"args": self[:3], "options": gdp.Options(dtype=self.dtype, progress=False)}

    def shown(self, f, which=0):
        """A function of u as one of x and `args`."""

        def of_x(x, *rest):
            *more, shift, unit, factor = rest
            return factor[which] * f((x - shift) / unit, *more)

        def wrapped(x, *rest):
            return jax.jit(jax.vmap(lambda y: of_x(y, *rest)))(jnp.stack([x, x]))[1]

        return f and (wrapped if self.is_wrapped else of_x)

    def u(self, x):
        """Places, with the disguise taken off."""
        return (np.asarray(x, float) - self.shift) / self.unit

    @property
    def tolerance(self):
        """In u."""
        return NEAR[self.dtype] + 8 * np.finfo(self.dtype).eps * np.abs(self.shift / self.unit)


class Outcome(NamedTuple):
    """Whether an answer was claimed and proved, and what is false in it."""

    claimed: bool = False
    proved: bool = False
    fault: str = ""


def judged(result, disguise, points, kinds=(), best=None):
    found = disguise.u(result.vectors)
    meets = (np.abs(found[:, None] - points) <= disguise.tolerance).all(axis=2)
    faults = {
        "a false point": not meets.any(axis=1).all(),
        "a point twice": (meets.sum(axis=0) > 1).any(),
        "a wrong kind": kinds
        and any(result.kind[i] not in (kinds[j], "degenerate") for i, j in np.argwhere(meets)),
        "a false claim": (result.complete or result.proved) and not meets.any(axis=0).all(),
        "a false best": result.is_global and not meets[0, best].any(),
    }
    fault = ", ".join(name for name, holds in faults.items() if holds)
    return Outcome(
        result.complete, result.proved, fault and f"{fault}: u = {found.tolist()}\n{result}"
    )


def _limits(known, disguise):
    def idle(u):
        return u[0] - 1.5 * known.reach

    inequality = known.inequality or (idle if disguise.has_idle_constraint else None)
    return {
        "constraint": disguise.shown(known.constraint, 1),
        "inequality": disguise.shown(inequality, 1),
    }


def find(known, disguise, key):
    result = gdp.find(
        disguise.shown(known.f),
        *disguise[3:5],
        key=key,
        **disguise.call,
        **_limits(known, disguise),
    )
    return judged(result, disguise, known.points, known.kinds)


def minimize(known, disguise, key):
    result = gdp.minimize(
        disguise.shown(known.f),
        *disguise[3:5],
        key=key,
        **disguise.call,
        **_limits(known, disguise),
    )
    minima = known.points[np.array(known.kinds) == "minimum"] if known.kinds else known.points
    values = np.array([float(known.f(u)) for u in minima])
    return judged(result, disguise, minima, best=values < values.min() + 1e-6)


def roots(known, disguise, key):
    """Each equation has the units of its unknown, which keeps the stability."""
    field = disguise.shown(known.f)

    def rates(x, shift, unit, factor):
        return field(x, shift, unit, factor) * (unit / unit.max())

    result = gdp.roots(rates, *disguise[3:5], key=key, **disguise.call)
    return judged(result, disguise, known.points, known.kinds)


FOLDED = Known(lambda u, p: p + u - u**3 / 3, 3, np.array([[1, -2 / 3], [-1, 2 / 3]]))
"""One branch over (-1, 1). Its points are its folds, as (u, p)."""


def branches(known, disguise, key):
    diagram = gdp.branches(
        disguise.shown(known.f), *disguise[3:5], (-1, 1), key=key, **disguise.call
    )
    folds = np.column_stack([disguise.u(diagram.folds.vectors), diagram.folds.parameter])
    meets = (np.abs(folds[:, None] - known.points) <= disguise.tolerance).all(axis=2)
    misses = [known.f(disguise.u(c.vectors)[:, 0], c.parameter) for c in diagram.curves]
    faults = {
        "a false point": not meets.any(axis=1).all()
        or len(diagram.crossings) + len(diagram.hopfs)
        or any((np.abs(miss) > 8 * disguise.tolerance).any() for miss in misses),
        "a false claim": diagram.complete and (len(diagram.curves), len(folds)) != (1, 2),
    }
    fault = ", ".join(name for name, holds in faults.items() if holds)
    return Outcome(diagram.complete, diagram.proved, fault and f"{fault}\n{diagram}")


def follow(known, disguise, key):
    """From near a root or from anywhere, so that it may well fail. It has no box."""
    random = np.random.default_rng(key)
    u = known.reach * random.uniform(-1, 1, len(disguise.unit)) * 10 ** random.uniform(-9, 0)
    with jax.enable_x64(disguise.dtype == "float64"):
        start = jnp.asarray(disguise.shift + disguise.unit * u)
        end = disguise.u(gdp.follow(disguise.shown(known.f), start, disguise[:3], root=True))
    if np.isnan(end).all():
        return Outcome()
    is_root = (np.abs(end - known.points) <= disguise.tolerance).all(axis=1).any()
    return Outcome(True, False, "" if is_root else f"a false point: u = {end} from {u}")


def _two_modes(u):
    return jnp.logaddexp(
        jnp.log(0.3) - (u + 1.5) @ (u + 1.5) / 0.08 - len(u) * jnp.log(0.2),
        jnp.log(0.7) - (u - 1) @ (u - 1) / 0.5 - len(u) * jnp.log(0.5),
    ) - len(u) / 2 * jnp.log(2 * jnp.pi)


DENSITIES = {f"two modes in {d}-D": Known(_two_modes, 4, np.zeros((1, d))) for d in (1, 2)}
"""Each has a mass of 1, of which 0.3 lies below u = -0.7."""


def sample(known, disguise, key):
    """A factor multiplies the density, and so adds to its logarithm."""
    plain = disguise._replace(factor=np.ones(2, disguise.dtype))
    of_x = plain.shown(known.f)

    def log_density(x, shift, unit, factor):
        return of_x(x, shift, unit, jnp.ones_like(factor)) + jnp.log(factor[0])

    modes = gdp.maximize(log_density, *disguise[3:5], key=key, **disguise.call)
    posterior = gdp.sample(log_density, modes, args=disguise[:3], key=key)
    truth = np.log(disguise.unit.astype(float)).sum() + np.log(float(disguise.factor[0]))
    share = np.mean(disguise.u(posterior.vectors)[:, 0] < -0.7)
    is_right = abs(posterior.log_evidence - truth) < 0.01 + 5 * posterior.log_evidence_error
    is_right &= abs(share - 0.3) < 0.05
    fault = f"a false claim: the log evidence is {truth:.4f}\n{posterior}"
    return Outcome(posterior.reliable, False, fault * (posterior.reliable and not is_right))


CALLS = {
    find: FUNCTIONS,
    minimize: FUNCTIONS | CONSTRAINED,
    roots: SYSTEMS,
    branches: {"fold": FOLDED},
    follow: SYSTEMS,
    sample: DENSITIES,
}
TURNS = (find, minimize, roots, follow, minimize, find, roots, minimize, branches, sample)


def case(seed, turns=TURNS, calls=CALLS):
    """The call, the name of the problem, and the disguise."""
    random, call = np.random.default_rng(seed), turns[seed % len(turns)]
    known = calls[call][name := random.choice(list(calls[call]))]
    return (
        call,
        str(name),
        Disguise.draw(random, known.reach, known.points.shape[1] - (call is branches)),
    )


def run(seed, turns=TURNS, calls=CALLS):
    """The outcome of a case. A refusal claims nothing."""
    call, name, disguise = case(seed, turns, calls)
    try:
        return call(calls[call][name], disguise, seed)
    except ValueError as error:
        is_refusal = type(error).__module__.split(".")[0] in ("builtins", "gdp_jax")
        return Outcome(fault="" if is_refusal else repr(error))


def main(count=1000, first=0, turns=TURNS, calls=CALLS):
    tally, start = collections.defaultdict(functools.partial(np.zeros, 4, int)), time.monotonic()
    # Cases that compile the same program go together.
    cases = {seed: case(seed, turns, calls) for seed in range(first, first + count)}
    for seed in sorted(cases, key=lambda s: (cases[s][1], cases[s][2][5:])):
        (call, name, disguise), outcome = cases[seed], run(seed, turns, calls)
        tally[call.__name__, disguise.dtype] += [
            1,
            outcome.claimed,
            outcome.proved,
            bool(outcome.fault),
        ]
        if outcome.fault:
            print(
                f"Seed {seed}, {call.__name__} of {name}, {disguise}:\n{outcome.fault}\n",
                flush=True,
            )
    print("| Call | Precision | Cases | Claimed | Proved | False |\n|---|---|---|---|---|---|")
    for key, counts in [*sorted(tally.items()), (("All", ""), sum(tally.values()))]:
        print("|", " | ".join(map(str, [*key, *counts])), "|")
    print(f"{time.monotonic() - start:.0f} s")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
