"""The stability of equilibria of dx/dt = F, from the eigenvalues of the Jacobian.

References: Strogatz, Nonlinear Dynamics and Chaos (2015), chapter 6; Golub and Van Loan, Matrix Computations
(2013), section 7.2, for the sensitivity of an eigenvalue.
"""

from typing import NamedTuple

import numpy as np

from gdp_jax._src.base.matrices import invert_rows
from gdp_jax._src.base.shapes import PerRow
from gdp_jax._src.base.tolerances import Tolerances

_ROUNDINGS = 100
"""Each entry of a Jacobian is taken to be good to this many rounding units."""


class Spectra(NamedTuple):
    """The eigenvalues of each of some Jacobians, by ascending real part."""

    eigenvalues: np.ndarray
    signs: np.ndarray
    """Those of the real parts; zero where one cannot be told from zero."""

    @property
    def unstable(self) -> PerRow:
        """The number of directions in which each equilibrium is surely left."""
        return (self.signs > 0).sum(axis=1)

    @property
    def is_undecided(self) -> PerRow:
        """Whether a real eigenvalue cannot be told from zero."""
        return ((self.signs == 0) & (self.eigenvalues.imag == 0)).any(axis=1)

    def kinds(self) -> np.ndarray:
        """The name of each regular equilibrium. A growing mode outweighs any that only turns."""
        grows, decays = (self.signs > 0).any(axis=1), self.signs < 0
        cases = [grows & decays.any(axis=1), grows, decays.all(axis=1)]
        return np.select(cases, ["saddle", "unstable", "stable"], "centre")


def _with_doubts(
    matrices: np.ndarray, errors: np.ndarray, eps: float
) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues by ascending size, and the error of each over its size."""
    # The slow modes of a stiff system survive rounding if its fast equations come first.
    order = np.argsort(-np.abs(matrices).max(axis=2), axis=1)
    ordered = np.arange(len(order))[:, None, None], order[:, :, None], order[:, None]
    matrices, errors = np.nan_to_num(matrices[ordered]), np.nan_to_num(errors[ordered])
    values, right = (part.astype(complex) for part in np.linalg.eig(matrices))
    missed = errors @ np.abs(right) + np.abs(matrices @ right - right * values[:, None])
    doubts, sizes = np.einsum("nij,nji->ni", np.abs(invert_rows(right)), missed), np.abs(values)
    # That estimate is infinite for a repeated eigenvalue, which rounding moves no further than this.
    doubts = np.fmin(doubts, Tolerances(eps).half_precision * sizes.max(axis=1, keepdims=True))
    order = np.argsort(sizes, axis=1)
    relative = np.where(doubts > 0, doubts / sizes, 0)
    return np.take_along_axis(values, order, 1), np.take_along_axis(relative, order, 1)


@np.errstate(all="ignore")
def spectra(
    jacobians: np.ndarray, eps: float, errors: np.ndarray | float = 0, nullity: PerRow | int = 0
) -> Spectra:
    """Those of Jacobians whose entries have these further `errors`, and which have so many null directions."""
    errors = np.nan_to_num(errors + _ROUNDINGS * eps * np.abs(jacobians))
    values, doubts = _with_doubts(jacobians, errors, eps)
    nulls = np.broadcast_to(np.reshape(nullity, (-1, 1)), (len(values), 1))
    # The small eigenvalues that rounding has swamped are the great ones of the inverse.
    if (rows := (doubts > Tolerances(eps).coarse).any(axis=1) & (nulls[:, 0] == 0)).any():
        inverse = np.nan_to_num(invert_rows(jacobians[rows]))
        others, theirs = _with_doubts(
            inverse, np.abs(inverse) @ errors[rows] @ np.abs(inverse), eps
        )
        others, theirs = 1 / others[:, ::-1].conj(), theirs[:, ::-1]
        is_better = np.logical_and.accumulate((theirs < doubts[rows]) & np.isfinite(others), axis=1)
        values[rows] = np.where(is_better, others, values[rows])
        doubts[rows] = np.where(is_better, theirs, doubts[rows])
    is_turning = (values.imag != 0) & (nulls == 0) & (doubts < 1)
    doubts = np.where(is_turning, np.fmin(doubts, Tolerances(eps).coarse), doubts)
    is_level = (np.arange(values.shape[1]) < nulls) | ~(
        np.abs(values.real) > doubts * np.abs(values)
    )
    order = np.argsort(values, axis=1)
    signs = np.where(is_level, 0, np.sign(values.real)).astype(int)
    return Spectra(*(np.take_along_axis(part, order, 1) for part in (values, signs)))
