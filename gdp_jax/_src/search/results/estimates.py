"""What a fit holds beside its list of optima: the best place that was seen, and the errors of the parameters."""

import textwrap
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gdp_jax._src.base.shapes import Point
from gdp_jax._src.search.results import tables

NO_ERRORS = (
    "this result has no errors, as f could be anything: use least_squares, or give minimize or maximize "
    "likelihood=True if f is minus a log likelihood or a log likelihood"
)


class Best(NamedTuple):
    """The best feasible place that a search has seen, confirmed or not."""

    x: Point
    """Shaped like the bounds."""
    fun: float


class Errors(NamedTuple):
    """Those of a least-squares fit or of a likelihood."""

    covariance: np.ndarray
    residuals: int
    """Their number; 0 for a likelihood."""

    @property
    def standard(self) -> np.ndarray:
        """(k, d)."""
        return np.sqrt(np.diagonal(self.covariance, axis1=1, axis2=2))

    def notes(self, row: int, names: Sequence[str], is_free: np.ndarray) -> list[str]:
        """Sentences on the parameters that have no error at one optimum."""
        lost, held = (
            ", ".join(np.compress(has(self.standard[row]) & is_free, names))
            for has in (np.isinf, np.isnan)
        )
        too_few = f"There are only {self.residuals} residuals for {is_free.sum()} parameters."
        return [
            *[too_few] * bool(0 < self.residuals <= is_free.sum()),
            *[f"The data do not identify {lost}, so those errors are infinite."] * bool(lost),
            *[f"A bound holds {held}, which the other errors take as fixed."] * bool(held),
        ]


class Table(str):
    """Text that a prompt or a notebook shows as it stands."""

    __repr__ = str.__str__


def summary(result: Any, row: int) -> Table:
    """The table of `Result.summary`."""
    x, is_free, errors = result.vectors[row], result.lower < result.upper, result.errors
    bounds = np.select(
        [~is_free, x <= result.lower, x >= result.upper],
        ["fixed", "at lower bound", "at upper bound"],
        "",
    )
    columns = [["parameter", *result.names], ["estimate", *(f"{value:.8g}" for value in x)]]
    if errors:
        columns.append(
            ["standard error", *("" if np.isnan(e) else f"{e:.4g}" for e in errors.standard[row])]
        )
        bounds = np.where(np.isinf(errors.standard[row]), "not identified", bounds)
    hits, is_best = int(result.hits[row]), row == 0 and result.is_global
    reached = f"reached by {hits:,} run{'s' * (hits > 1)}" if hits else "found by the proof"
    head = f"Optimum {row} of {len(result):,}: {result.quantity} = {result.fun[row]:.10g}; {reached}{'; proved best' * is_best}"
    notes = errors.notes(row, result.names, is_free) if errors else [f"{NO_ERRORS.capitalize()}."]
    body = tables.aligned(list(zip(*columns, ["", *bounds], strict=True)))
    return Table("\n".join([head, body, *textwrap.wrap(" ".join(notes), 100)]))
