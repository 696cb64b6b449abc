"""Equilibria within a set h(x) = 0 that the flow keeps to, as the roots of one square system.

That is G = F - M ∇hᵀ h, for a positive diagonal M. Each equilibrium in the set is a root of G. As ∇h F = 0, a root of G has
h = 0 in turn. Along the set G has F's Jacobian, and across it G only decays, so the index is that within the set.

Reference: Baumgarte, Computer Methods in Applied Mechanics and Engineering 1, 1 (1972).
"""

import dataclasses
from types import ModuleType

import jax
import numpy as np

from gdp_jax._src.base.shapes import Function, Numbers, Point, Rows
from gdp_jax._src.model.problem import Problem
from gdp_jax._src.model.problem.box import flat_bounds
from gdp_jax._src.model.problem.foreign import NumpyFunction
from gdp_jax._src.model.problem.squares import joined
from gdp_jax._src.model.problem.system import paired
from gdp_jax._src.points.survey.survey import scatter
from gdp_jax._src.search.driver.options import Options
from gdp_jax._src.search.driver.task import Call
from gdp_jax._src.search.entrances import vectors

_SAMPLES, _STEPS = 16, 12
"""The places at which it is checked that h is conserved, and the steps that take each into the set."""
_ERRORS = 64
"""A root is in the set if h is within what so many of its errors would make of it."""


def stacked(call: Call) -> Call:
    """The call for one function that returns F and then h."""
    f, h, layout = call.f, call.constraint, flat_bounds(call.lower, call.upper)[0]
    if not callable(h):
        raise TypeError(f"constraint must be a function, not {type(h).__name__}")
    if isinstance(h, NumpyFunction) and not isinstance(f, NumpyFunction):
        raise TypeError("constraint must be a JAX function, as F is one")

    def both(xp: ModuleType, x: Point, *args: Numbers) -> Numbers:
        return joined([paired(layout, f(x, *args)), h(x, *args)], xp)

    return call._replace(f=vectors.like(f, both), constraint=None)


@dataclasses.dataclass(frozen=True)
class Conserved:
    """A flow and its conserved totals, in a finite box."""

    problem: Problem
    """That of F and h, stacked."""
    field: Function
    """G."""

    def tangents(self, x: Rows, error: Rows) -> tuple[np.ndarray, np.ndarray]:
        """Which roots of G lie in the set, and its directions at each."""
        box, size = self.problem.box, len(self.problem.box.full_lower)
        totals, normals = (part[:, size:] for part in vectors.linearised(self.problem, x))
        blur = np.matvec(np.abs(normals), error + self.problem.objective.coarsest_eps * np.abs(x))
        normals = np.nan_to_num(normals * box.width)
        lengths = np.linalg.norm(normals, axis=2, keepdims=True)
        ways = np.linalg.svd(normals / np.where(lengths > 0, lengths, 1))[2][:, totals.shape[1] :]
        return (np.abs(totals) <= _ERRORS * blur).all(axis=1), ways.mT


@np.errstate(all="ignore")
def _in_the_set(problem: Problem) -> tuple[Rows, np.ndarray, np.ndarray]:
    """At places that Gauss and Newton's steps have taken towards it: F, its Jacobian and that of h, in units of the box."""
    box, size = problem.box, len(problem.box.full_lower)
    x = scatter(box, np.random.default_rng(0), _SAMPLES)
    for _ in range(_STEPS):
        values, jacobians = vectors.linearised(problem, x)
        is_sound = np.isfinite(values).all(axis=1) & np.isfinite(jacobians).all(axis=(1, 2))
        x, values, jacobians = x[is_sound], values[is_sound], jacobians[is_sound] * box.width
        lengths = np.linalg.norm(jacobians[:, size:], axis=2).clip(np.finfo(float).tiny)
        steps = np.matvec(
            np.linalg.pinv(jacobians[:, size:] / lengths[..., None]), values[:, size:] / lengths
        )
        x = box.clip(x - steps * box.width)
    if not len(x):
        raise ValueError(
            "F or the constraint is NaN or infinite at all points tried: check the bounds"
        )
    near = np.argsort(np.abs(steps).max(axis=1), kind="stable")[: _SAMPLES // 2]
    return (
        values[near][:, box.free] / box.width,
        jacobians[near][:, box.free] / box.width[:, None],
        jacobians[near, size:],
    )


def _check(problem: Problem, rates: Rows, normals: np.ndarray) -> None:
    count, coarse = normals.shape[1], problem.tolerances.coarse
    if not 0 < count < problem.dimension:
        raise ValueError(
            f"the constraint must return at least one number, and fewer than the {problem.dimension} unknowns, not {count}"
        )
    lengths = np.linalg.norm(normals, axis=2, keepdims=True).clip(np.finfo(float).tiny)
    if (np.linalg.svdvals(normals / lengths)[:, -1] < problem.tolerances.half_precision).all():
        raise ValueError(
            "the constraint's entries repeat each other, or one does not depend on x: leave out those that add nothing"
        )
    drifts = np.abs(np.matvec(normals, rates)) > coarse * np.matvec(np.abs(normals), np.abs(rates))
    for number in np.flatnonzero(drifts.mean(axis=0) > 0.5):
        raise ValueError(
            f"entry {number} of the constraint is not conserved, as dx/dt = F changes it. For a further equation, "
            "let F return it too."
        )


def _flat(x: Point, xp: ModuleType) -> Numbers:
    return xp.concatenate([xp.ravel(leaf) for leaf in jax.tree.leaves(x)])


def conserved(call: Call, options: Options | None) -> Conserved:
    """That of a call whose `constraint` is h."""
    problem = vectors.as_residuals(stacked(call), options)
    box, f, h = problem.box, call.f, call.constraint
    rates, jacobians, normals = _in_the_set(problem)
    _check(problem, rates, normals)
    assert h
    # Across the set, G decays about as fast as F's own coordinates do.
    paces = np.abs(np.diagonal(jacobians, axis1=1, axis2=2))
    pace = np.median(paces[paces > 0]) if paces.any() else np.abs(jacobians).max() or 1.0
    lengths = np.median(np.linalg.norm(normals, axis=2), axis=0)
    gains, sides = (
        vectors.powers_of_two(np.sqrt(pace) / lengths),
        box.embed(vectors.powers_of_two(box.width), 0),
    )
    usual = box.embed(normals[0] / box.width, 0) * gains[:, None] * sides

    def field(xp: ModuleType, x: Point, *args: Numbers) -> Point:
        def totals(unit: Numbers) -> Numbers:
            return gains * joined(
                h(box.layout.unflatten(unit * np.where(sides > 0, sides, 1)), *args), xp
            )

        unit = _flat(x, xp) / np.where(sides > 0, sides, 1)
        if xp is np:  # One gradient serves throughout, which is exact for linear totals.
            pull = totals(unit) @ usual
        else:
            value, back = jax.vjp(totals, unit)
            pull = back(value)[0]
        return box.layout.unflatten(joined(paired(box.layout, f(x, *args)), xp) - sides * pull)

    return Conserved(problem, vectors.like(f, field))
