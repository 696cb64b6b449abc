"""The roots of a system as equilibria of dx/dt = F."""

import dataclasses
from collections.abc import Callable

import numpy as np

from gdp_jax._src.model.geometry import invariance
from gdp_jax._src.model.geometry.quotient import Quotient
from gdp_jax._src.model.problem import Problem
from gdp_jax._src.points.survey.survey import Survey
from gdp_jax._src.points.verification.probes import crossed
from gdp_jax._src.points.verification.stability import spectra
from gdp_jax._src.search.default import claims
from gdp_jax._src.search.results.result import Result, subset

_SYMMETRY_SAMPLES = 32
Tangents = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]
"""From roots and their errors: which lie in a set, and for each an orthonormal basis of its directions, in units of the box."""


def _notes(problem: Problem, survey: Survey) -> list[str]:
    box, space, notes = problem.box, problem.space, []
    if box.dimension < len(box.full_lower):
        fixed = ", ".join(np.delete(box.layout.names(), box.free))
        notes.append(f"Equal bounds fix {fixed}, so those entries of F need not be zero.")
    x = survey.x[:_SYMMETRY_SAMPLES]
    if isinstance(space, Quotient) and not invariance.compare_systems(problem, x, space.moves)[1]:
        notes.append(
            "The symmetry keeps roots but not the flow, so copies may differ in stability."
        )
    return notes


@np.errstate(all="ignore")
def as_equilibria(
    problem: Problem, survey: Survey, result: Result, kind: str | int, tangents: Tangents | None
) -> Result:
    """The roots of one kind, described by the eigenvalues of their Jacobians."""
    problem, box = problem.alone(), problem.box
    listed = len(result)
    if tangents:
        is_within, ways = tangents(result.vectors[:, box.free], result.error[:, box.free])
        result, ways = subset(result, is_within), ways[is_within, None]
    x, error = result.vectors[:, box.free], result.error[:, box.free]
    offsets = np.vstack([np.zeros(box.dimension), crossed(box.dimension), -crossed(box.dimension)])
    field, jacobians = problem.equations(box.clip(x[:, None] + offsets * error[:, None]))
    if tangents:
        jacobians = ways.mT @ (jacobians * box.width / box.width[:, None]) @ ways
    changes = np.nan_to_num(np.abs(jacobians - jacobians[:, :1])).max(axis=1)
    is_degenerate, residual = (
        result.kind == "degenerate",
        np.hypot.reduce(field[:, 0], 1, initial=0),
    )
    # Differences lose a third of the digits.
    by_differences = problem.objective.modes[1] == "differences" or (
        problem.bridge is not None and not problem.bridge.has_gradient
    )
    eps = problem.tolerances.difference_error if by_differences else problem.eps
    found = spectra(jacobians[:, 0], eps, 2 * changes, is_degenerate)
    notes, is_undecided = _notes(problem, survey), found.is_undecided & ~is_degenerate
    if is_undecided.any():
        notes.append(
            f"Rounding hides the sign of a real eigenvalue at {is_undecided.sum():,} root(s), as at "
            f"{box.show(x[is_undecided][0])}, so they count as degenerate."
        )
    every = dataclasses.replace(
        result,
        fun=residual.astype(result.fun.dtype),
        grad_norm=residual,
        kind=np.where(is_degenerate | is_undecided, "degenerate", found.kinds()),
        index=found.unstable,
        eigenvalues=found.eigenvalues,
        message=" ".join([result.message, *notes]),
    )
    chosen, number = every.select(kind), result.number_posterior
    support = number.support - (listed - len(chosen))
    if len(every) and not len(chosen) and not chosen.proved:
        message = f"{chosen.message} {claims.NONE_FOUND}"
        chosen = dataclasses.replace(chosen, complete=False, message=message)
    return dataclasses.replace(
        chosen, number_posterior=dataclasses.replace(number, support=support)
    )
