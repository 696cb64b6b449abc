"""Turn a search's table of points into the user's terms."""

import functools
from typing import Any

import jax
import numpy as np

from gdp_jax._src.base.numerics import take
from gdp_jax._src.model.problem import Box, Problem
from gdp_jax._src.points.verification.points import Points
from gdp_jax._src.search.results.result import Result

_OPTIONAL = (
    "draws",
    "multiplicity",
    "order",
    "multipliers",
    "active",
    "inequality_multipliers",
    "fun_error",
    "prominence",
    "prominence_error",
)
_SORTED_DIGITS = 6
"""Points of one value are sorted by place, to digits that rounding does not reach."""
_ON_FACE = 1e-6
"""A point with a wider error than this share of the box is not on a face just for that."""
_BATCH = 256


def _landscape(problem: Problem, vectors: np.ndarray) -> np.ndarray:
    x = problem.real(vectors[:, problem.box.free])
    with problem.settings():
        value = functools.partial(problem.objective.value, problem.frame)
        return np.asarray(jax.lax.map(value, x, batch_size=_BATCH) / problem.frame.factor)


def _infeasible(problem: Problem, vectors: np.ndarray) -> np.ndarray:
    residuals = functools.partial(problem.evaluator.residuals, problem.frame)  # type: ignore[attr-defined]
    with problem.settings():
        x = problem.real(vectors[:, problem.box.free])
        every = np.asarray(jax.lax.map(residuals, x, batch_size=_BATCH))
    return every[:, problem.space.equations :].max(axis=1)


def account(problem: Problem, totals: np.ndarray) -> dict[str, Any]:
    """The fields of a result that come from the problem and its meter."""
    counts = dict(zip(("n_values", "n_gradients", "n_hessians"), map(int, totals), strict=True))
    return counts | {"landscape": functools.partial(_landscape, problem)}


def geometry(problem: Problem, points: Points) -> dict[str, Any]:
    """The fields of a result that come from its symmetry and its constraint."""
    space = problem.space
    fields: dict[str, Any] = {"symmetry": space.symmetry, "constraint": space.constraint}
    if space.is_constrained:
        found = problem.alone().derivatives(points.x)
        fields["multipliers"] = problem.sign * found.multipliers[:, : space.equations]
    if space.inequalities:
        fields["active"] = found.is_active[:, space.equations :] > 0
        fields["inequality_multipliers"] = np.abs(found.multipliers[:, space.equations :])
        fields["infeasible"] = functools.partial(_infeasible, problem)
    copies, order = space.copies(points.x, points.radius)
    return fields | {"multiplicity": copies, "order": order}


def assemble(box: Box, points: Points, sign: int = 1, **fields: Any) -> Result:
    """The result that lists `points`, lowest `sign * f` first. `fields` gives or overrides the rest."""
    rounded = np.round(box.to_unit(points.x), _SORTED_DIGITS)
    order = np.lexsort((*points.x.T[::-1], *rounded.T[::-1], points.value))
    points = take(points, order)
    if sign < 0:
        index = points.directions - points.index - points.nullity
        points = points._replace(
            value=-points.value, eigenvalues=np.sort(-points.eigenvalues), index=index
        )
    per_point: dict[str, Any] = {
        "confirmed": np.ones(points.size, bool),
        "kind_probability": np.ones(points.size),
        "unique": np.zeros(points.size, bool),
    }
    per_point |= {
        name: fields.pop(name)[order] for name in [*per_point, *_OPTIONAL] if name in fields
    }
    return Result(
        vectors=box.embed(points.x),
        fun=points.value.astype(box.lower.dtype),
        grad_norm=points.grad_norm,
        # A point that constraints pin in every direction is the optimum that was sought.
        kind=np.where((points.directions == 0) & (sign < 0), "maximum", points.kinds()),
        index=points.index,
        eigenvalues=points.eigenvalues[:, : points.directions.max(initial=0) or None],
        on_boundary=(
            np.minimum(points.x - box.walls[0], box.walls[1] - points.x)
            <= np.minimum(points.radius, _ON_FACE) * box.width
        ).any(axis=1),
        isolated=points.isolated,
        hits=points.hits,
        error=box.embed(points.radius * box.width, 0),
        spread=box.embed(points.spread * box.width, 0),
        lower=box.full_lower,
        upper=box.full_upper,
        layout=box.layout,
        **per_point,
        **fields,
    )
