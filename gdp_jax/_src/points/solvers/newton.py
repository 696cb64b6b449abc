"""One safeguarded Newton step for each of many lanes, in units of the box's sides.

Steps are taken along the Hessian's eigenvectors, each cut to a trust radius. A run heads for any
stationary point (`index` ANY), for a minimum in the box (0), or for a point of a given index. For a system
of equations the Jacobian's singular vectors serve, and a run heads for any root. On a manifold the sides are
those of `Frame.seen_from` each place, in which the directions that are closed to it are given.

References: Nocedal and Wright, Numerical Optimization (2006), chapter 4, for trust regions; Cerjan
and Miller, J. Chem. Phys. 75, 2800 (1981), for eigenvector following.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gdp_jax._src.base.matrices import balance, equilibrate
from gdp_jax._src.base.numerics import ROUNDINGS, computed_once, select, traced_once
from gdp_jax._src.base.shapes import (
    Bools,
    EitherScalar,
    Ints,
    IntScalar,
    LaneBools,
    LaneInts,
    LaneMatrices,
    LaneScalars,
    LaneVectors,
    Scalar,
    Scalars,
    Vectors,
)
from gdp_jax._src.base.tolerances import Tolerances
from gdp_jax._src.model.problem.evaluator import Derivatives, Query
from gdp_jax._src.model.problem.fields import GRADIENT, Field
from gdp_jax._src.model.problem.objective import Frame
from gdp_jax._src.points.solvers import linalg
from gdp_jax._src.points.solvers.linalg import matvec, max_abs, sum_rows, vecmat
from gdp_jax._src.points.solvers.stepping import Stepper

ANY = -1
_PATIENCE = 10
"""A run gives up after this many steps with no progress."""
_PROGRESS = 0.7
"""The gradient or the step must fall to this share of its least so far, to count as progress."""
_ROUNDING_LENGTH, _ROUNDING_HASTE = 1e3, 4
"""Steps within this many rounding units use up patience this many times as fast."""
_LEVEL, _LOWERED = 8, 64
"""Values this many rounding units apart are the same, and surely differ."""
_FORESEEN = 0.5
"""The radius may grow if the model's error is below this share of the step."""
_CONVERGING, _CONVERGING_LENGTH = 0.25, 1e-3
"""A short step that shrinks the gradient this much is good, even if rounding raised the value."""
_RETREAT, _SHORT_OF = 0.25, 0.999
"""The share of a refused step to try next; the second where only the derivatives failed."""
_NULL = 16
"""A curvature within this many rounding units of the greatest, for each dimension, may be zero."""
_QUADRATIC = 1e-3
"""A step below this share of the one before shows that convergence is quadratic."""
_PROBED_STEPS = 8
_FIRST_RADIUS = 0.1
"""A first radius that is given in units of the box grows to at most this in those of its place."""
FLOOR = 0.01
"""Steps towards zero could shrink for ever, so they end at this share of a rounding unit."""
_STRAIGHT, _STEADY_RATES, _LONGEST_LEAP = 0.1, (0.4, 1.1), 32
"""A step leaps if it turns by less than the first, and repeats the last at a rate within the second."""

_LEAP_RADII = 4
"""A leap may go this many trust radii, as the steps before it have borne out its way."""


Evaluate = Callable[[Query], Derivatives]
"""f at one place, as `Evaluator.evaluate` gives it for one frame."""


class QuadraticModel(NamedTuple):
    """The quadratic model of f at a point. Coordinates held by a wall are masked out."""

    x: LaneVectors
    value: LaneScalars
    gradient: LaneVectors
    hessian: LaneMatrices
    axes: LaneMatrices
    """Columns that make the Hessian diagonal."""
    curvatures: LaneVectors
    push: LaneScalars
    """The steepest slope across a wall that x is on, if it is more than rounding could cause."""
    left: LaneMatrices | None = None
    """For a system, the combinations of its equations that each axis changes alone."""

    def along(self, gradient: LaneVectors) -> LaneVectors:
        """The part of a gradient that belongs to each axis."""
        return vecmat(gradient, self.axes if self.left is None else self.left)

    def change(self, step: LaneVectors) -> LaneVectors:
        """What a step adds to the gradient."""
        return vecmat(step, self.hessian) if self.left is None else matvec(self.hessian, step)


class Trial(NamedTuple):
    """Where a run goes next, and what it heads for."""

    x: LaneVectors
    index: LaneInts  # type: ignore[assignment]
    sign: LaneScalars
    radius: LaneScalars


class Run(NamedTuple):
    """The state of a Newton run. Before its first evaluation, only `trial` means anything."""

    trial: Trial
    evaluations: LaneInts
    here: QuadraticModel
    length: LaneScalars
    """The length of the full Newton step from `here`."""
    previous: LaneVectors
    """The last accepted step, if it was a plain one; else zero."""
    leaping: LaneBools
    refused: LaneBools
    first_gradient: LaneScalars
    least_gradient: LaneScalars
    least_length: LaneScalars
    idle: LaneInts
    done: LaneBools


def numbers_in_a_run(dimension: int) -> int:
    """About the size of one lane of a `Run`."""
    return 2 * (dimension + 2) ** 2 + 3 * dimension


def begin(trial: Trial, field: Field = GRADIENT) -> Run:
    """Runs that have made no evaluation. Works on NumPy and JAX arrays."""
    xp, x = trial.x.__array_namespace__(), trial.x
    zero, none = xp.zeros_like(trial.radius), xp.zeros_like(trial.index)
    square, flat = xp.zeros((len(x), *x.shape), dtype=x.dtype), xp.zeros_like(x)
    here, no = QuadraticModel(x, zero + xp.inf, flat, square, square, flat, zero), none > 0
    here = here._replace(left=None if field.is_symmetric else square)
    return Run(trial, none, here, zero + xp.inf, flat, no, no, zero, zero, zero, none, no)


def _query_of(trial: Trial, origin: LaneVectors) -> Query:
    return Query(trial.x, origin, trial.sign, trial.index == 0)


def _query(run: Run) -> Query:
    xp = run.trial.x.__array_namespace__()
    return _query_of(run.trial, xp.where(run.evaluations == 0, run.trial.x, run.here.x))


def _evaluated(query: Query, evaluate: Evaluate) -> Derivatives:
    return jax.vmap(evaluate, -1, -1)(query)


def _guess(run: Run) -> linalg.Guess:
    """The last step's eigenvectors. A descent gets exact ones, as a narrow valley needs them."""
    follows, rows = run.trial.index != 0, run.here.axes.swapaxes(0, 1)
    # The axes are orthonormal vectors, but for a scale on each coordinate.
    rows = rows / max_abs(rows)
    vectors = (rows / jnp.sqrt(sum_rows(rows**2))).swapaxes(0, 1)
    is_usable = follows & (run.evaluations > 0)
    return linalg.Guess(jnp.where(is_usable, vectors, linalg.identity(vectors)), follows)


def _linear_model(derivatives: Derivatives, jacobian: LaneMatrices, frame: Frame) -> QuadraticModel:
    """The model of a system, whose equations may have any units."""
    x, value, field, hessian = derivatives[:4]
    (low, high), (rows, columns) = frame.walls[..., None], balance(jacobian, max_abs)
    left, sizes, right = linalg.svd(rows[:, None] * jacobian * columns)
    is_steep = jnp.abs(field) * rows > frame.tolerances.coarse
    push = max_abs(jnp.where(((x <= low) | (x >= high)).any(axis=0) & is_steep, field, 0))
    axes, left = columns[:, None] * right, rows[:, None] * left
    return QuadraticModel(x, value, field, hessian, axes, sizes, push, left)


def _model(
    trial: Trial, derivatives: Derivatives, frame: Frame, guess: linalg.Guess | None = None
) -> QuadraticModel:
    x, gradient, (low, high) = derivatives.x, derivatives.gradient, frame.walls[..., None]
    pressed = ((x <= low) & (gradient > 0)) | ((x >= high) & (gradient < 0))
    free = ~(pressed & (trial.index == 0))
    hessian = jnp.where(free[:, None] & free, derivatives.hessian, 0)
    sound = computed_once(jnp.where(jnp.isfinite(hessian), hessian, 0))
    if not frame.field.is_symmetric:
        return _linear_model(derivatives, sound, frame)
    # Directions that are closed to x get a curvature above every other, so they are never climbed.
    closed, stiff = linalg.identity(sound) * ~free, 2.0 * len(x)
    if derivatives.normal is None:
        # Scaling would change which directions are the lowest, and a run for an index needs those.
        scale = jnp.where(trial.index > 0, 1, equilibrate(sound, max_abs))
    else:
        size = max_abs(max_abs(sound))
        scale, closed = (
            1 / jnp.sqrt(jnp.where(size > 0, size, 1)) * free,
            closed + derivatives.normal,
        )
    curvatures, vectors = linalg.eigh(scale[:, None] * sound * scale + stiff * closed, guess)
    axes = (scale * free)[:, None] * vectors
    is_steep = jnp.abs(gradient) > frame.tolerances.coarse * max_abs(derivatives.hessian)
    push = max_abs(jnp.where(((x <= low) | (x >= high)) & is_steep, gradient, 0))
    return QuadraticModel(
        x, derivatives.value, jnp.where(free, gradient, 0), hessian, axes, curvatures, push
    )


def _stiffness(here: QuadraticModel, radius: LaneScalars) -> LaneVectors:
    """Each axis's curvature, raised until the step along it fits the radius."""
    reach = jnp.abs(here.along(here.gradient)) * max_abs(here.axes) / radius
    return jnp.maximum(jnp.maximum(jnp.abs(here.curvatures), reach), jnp.finfo(radius.dtype).tiny)


def _judge(
    run: Run, new: QuadraticModel, moved: LaneVectors, eps: Scalar
) -> tuple[LaneBools, LaneBools]:
    """Whether to move to the trial, and whether the old model foresaw it well."""
    old, trial = run.here, run.trial
    stiffness, bend = _stiffness(old, trial.radius), old.change(moved)

    def as_step(gradient: LaneVectors) -> LaneScalars:
        return max_abs(matvec(old.axes, old.along(gradient) / stiffness))

    # Errors in the gradient are measured by the steps that they would cause, which needs no scale.
    error = as_step(new.gradient - old.gradient - bend) / max_abs(moved)
    shrinks = as_step(new.gradient) / as_step(old.gradient)
    modelled = jnp.where(run.leaping, shrinks < _FORESEEN, error < 1)
    level = new.value <= old.value + _LEVEL * eps * jnp.abs(old.value)
    is_near = run.length < jnp.minimum(trial.radius, _CONVERGING_LENGTH)
    converging = (old.curvatures > 0).all(axis=0) & is_near & (shrinks < _CONVERGING)
    descends = (new.value < old.value) | (level & modelled) | converging
    predicted = sum_rows(moved * (old.gradient + bend / 2))
    gains = (trial.index == 0) & (new.value - old.value < predicted / 2)
    return jnp.where(trial.index == 0, descends, modelled), (error < _FORESEEN) | gains


def _ranks(values: LaneVectors) -> Array:
    """The place of each value in its lane, from the lowest. Ties go to the earlier."""
    order = jnp.arange(len(values))[:, None]
    earlier = (values[:, None] == values) & (order[:, None] < order)
    return sum_rows(((values[:, None] < values) | earlier).astype(jnp.int32))


def _direction(
    here: QuadraticModel, index: LaneInts, radius: LaneScalars, blur: LaneVectors, eps: Scalar
) -> tuple[LaneVectors, LaneScalars]:
    """The step within the radius, and the length of the unbounded one."""
    slopes, size = here.along(here.gradient), jnp.abs(here.curvatures)
    is_null = size <= _NULL * len(size) * eps * max_abs(size)
    unsigned = jax.tree.map(jnp.abs, here)
    noise = unsigned.along(unsigned.change(blur))
    slopes = jnp.where(is_null & (jnp.abs(slopes) <= noise), 0, slopes)
    reach = jnp.abs(slopes) * max_abs(here.axes)
    length = max_abs(jnp.where(reach > 0, reach / size, 0))
    # A run that finds itself on a point of another index cannot get away in time, so it takes that
    # point. A descent can get away, if its fall in value is not lost in rounding.
    fall = sum_rows(jnp.where(reach > 0, slopes**2 / size, 0))
    is_caught = (length < Tolerances(eps).half_precision) & (
        (index > 0) | (fall <= _LEVEL * eps * jnp.abs(here.value))
    )
    takes_any = (index == ANY) | is_caught
    uphill = jnp.where(takes_any, here.curvatures < 0, _ranks(here.curvatures) < index)
    step = matvec(here.axes, jnp.where(uphill, slopes, -slopes) / _stiffness(here, radius))
    return step, length


def _full_step(here: QuadraticModel) -> LaneVectors:
    return -matvec(here.axes, here.along(here.gradient) / here.curvatures)


def _leap(step: LaneVectors, previous: LaneVectors, radius: LaneScalars) -> LaneScalars:
    """How far to extend a step that repeats the last one at a steady rate.

    That happens at a degenerate point and on an exponential slope, where Newton is slow.
    """
    unit, length = previous / max_abs(previous), max_abs(step)
    ahead = sum_rows(step * unit) / sum_rows(unit * unit)
    rate = ahead / max_abs(previous)
    steady = (rate > _STEADY_RATES[0]) & (rate < _STEADY_RATES[1])
    steady &= (max_abs(step - ahead * unit) < _STRAIGHT * length) & (length < radius / 2)
    factor = jnp.minimum(
        1 / jnp.maximum(1 - rate, 1 / _LONGEST_LEAP), _LEAP_RADII * radius / length
    )
    return jnp.where(steady, factor, 1)


def _next_radius(
    run: Run, moved: LaneScalars, accepted: LaneBools, foreseen: LaneBools, is_tip: LaneBools
) -> LaneScalars:
    """`is_tip`: only the derivatives failed, as at the tip of a squared norm, so stop just short."""
    radius = run.trial.radius
    grown = jnp.where(foreseen, jnp.clip(2 * moved, radius, 1), radius)
    shrunk = jnp.where(is_tip & ~run.refused, _SHORT_OF, _RETREAT) * jnp.minimum(moved, radius)
    stays = (run.evaluations == 0) | run.leaping
    return jnp.where(stays, radius, jnp.where(accepted, grown, shrunk))


def _with_progress(run: Run, here: QuadraticModel, length: LaneScalars, frame: Frame) -> Run:
    """The run with its records of the least gradient and step, and of the steps since either fell."""
    first, gradient = run.evaluations == 0, max_abs(here.gradient)
    margin = _LOWERED * frame.eps * jnp.abs(here.value)
    lowered = (run.trial.index == 0) & (here.value < run.here.value - margin)
    flatter = first | (gradient < _PROGRESS * run.least_gradient)
    nearer = first | (length < _PROGRESS * run.least_length)
    wear = jnp.where((length < _ROUNDING_LENGTH * frame.eps) & frame.has_floor, _ROUNDING_HASTE, 1)
    return run._replace(
        first_gradient=jnp.where(first, gradient, run.first_gradient),
        least_gradient=jnp.where(flatter, gradient, run.least_gradient),
        least_length=jnp.where(nearer, length, run.least_length),
        idle=jnp.where(lowered | flatter | nearer, 0, run.idle + wear),
    )


def iterate(run: Run, evaluate: Evaluate, frame: Frame) -> Run:
    """Evaluate the trial point, move there or not, and choose the next trial."""
    derivatives = _evaluated(_query(run), evaluate)
    return _shared_step(run, derivatives, frame.without_data())


def _zoom(frame: Frame, derivatives: Derivatives, x: LaneVectors) -> LaneVectors | float:
    return 1.0 if derivatives.normal is None else frame.zoom(x.T).T


def _in_own_units(run: Run, derivatives: Derivatives, zoom: LaneVectors) -> tuple[Run, Derivatives]:
    radius = run.trial.radius
    own = jnp.minimum(radius / zoom.min(axis=0), jnp.maximum(radius, _FIRST_RADIUS))
    trial = run.trial._replace(radius=jnp.where(run.evaluations == 0, own, radius))
    return run._replace(trial=trial), derivatives._replace(
        gradient=derivatives.gradient * zoom, hessian=derivatives.hessian * zoom * zoom[:, None]
    )


def _step(run: Run, derivatives: Derivatives, frame: Frame) -> Run:
    (low, high), width, eps = frame.walls[..., None], frame.width[:, None], frame.eps
    first = run.evaluations == 0
    before, after = (_zoom(frame, derivatives, x) for x in (run.here.x, derivatives.x))
    if derivatives.normal is not None:
        run, derivatives = _in_own_units(run, derivatives, jnp.asarray(after))
    # On a surface a run's last step is not checked, so it needs exact eigenvectors.
    guess = _guess(run) if derivatives.normal is None and linalg.sweeps_suit(len(width)) else None
    new = _model(run.trial, derivatives, frame, guess)
    moved, defined = (run.trial.x - run.here.x) / (width * before), jnp.isfinite(new.value)
    sound = defined & jnp.isfinite(new.gradient + new.hessian).all(axis=(0, 1))
    comparable = new._replace(gradient=new.gradient * (before / after))
    accepted, foreseen = _judge(run, comparable, moved, eps)
    accepted = computed_once(sound & (accepted | first))
    here = computed_once(select(accepted | first, new, run.here))
    radius = computed_once(_next_radius(run, max_abs(moved), accepted, foreseen, defined & ~sound))

    assert frame.core is not None
    width = width * (zoom := _zoom(frame, derivatives, here.x))
    floor = jnp.where((low <= 0) & (high >= 0), FLOOR * frame.core[:, None] / zoom, 0)
    blur = eps * (ROUNDINGS * jnp.abs(here.x) / width + floor)
    step, length = computed_once(_direction(here, run.trial.index, radius, blur, eps))
    previous = jnp.where(accepted & ~run.leaping & ~first, moved, 0)
    # With no floor a run seeks what lies just beside zero, and a leap would land on zero itself.
    factor = computed_once(jnp.where(frame.has_floor, _leap(step, previous, radius), 1))
    next_x = jnp.clip(here.x + factor * step * width, low, high)

    run = _with_progress(run, here, length, frame)
    can_go_on = (jnp.abs(next_x - here.x) > blur * width).any(0) & jnp.isfinite(next_x).all(0)
    if derivatives.is_lost is not None:
        can_go_on &= ~(derivatives.is_lost & accepted)
    if derivatives.normal is not None:
        # Projection adds noise, in which a run would linger. Its last step needs no evaluation.
        last = _full_step(here)
        is_last = accepted & (
            max_abs(last) < jnp.minimum(Tolerances(eps).converged, _QUADRATIC * max_abs(moved))
        )
        here = here._replace(
            x=jnp.where(is_last, jnp.clip(here.x + last * width, low, high), here.x)
        )
        can_go_on &= ~is_last
    return run._replace(
        trial=run.trial._replace(x=next_x, radius=radius),
        evaluations=run.evaluations + 1,
        here=here,
        length=length,
        previous=previous,
        leaping=factor > 1,
        refused=~accepted,
        done=~can_go_on | (run.idle >= _PATIENCE) | (first & ~sound),
    )


_shared_step = traced_once(_step)
"""The step does not know f, so all functions share its trace."""


def _has_ended(shared: tuple[Frame, IntScalar], run: Run) -> LaneBools:
    return run.done | (run.evaluations >= shared[1])


STEPPER = Stepper(2, _query, lambda shared, run, answer: _step(run, answer, shared[0]), _has_ended)
"""All runs share the box, and the most steps for each."""


@np.errstate(all="ignore")
def prospects(run: Run, eps: EitherScalar) -> tuple[LaneBools, LaneBools, LaneBools]:
    """Whether a run looks to be near a point, has plainly arrived, and is stuck on a wall."""
    gradient, curvature, near = (
        max_abs(run.here.gradient),
        max_abs(max_abs(run.here.hessian)),
        Tolerances(eps).coarse,
    )
    is_sound = abs(run.here.value + gradient + curvature) < np.inf
    has_arrived = (run.length < near) | (gradient <= Tolerances(eps).negligible * curvature)
    is_near = (
        has_arrived
        | (gradient <= near * curvature)
        | (run.trial.radius < Tolerances(eps).half_precision)
    )
    # Round a degenerate point the gradient is all noise, and tiny beside what it was at the start.
    noise = Tolerances(eps).half_precision * run.first_gradient
    return is_sound & (is_near | (gradient <= noise)), is_sound & has_arrived, run.here.push > noise


class Arrival(NamedTuple):
    """What one evaluation says of each of some points."""

    x: Vectors
    value: Scalars
    length: Scalars
    """That of the full Newton step, as a share of the box."""
    index: Ints  # type: ignore[assignment]
    """For a system, 1 if the determinant of its Jacobian is negative, and else 0."""
    is_regular: Bools
    """Whether all is finite, and each curvature is steady, and not lost beside the others or to underflow."""


def inspect(x: Vectors, evaluate: Evaluate, frame: Frame) -> Arrival:
    """Look at the rows of x as a run for any point would, so that no wall excuses a slope."""
    one, info = jnp.ones(len(x), x.dtype), jnp.finfo(x.dtype)
    trial = Trial(x.T, jnp.full(len(x), ANY), one, one)
    here = _model(trial, _evaluated(_query_of(trial, x.T), evaluate), frame)
    size = jnp.abs(here.curvatures)
    step = _full_step(here)
    # Beside a pole the step is short too, but there the curvature does not hold over it.
    reach = _PROBED_STEPS * (step * frame.width[:, None] + frame.eps * here.x)
    aside = trial._replace(x=jnp.clip(here.x + reach, *frame.walls[..., None]))
    hessian = _evaluated(_query_of(aside, aside.x), evaluate).hessian
    left = here.axes if here.left is None else here.left
    there = sum_rows(here.axes * sum_rows(hessian[:, :, None] * left[:, None]))
    is_regular = (jnp.abs(there - here.curvatures) < size / 2).all(axis=0)
    is_regular &= (size > _NULL * len(size) * frame.eps * max_abs(size)).all(axis=0)
    is_regular &= (max_abs(here.hessian) > info.tiny / info.eps).all(axis=0)
    is_regular &= jnp.isfinite(here.value + max_abs(max_abs(here.hessian)))
    index = (here.curvatures < 0).sum(axis=0, dtype=jnp.int32)
    if here.left is not None:
        jacobians = jnp.moveaxis(here.hessian, -1, 0)
        index = (jnp.linalg.slogdet(jacobians)[0] < 0).astype(jnp.int32)
    return Arrival(x, here.value, max_abs(step), index, is_regular)
