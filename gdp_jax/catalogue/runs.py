"""Many Newton runs on this rank's devices, dropping those that have ended as they go."""

from typing import Any, NamedTuple

import jax
import numpy as np

from gdp_jax.catalogue import newton
from gdp_jax.catalogue.descent import descend
from gdp_jax.numerics import stack_rows, take
from gdp_jax.problem import Frame, Objective, Problem

LARGE_DIMENSION = 24
"""Above this, Hessians are put off until a descent has nearly ended."""

_BLOCK_NUMBERS = 2_000_000


class Starts(NamedTuple):
    """Where runs begin, what each heads for (see `newton`), and its first trust radius."""

    x: np.ndarray
    index: np.ndarray  # type: ignore[assignment]
    sign: np.ndarray
    radius: np.ndarray

    @classmethod
    def at(cls, x: np.ndarray, index: Any, sign: Any = 1, radius: Any = 0.1) -> "Starts":
        """Starts at the rows of x; the rest may be given once for all."""
        return cls(
            x, *(np.full(len(x), a, t) for a, t in ((index, int), (sign, int), (radius, float)))
        )


class Ends(NamedTuple):
    """Where runs ended."""

    x: np.ndarray
    value: np.ndarray
    promising: np.ndarray
    """Whether the run looks to have arrived somewhere, and is worth examining."""
    unfinished: np.ndarray
    """Whether it was still making progress when it was stopped."""


def _advance(objective: Objective, frame: Frame, iterations: Any, run: newton.Run) -> newton.Run:
    def derivatives(x: jax.Array) -> Any:
        return objective.derivatives(frame, x)

    return newton.advance(run, derivatives, frame.lower, frame.upper, frame.eps, iterations)


def _descend(objective: Objective, frame: Frame, iterations: Any, row: Any) -> Any:
    x, sign, radius = row

    def signed(y: jax.Array) -> Any:
        return tuple(sign * part for part in objective.gradient(frame, y))

    return descend(signed, x, frame.lower, frame.upper, radius, iterations)


def descend_all(problem: Problem, starts: Starts, allowance: float) -> tuple[Starts, np.ndarray]:
    """Move the starts of descents to where L-BFGS takes them. Also returns the values there."""
    which, values = np.flatnonzero(starts.index == 0), np.full(len(starts.x), np.inf)
    iterations = min(1000, allowance / max(len(which), 1) - 1)
    if problem.dimension <= LARGE_DIMENSION or not len(which) or iterations < 8:
        return starts, values
    x, group = problem.real(starts.x).copy(), 32 * jax.local_device_count()
    for part in np.split(which, np.arange(group, len(which), group)):
        if not problem.meter.is_late():
            rows = (x[part], problem.real(starts.sign[part]), problem.real(starts.radius[part]))
            x[part], values[part], used = problem.run(_descend, np.int32(iterations), rows, order=1)
            problem.meter.charge(int(used.sum()), 1)
    return starts._replace(x=x), values


def _run_block(problem: Problem, starts: Starts, iterations: int, ceiling: float) -> Ends:
    runs = newton.begin(problem.real(starts.x), starts.index, starts.sign, starts.radius)
    numbers, finished, spent, burst = np.arange(len(starts.x)), [], 0, 7
    while len(numbers) and spent < iterations and not problem.meter.is_late():
        burst = int(
            min(burst, iterations - spent, (ceiling - problem.meter.local[0]) / len(numbers))
        )
        if burst < 1:
            break
        before = runs.evaluations.sum()
        runs = problem.run(_advance, np.int32(burst), runs)
        problem.meter.charge(int(runs.evaluations.sum() - before), 2)
        finished.append((numbers[runs.done], _ends(problem, take(runs, runs.done))))
        numbers, runs = numbers[~runs.done], take(runs, ~runs.done)
        spent += burst
        burst = min(max(4, spent // 2), 100)
    numbers, ends = stack_rows([*finished, (numbers, _ends(problem, runs))])
    return take(ends, np.argsort(numbers))


def _ends(problem: Problem, runs: newton.Run) -> Ends:
    here = runs.here
    gradient, curvature = np.abs(here.gradient).max(axis=1), np.abs(here.hessian).max(axis=(1, 2))
    near = problem.eps**0.25
    promising = (
        (gradient <= near * curvature) | (runs.length < near) | (runs.radius < problem.eps**0.5)
    )
    # Round a degenerate point the gradient is all noise, and tiny beside what it was at the start.
    promising |= gradient <= problem.eps**0.5 * runs.first_gradient
    value = np.where(np.isfinite(here.value), runs.sign * here.value, np.nan).astype(float)
    return Ends(here.x, value, promising & np.isfinite(value + gradient + curvature), ~runs.done)


@np.errstate(all="ignore")
def run_all(
    problem: Problem, starts: Starts, iterations: int = 200, allowance: float = np.inf
) -> Ends:
    """Run from this rank's `starts`, making at most `allowance` evaluations in all."""
    ceiling = problem.meter.local[0] + allowance
    starts = descend_all(problem, starts, allowance / 2)[0]
    block = max(64, min(_BLOCK_NUMBERS // problem.dimension**2, 16_384))
    parts = [slice(i, i + block) for i in range(0, max(len(starts.x), 1), block)]
    return stack_rows(
        [_run_block(problem, take(starts, part), iterations, ceiling) for part in parts]
    )
