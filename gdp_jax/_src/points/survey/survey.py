"""A first look at f over the whole box, from which the search takes its scales."""

import math
from typing import NamedTuple

import numpy as np

from gdp_jax._src.base.designs import shifted_sobol
from gdp_jax._src.model.problem import Box, Problem
from gdp_jax._src.model.problem.problem import Undefined
from gdp_jax._src.points.survey import consistency

_SIZES, _SIZES_APART = (256, 16_384), (64, 1_024)
"""The second of each is tried if the first shows nothing. An adaptive solver gets fewer."""
_FACE_SAMPLES = 4
_SINGULAR = 10
"""Towards a singular face the curvature grows at least this much between two small distances."""
_FACE_GAPS = (0.3, 0.65)
"""Those distances, as powers of the rounding unit."""
_EVEN, _BY_DECADES, _DECADES = 0.5, 0.8, 6
"""Cumulative shares of the points that are spread evenly and over decades. The rest shrink towards
a centre, by up to this many decades."""
_KNEE = 0.1
"""Round zero, decades give way to even spacing at this share of the shrunken box."""
_SCALE_QUANTILE, _FEWEST_EVEN = 0.75, 8
_BUDGET_PARTS, _FACE_PARTS = 8, 100
"""The survey takes at most one of this many parts of a budget, and its look at the faces one of these."""
_FARTHER, _CREEP, _FAINT = 100, 10, 1e3
"""The gradient is read just past the edge of a flat part, and the first factor as far. In a tail it grows
by less than the second factor, and is within the third of nothing."""


class Survey(NamedTuple):
    """Points where f and its gradient are finite."""

    x: np.ndarray
    value: np.ndarray
    gradient: np.ndarray
    even: np.ndarray
    """Which of them came from the uniform design."""
    fades: np.ndarray
    """For each coordinate, whether a gradient of exactly zero means that it has underflowed."""
    singular: np.ndarray
    """(2, d): whether the derivatives grow without bound towards each lower and upper face."""
    is_whole: bool
    """Whether f was defined at every point tried."""
    flaws: consistency.Flaws

    def value_rounding(self, problem: Problem) -> float:
        """How much f may change, where it is low, between places that are feasible to rounding. It is 0 in a plain box."""
        lowest = self.value.argmin()
        slope = np.abs(self.gradient[lowest]) @ problem.box.zoom(self.x[lowest])
        return float(problem.tolerances.identical * slope) if problem.constraint else 0.0

    def spread_values(self, problem: Problem) -> np.ndarray:
        """The values, without the repeats of the lowest that a vertex of the feasible set gathers."""
        if not problem.constraint:
            return self.value
        lowest = self.value.min()
        return np.append(lowest, self.value[self.value > lowest + self._level(problem)])

    def relief(self, problem: Problem) -> float:
        """How far f rises above its lowest value in all but the lowest quarter of the box."""
        rises = self.value[self.even] - self.value.min()
        rises = rises[rises > self._level(problem)]
        return float(np.quantile(rises, 0.25)) if len(rises) else np.inf

    def _level(self, problem: Problem) -> float:
        return problem.tolerances.negligible * self.scale.max() if problem.constraint else 0.0

    @property
    def scale(self) -> np.ndarray:
        """The size of each gradient component that a quarter of the box exceeds."""
        size = np.abs(self.gradient[self.even] if self.even.sum() > _FEWEST_EVEN else self.gradient)
        scale = np.quantile(size, _SCALE_QUANTILE, axis=0, method="lower")
        scale = np.where(scale > 0, scale, np.abs(self.gradient).max(axis=0))
        return np.where(scale > 0, scale, scale.max() or 1.0)


def scatter(box: Box, random: np.random.Generator, count: int) -> np.ndarray:
    """Points of the box: the first half evenly spread, the rest at many scales.

    A generous box is mostly empty. Its interest lies near its centre or near zero, and
    parameters that span decades are best spread over those decades.
    """
    unit = shifted_sobol(count, box.dimension, random)
    lower, upper = box.lower.astype(float), box.upper.astype(float)
    x, zero = lower + unit * box.width, np.clip(0.0, lower, upper)
    first, second = (math.ceil(share * count) for share in (_EVEN, _BY_DECADES))
    draws = random.random((count, 1))
    shrink = np.where(box.has_core, (_KNEE * box.core) ** draws**0.25, 10 ** (-_DECADES * draws**2))

    rows = slice(first, second)
    knee = np.where(zero == 0, _KNEE * shrink[rows] * box.width, np.abs(zero) / 2)
    start, stop = np.arcsinh(lower / knee), np.arcsinh(upper / knee)
    x[rows] = knee * np.sinh(start + unit[rows] * (stop - start))

    anchor = np.where(random.random((count - second, 1)) < 0.5, zero, (lower + upper) / 2)
    x[second:] = anchor + shrink[second:] * (x[second:] - anchor)
    return box.clip(x)


def underflow(problem: Problem) -> float:
    """A derivative smaller than this has lost digits to underflow."""
    info = np.finfo(float if problem.is_double else np.float32)
    return float(info.tiny) / float(info.eps)


def _fading(problem: Problem, x: np.ndarray, gradient: np.ndarray) -> np.ndarray:
    """Tell tails that underflow from true plateaus, by how the gradient rises at their edge."""
    dead = np.abs(gradient) < underflow(problem)
    fades, mixed = ~dead.all(axis=0), np.flatnonzero(dead.any(axis=0) & ~dead.all(axis=0))
    halvings, rows = int(-np.log2(problem.eps)), np.arange(len(mixed))
    if not len(mixed) or not problem.meter.affordable(1, 4 * len(mixed) * (halvings + 2)):
        return fades
    steepest = np.abs(gradient[:, mixed])
    flat, live = (x[pick].astype(float) for pick in (dead[:, mixed].argmax(0), steepest.argmax(0)))
    outward = (live - flat) / np.abs((live - flat) / problem.box.width).max(axis=1, keepdims=True)
    for _ in range(halvings):
        middle = (flat + live) / 2
        is_dead = ~(
            np.abs(problem.gradients_together(middle)[1][rows, mixed]) >= underflow(problem)
        )[:, None]
        flat, live = np.where(is_dead, middle, flat), np.where(is_dead, live, middle)
    near, far = (
        np.abs(problem.gradients_together(problem.box.clip(live + reach * outward))[1][rows, mixed])
        for reach in (problem.tolerances.agreement, _FARTHER * problem.tolerances.agreement)
    )
    # Beyond a plateau the gradient jumps, or grows as a power; in a tail it creeps.
    fades[mixed] = (far <= _CREEP * near) & (near < _FAINT * problem.eps * steepest.max(axis=0))
    fades[mixed] |= near < _FAINT * underflow(problem)
    return fades


def on_faces(box: Box, random: np.random.Generator, count: int, gap: float = 0) -> np.ndarray:
    """(2, d, count, d): points on each lower and upper face, or a share `gap` of the box inside it."""
    d = box.dimension
    x = np.tile(box.from_unit(shifted_sobol(count, d, random)), (2, d, 1, 1))
    for side, place in enumerate([box.lower + gap * box.width, box.upper - gap * box.width]):
        x[side, np.arange(d), :, np.arange(d)] = place[:, None]
    return x


def _singular_faces(problem: Problem) -> np.ndarray:
    d = problem.dimension
    is_costly = (
        not problem.has_cheap_hessians
        or problem.meter.affordable(d, _FACE_PARTS * _FACE_SAMPLES) < d
    )
    if is_costly or problem.space.on_manifold:
        return np.zeros((2, d), bool)
    x = np.stack(
        [
            on_faces(problem.box, problem.random("faces"), _FACE_SAMPLES, problem.eps**power)
            for power in _FACE_GAPS
        ]
    )
    hessians = problem.team.spread(problem.evaluate, x.reshape(-1, d))[2].reshape(*x.shape, d)
    far, near = np.einsum("gsipi->gsip", problem.field.steepness(hessians))
    return (near > _SINGULAR * far).any(axis=2)


@np.errstate(all="ignore")
def run_survey(problem: Problem, given: np.ndarray) -> Survey:
    """Evaluate f over the box and at the `given` points. Raises if it is defined at none."""
    problem = problem.without_contact()
    for size in _SIZES_APART if problem.runs_apart else _SIZES:
        size = max(problem.meter.affordable(size, _BUDGET_PARTS), 1)
        x = np.concatenate([scatter(problem.box, problem.random("survey", size), size), given])
        x = x[: max(problem.meter.affordable(len(x), 2), 1)]
        value, gradient = problem.gradients_together(x)
        sound = np.isfinite(value) & np.isfinite(gradient).all(axis=1)
        if (np.abs(gradient[sound]) >= underflow(problem)).any():
            break
    if not sound.any():
        part = "the gradient of f" if np.isfinite(value).any() else "f"
        raise Undefined(
            f"{part} is NaN or infinite at all {len(x):,} points tried: it seems to be undefined "
            "everywhere in the box. Check the bounds, or give a point where it is defined as x0."
        )
    fades = _fading(problem, x[sound], gradient[sound])
    even = (np.arange(len(x)) < _EVEN * size)[sound]
    singular, is_whole = _singular_faces(problem), bool(sound.all())
    flaws = consistency.check(problem, x[sound], gradient[sound])
    return Survey(x[sound], value[sound], gradient[sound], even, fades, singular, is_whole, flaws)
