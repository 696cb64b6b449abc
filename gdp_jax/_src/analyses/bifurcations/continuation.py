"""Steps along a branch, by pseudo-arclength continuation in unit places.

Reference: Allgower and Georg, Introduction to Numerical Continuation Methods (2003), chapters 3, 6 and 8.
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize

from gdp_jax._src.analyses.bifurcations.family import Family

_CORRECTIONS = 8
_CONTRACTION = 0.25
"""Each of Newton's corrections must be this much shorter than the last, or it may be heading for another branch."""


class OnBranch(NamedTuple):
    """A root, and the way in which its branch runs."""

    unit: np.ndarray
    tangent: np.ndarray
    orientation: float
    """The sign of the determinant of the Jacobian with the tangent below it. It changes only at a crossing."""


def _scaled(family: Family, unit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """F and its Jacobian by unit places, with rows of one size."""
    field, jacobian = family.in_units(unit)
    sizes = np.abs(jacobian).max(axis=1)
    sizes = np.where(sizes > 0, sizes, 1)
    return field / sizes, jacobian / sizes[:, None]


def heading(family: Family, unit: np.ndarray, way: np.ndarray) -> OnBranch:
    """The branch at a root, in whichever of its two directions is nearer to `way`."""
    scaled = _scaled(family, unit)[1]
    tangent = np.linalg.svd(scaled)[2][-1]
    tangent *= -1 if tangent @ way < 0 else 1
    return OnBranch(unit, tangent, np.linalg.slogdet(np.vstack([scaled, tangent]))[0])


@np.errstate(all="ignore")
def corrected(
    family: Family, unit: np.ndarray, normal: np.ndarray, reach: float
) -> np.ndarray | None:
    """The root within `reach` of a place, in the plane through it with this normal; None if Newton's method fails."""
    last, tolerances = np.inf, family.tolerances
    rounding = tolerances.identical * np.abs(family.place(unit) / family.ruler.rates(unit)).max()
    for _ in range(_CORRECTIONS):
        field, scaled = _scaled(family, unit)
        try:
            step = np.linalg.solve(np.vstack([scaled, normal]), np.append(field, 0))
        except np.linalg.LinAlgError:
            return None
        length = float(np.linalg.norm(step))
        if not length <= min(reach, _CONTRACTION * last) + rounding:
            return unit if max(last, length) < tolerances.converged else None
        unit, last = (
            np.clip(unit - step, *family.walls)
            if _is_on_wall(family, unit - step)
            else unit - step,
            length,
        )
        if length <= tolerances.half_precision * reach + rounding:
            return unit
    return None


def _is_on_wall(family: Family, unit: np.ndarray) -> bool:
    """Whether rounding alone could have put a place outside the walls."""
    return bool(np.abs(np.clip(unit, *family.walls) - unit).max() < family.tolerances.identical)


def crossing_near(family: Family, unit: np.ndarray, reach: float) -> np.ndarray:
    """A crossing of two branches to full precision, by a system that is regular there; else the place as it is.

    The unknowns are the place, a left null vector of the Jacobian, and a multiple of it that is added to F.
    Reference: Moore, Numerical Functional Analysis and Optimization 2, 441 (1980).
    """
    d, ways = family.dimension, reach * np.eye(family.dimension + 1)
    sizes = np.abs([family.in_units(unit + way)[1] for way in ways]).max(axis=(0, 2))
    factors = 1 / np.where(sizes > 0, sizes, 1)

    def extended(unknowns: np.ndarray) -> np.ndarray:
        offset, null, excess = np.split(unknowns - 1, [d + 1, 2 * d + 1])
        field, jacobian = family.in_units(unit + reach * offset)
        slopes = (null * factors) @ jacobian
        return np.concatenate([field * factors / reach + excess * null, slopes, [null @ null - 1]])

    scaled = np.nan_to_num(family.in_units(unit)[1] * factors[:, None], posinf=0, neginf=0)
    start = np.concatenate([np.zeros(d + 1), np.linalg.svd(scaled)[0][:, -1], [0]])
    # The unknowns are kept near 1, as the solver's differences are relative to their sizes.
    found = optimize.root(extended, start + 1, tol=family.tolerances.agreement)
    offset = found.x[: d + 1] - 1
    is_better = np.abs(found.fun).max() < family.tolerances.distinct and np.abs(offset).max() < 1
    return unit + reach * offset if is_better else unit
