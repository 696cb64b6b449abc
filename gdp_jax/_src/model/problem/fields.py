"""The engine solves one kind of problem: the zeros of a vector field in a box.

The field is the gradient of a function, or the equations of a system. Elsewhere both are called the
gradient, and their derivative the Hessian. All that differs between the two is here. Host matrices
lie in the last two axes.
"""

import dataclasses
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gdp_jax._src.base import matrices
from gdp_jax._src.base.numerics import A


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Gradient:
    """The gradient of a function. A point's index is Morse's."""

    is_symmetric: ClassVar[bool] = True
    """Whether its derivative is."""
    order: ClassVar[int] = 1
    """The derivatives of the user's function that it takes."""
    continuum: ClassVar[str] = (
        "Some stationary points are not isolated: f is flat along a curve or a surface, and a few "
        "representatives count as degenerate. If that is a symmetry, declare it, or fix a parameter with equal bounds."
    )

    def tidied(self, hessian: A) -> A:
        """One Hessian, without any asymmetry that is only rounding."""
        return matrices.symmetrised(hessian)

    def axes(self, hessians: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Columns L, numbers s and columns R for which Lᵀ M R = diag(s). The negative ones of s give the index."""
        scale = matrices.equilibrate_rows(hessians)[..., None]
        sizes, vectors = np.linalg.eigh(np.nan_to_num(scale * hessians * scale.mT))
        return scale * vectors, sizes, scale * vectors

    def index(self, curvatures: np.ndarray, is_soft: np.ndarray) -> np.ndarray:
        """That of each row of such numbers, if the signs of some are in doubt."""
        return ((curvatures < 0) & ~is_soft).sum(axis=1)

    def spectrum(self, hessians: np.ndarray) -> np.ndarray:
        """The eigenvalues. Rows may differ greatly in size, and LAPACK wants the largest first."""
        order = np.argsort(-np.abs(np.diagonal(hessians, axis1=1, axis2=2)), axis=1)
        rows = np.arange(len(hessians))[:, None, None]
        return np.linalg.eigvalsh(hessians[rows, order[:, :, None], order[:, None, :]])

    def modes(self, hessians: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Numbers whose sizes rank the directions from soft to stiff, and those directions as columns."""
        return np.linalg.eigh(hessians)

    def steepness(self, hessians: np.ndarray) -> np.ndarray:
        """How fast it changes along each coordinate."""
        return np.abs(np.diagonal(hessians, axis1=-2, axis2=-1))

    def warped(
        self, gradients: np.ndarray, hessians: np.ndarray, rate: np.ndarray, bend: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Both by new coordinates, along each of which x has these first and second derivatives."""
        own = (bend * gradients)[:, None] * np.eye(rate.shape[1])
        return rate * gradients, rate[:, :, None] * hessians * rate[:, None] + own

    def inverse(self, hessian: Array, scale: Array) -> tuple[Array, Array]:
        """That of one Hessian whose rows are divided by `scale`, and pivots that have its determinant."""
        root = jnp.sqrt(scale)
        inverse, pivots = matrices.invert_symmetric(hessian / root / root[:, None])
        return inverse * root / root[:, None], pivots

    def to_check(
        self, values: np.ndarray, gradients: np.ndarray, hessians: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """At some places: a number that the user's function gives, its gradient by JAX, and whether a higher derivative is NaN."""
        if hessians is None:
            return values, gradients, np.zeros(len(values), bool)
        return values, gradients, np.isnan(hessians).any(axis=(1, 2))

    def mismatch(self, place: str, claimed: float, seen: float) -> str:
        """The sentence for a slope of that number which its values contradict."""
        return (
            f"The gradient disagrees with f's own values: along a line through {place} "
            f"it gives a slope of {claimed:.3g}, and they give {seen:.3g}. The points are where "
            "that gradient is zero, and need not be f's: check any custom derivative, jac or stop_gradient."
        )


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Equations(Gradient):
    """A square system. Singular vectors stand for eigenvectors, and the index is 1 where the determinant is negative."""

    is_symmetric, order = False, 0
    continuum = (
        "Some roots are not isolated: they fill a curve or a surface, and a few representatives count as "
        "degenerate. If a total is conserved, give it as constraint=."
    )

    def tidied(self, hessian: A) -> A:
        return hessian

    def axes(self, hessians: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The singular values of the balanced matrix, of which the last has the sign of the determinant."""
        rows, columns = (
            np.moveaxis(scale, 0, -1)[..., None]
            for scale in matrices.balance(np.moveaxis(hessians, (-2, -1), (0, 1)))
        )
        left, sizes, right = np.linalg.svd(rows * hessians * columns.mT)
        sign = np.sign(np.linalg.det(left @ right))
        sizes[..., -1] *= sign
        left[..., -1] *= sign[..., None]
        return rows * left, sizes, columns * right.mT

    def index(self, curvatures: np.ndarray, is_soft: np.ndarray) -> np.ndarray:
        """A singular Jacobian has no sign."""
        return super().index(curvatures, is_soft) * ~is_soft.any(axis=1)

    def spectrum(self, hessians: np.ndarray) -> np.ndarray:
        return np.linalg.svdvals(hessians)

    def modes(self, hessians: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.linalg.eigh(hessians.mT @ hessians)

    def steepness(self, hessians: np.ndarray) -> np.ndarray:
        return np.abs(hessians).max(axis=-2)

    def warped(
        self, gradients: np.ndarray, hessians: np.ndarray, rate: np.ndarray, bend: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        return gradients, hessians * rate[:, None]

    def inverse(self, hessian: Array, scale: Array) -> tuple[Array, Array]:
        return matrices.invert_square(hessian / scale[:, None])

    def to_check(
        self, values: np.ndarray, gradients: np.ndarray, hessians: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A mixture of the equations."""
        assert hessians is not None
        mixture = 2 + np.cos(np.arange(gradients.shape[1]))
        return gradients @ mixture, mixture @ hessians, np.zeros(len(values), bool)

    def mismatch(self, place: str, claimed: float, seen: float) -> str:
        return (
            f"The Jacobian disagrees with F's own values near {place}, so roots may be "
            "missed and their stability may be wrong: check any custom derivative, jac or stop_gradient."
        )


Field = Gradient | Equations
GRADIENT, EQUATIONS = Gradient(), Equations()
