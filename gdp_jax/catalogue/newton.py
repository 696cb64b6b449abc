"""Safeguarded Newton iteration for one point, in units of the box's sides.

Steps are taken along the Hessian's eigenvectors, each cut to a trust radius. A run heads for any
stationary point (`index` ANY), for a minimum in the box (0), or for a point of a given index.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gdp_jax.numerics import equilibrate, full_precision, peak, select

ANY = -1
_PATIENCE = 10

Derivatives = Callable[[Array], tuple[Array, Array, Array]]


class Local(NamedTuple):
    """The quadratic model of f at a point. Coordinates held by a bound are masked out."""

    x: Any
    value: Any
    gradient: Any
    hessian: Any
    axes: Any
    """Columns that make the Hessian diagonal."""
    curvatures: Any
    free: Any


class Run(NamedTuple):
    """The state of one Newton run."""

    here: Local
    trial: Any
    index: Any
    sign: Any
    radius: Any
    length: Any
    """The length of the full Newton step from `here`."""
    previous: Any
    """The last accepted step, if it was a plain one; else zero."""
    leaping: Any
    refusals: Any
    first_gradient: Any
    least_gradient: Any
    least_length: Any
    idle: Any
    evaluations: Any
    done: Any


def begin(x: Any, index: Any, sign: Any, radius: Any) -> Run:
    """Runs that will start at x (..., d), on `sign * f`."""
    xp = x.__array_namespace__()

    def filled(value: Any, dtype: Any = x.dtype) -> Any:
        return xp.full(x.shape[:-1], value, dtype=dtype)

    zero, far, none, no = xp.zeros_like(x), filled(np.inf), filled(0, np.int32), filled(False, bool)
    square = xp.zeros(x.shape + x.shape[-1:], dtype=x.dtype)
    here = Local(x, far, zero, square, square, zero, zero == 0)
    aim = (filled(index, np.int32), filled(sign), filled(radius))
    return Run(here, x, *aim, far, zero, no, none, far, far, far, none, none, no)


def _model(run: Run, derivatives: Derivatives, lower: Array, upper: Array) -> Local:
    x = run.trial
    value, gradient, hessian = (run.sign * part for part in derivatives(x))
    pressed = ((x <= lower) & (gradient > 0)) | ((x >= upper) & (gradient < 0))
    free = ~(pressed & (run.index == 0))
    hessian = jnp.where(free[:, None] & free, hessian, 0)
    sound = jnp.where(jnp.isfinite(hessian), hessian, 0)
    # Scaling would change which directions are the lowest, and a run for an index needs those.
    scale = jnp.where(run.index > 0, 1, equilibrate(sound))
    scaled = scale[:, None] * sound * scale + jnp.diag(jnp.where(free, 0, 2.0 * len(x)))
    vectors, curvatures = jax.lax.linalg.eigh(scaled, symmetrize_input=False)
    axes = (scale * free)[:, None] * vectors
    return Local(x, value, jnp.where(free, gradient, 0), hessian, axes, curvatures, free)


def _stiffness(here: Local, radius: Array) -> Array:
    """Each axis's curvature, raised until the step along it fits the radius."""
    reach = jnp.abs(here.gradient @ here.axes) * jnp.max(jnp.abs(here.axes), axis=0) / radius
    return jnp.maximum(jnp.maximum(jnp.abs(here.curvatures), reach), jnp.finfo(radius.dtype).tiny)


def _judge(run: Run, new: Local, moved: Array, eps: Array) -> tuple[Array, Array]:
    """Whether to move to the trial, and whether the old model foresaw it well."""
    old = run.here
    stiffness = _stiffness(old, run.radius)

    def as_step(gradient: Array) -> Array:
        return peak(old.axes @ (gradient @ old.axes / stiffness))

    # Errors in the gradient are measured by the steps that they would cause, which needs no scale.
    error = as_step(new.gradient - old.gradient - old.hessian @ moved) / peak(moved)
    shrinks = as_step(new.gradient) / as_step(old.gradient)
    modelled = jnp.where(run.leaping, shrinks < 0.5, error < 1)
    level = new.value <= old.value + 8 * eps * jnp.abs(old.value)
    converging = (old.curvatures[0] > 0) & (run.length <= run.radius) & (shrinks < 0.25)
    descends = (new.value < old.value) | (level & modelled) | (converging & (run.length < 1e-3))
    predicted = moved @ (old.gradient + old.hessian @ moved / 2)
    gains = (run.index == 0) & (new.value - old.value < predicted / 2)
    return jnp.where(run.index == 0, descends, modelled), (error < 0.5) | gains


def _direction(
    here: Local, index: Array, radius: Array, blur: Array, eps: Array
) -> tuple[Array, Array]:
    """The step within the radius, and the length of the unbounded one."""
    slopes, size = here.gradient @ here.axes, jnp.abs(here.curvatures)
    is_null = size <= 16 * len(size) * eps * size.max()
    noise = (jnp.abs(here.hessian) @ blur) @ jnp.abs(here.axes)
    slopes = jnp.where(is_null & (jnp.abs(slopes) <= noise), 0, slopes)
    uphill = jnp.where(index == ANY, here.curvatures < 0, jnp.arange(len(size)) < index)
    step = here.axes @ (jnp.where(uphill, slopes, -slopes) / _stiffness(here, radius))
    reach = jnp.abs(slopes) * jnp.max(jnp.abs(here.axes), axis=0)
    return step, jnp.max(jnp.where(reach > 0, reach / size, 0))


def _leap(step: Array, previous: Array, radius: Array) -> Array:
    """How far to extend a step that repeats the last one at a steady rate.

    That happens at a degenerate point and on an exponential slope, where Newton is slow.
    """
    unit = previous / peak(previous)
    along = step @ unit / (unit @ unit)
    rate = along / peak(previous)
    steady = (peak(step - along * unit) < 0.1 * peak(step)) & (rate > 0.4) & (rate < 1.1)
    factor = jnp.minimum(1 / jnp.maximum(1 - rate, 1 / 32), 4 * radius / peak(step))
    return jnp.where(steady & (peak(step) < radius / 2), factor, 1)


def iterate(run: Run, derivatives: Derivatives, lower: Array, upper: Array, eps: Array) -> Run:
    """Evaluate the trial point, move there or not, and choose the next trial."""
    width, first = upper - lower, run.evaluations == 0
    new = _model(run, derivatives, lower, upper)
    moved = (new.x - run.here.x) / width
    defined = jnp.isfinite(new.value)
    sound = defined & jnp.isfinite(new.gradient).all() & jnp.isfinite(new.hessian).all()
    accepted, foreseen = _judge(run, new, moved, eps)
    accepted = sound & (accepted | first)
    here = select(accepted | first, new, run.here)

    # Where only the derivatives fail, as at the tip of a squared norm, stop just short.
    retreat = jnp.where(defined & ~sound & (run.refusals == 0), 0.999, 0.25)
    grown = jnp.where(foreseen, jnp.clip(2 * peak(moved), run.radius, 1), run.radius)
    shrunk = retreat * jnp.minimum(peak(moved), run.radius)
    radius = jnp.where(first | run.leaping, run.radius, jnp.where(accepted, grown, shrunk))

    # Steps towards zero could shrink for ever, so they get a floor, if zero is in the box.
    floor = jnp.where((lower <= 0) & (upper >= 0), 0.01, 0).astype(eps.dtype)
    blur = eps * (4 * jnp.abs(here.x) / width + floor)
    step, length = _direction(here, run.index, radius, blur, eps)
    previous = jnp.where(accepted & ~run.leaping, moved, 0)
    factor = _leap(step, previous, radius)
    trial = jnp.clip(here.x + factor * step * width, lower, upper)

    lowered = (run.index == 0) & (here.value < run.here.value - 64 * eps * jnp.abs(here.value))
    gradient = peak(here.gradient)
    steeper, nearer = gradient < 0.7 * run.least_gradient, length < 0.7 * run.least_length
    idle = jnp.where(lowered | steeper | nearer, 0, run.idle + jnp.where(length < 1e3 * eps, 4, 1))
    arrived = (jnp.abs(trial - here.x) <= blur * width).all()
    return run._replace(
        here=here,
        trial=trial,
        radius=radius,
        length=length,
        previous=previous,
        leaping=factor > 1,
        refusals=jnp.where(accepted, 0, run.refusals + 1),
        first_gradient=jnp.where(first, gradient, run.first_gradient),
        least_gradient=jnp.where(steeper, gradient, run.least_gradient),
        least_length=jnp.where(nearer, length, run.least_length),
        idle=idle,
        evaluations=run.evaluations + 1,
        done=arrived | (idle >= _PATIENCE) | (first & ~sound) | ~jnp.isfinite(trial).all(),
    )


def advance(
    run: Run, derivatives: Derivatives, lower: Array, upper: Array, eps: Array, iterations: Any
) -> Run:
    """Iterate until the run ends, at most `iterations` times."""
    last = run.evaluations + iterations
    return jax.lax.while_loop(
        lambda run: ~run.done & (run.evaluations < last),
        lambda run: iterate(run, derivatives, lower, upper, eps),
        run,
    )


@full_precision
def polish(
    f: Callable[[Array], Array],
    x: Any,
    lower: Any,
    upper: Any,
    *,
    index: Any = ANY,
    radius: Any = 0.1,
    iterations: Any = 200,
) -> tuple[Array, Array]:
    """Run Newton on f from the vector x. Works under `jit` and `vmap`.

    Returns the end point and the length of the next step, as a share of the box: near the rounding
    unit if the run converged. `index` 0 descends to a minimum, k heads for a point of Morse index
    k, and the default takes any point. `radius` bounds the first step, `iterations` the number of steps,
    and `lower` and `upper` the place.

    >>> x, error = polish(lambda x: jnp.sin(x[0]), jnp.array([1.0]), 0.0, 3.0)
    >>> round(float(x[0]), 5), bool(error < 1e-6)
    (1.5708, True)
    """
    x = jnp.asarray(x, float)
    lower, upper = (jnp.broadcast_to(jnp.asarray(a, float), x.shape) for a in (lower, upper))
    width = upper - lower

    def derivatives(y: Array) -> tuple[Array, Array, Array]:
        (value, gradient), along = jax.linearize(jax.value_and_grad(f), y)
        return value, gradient * width, jax.vmap(along)(jnp.diag(width))[1] * width

    eps = jnp.asarray(jnp.finfo(x.dtype).eps)
    run = advance(begin(x, index, 1, radius), derivatives, lower, upper, eps, iterations)
    return run.here.x, jnp.where(jnp.isfinite(run.here.value), run.length, jnp.inf)
