"""The stability of equilibria of dx/dt = F, from the eigenvalues of the Jacobian.

References: Strogatz, Nonlinear Dynamics and Chaos (2015), chapter 6; Golub and Van Loan, Matrix Computations
(2013), section 7.2, for the sensitivity of an eigenvalue.
"""

from typing import NamedTuple

import numpy as np

from gdp_jax.numerics import invert_rows
from gdp_jax.shapes import PerRow
from gdp_jax.tolerances import Tolerances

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

    def kinds(self) -> np.ndarray:
        """The name of each regular equilibrium. A growing mode outweighs any that only turns."""
        grows, decays = (self.signs > 0).any(axis=1), self.signs < 0
        cases = [grows & decays.any(axis=1), grows, decays.all(axis=1)]
        return np.select(cases, ["saddle", "unstable", "stable"], "centre")


@np.errstate(all="ignore")
def spectra(
    jacobians: np.ndarray, eps: float, errors: np.ndarray | float = 0, nullity: PerRow | int = 0
) -> Spectra:
    """Those of Jacobians whose entries have these further `errors`, and which have so many null directions."""
    errors = np.nan_to_num(errors + _ROUNDINGS * eps * np.abs(jacobians))
    # The slow modes of a stiff system survive rounding if its fast equations come first.
    order = np.argsort(-np.abs(jacobians).max(axis=2), axis=1)
    ordered = np.arange(len(order))[:, None, None], order[:, :, None], order[:, None]
    jacobians, errors = np.nan_to_num(jacobians[ordered]), errors[ordered]
    values, right = (part.astype(complex) for part in np.linalg.eig(jacobians))
    missed = errors @ np.abs(right) + np.abs(jacobians @ right - right * values[:, None])
    doubt = np.einsum("nij,nji->ni", np.abs(invert_rows(right)), missed)
    # A real eigenvalue is zero only if the root is degenerate, which was decided with more care.
    nulls = np.reshape(nullity, (-1, 1))
    is_null = np.argsort(np.argsort(np.abs(values), axis=1), axis=1) < nulls
    most = np.where(nulls > 0, np.inf, Tolerances(eps).coarse * np.abs(values.imag))
    is_level = is_null | (np.abs(values.real) <= np.fmin(doubt, most))
    order = np.argsort(values, axis=1)
    signs = np.where(is_level, 0, np.sign(values.real)).astype(int)
    return Spectra(*(np.take_along_axis(part, order, 1) for part in (values, signs)))
