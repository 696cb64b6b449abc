"""The quadratic model of f at each of some points, and the description of a point that it gives."""

import numpy as np

from gdp_jax._src.base.numerics import NEVER_ZERO
from gdp_jax._src.model.problem.evaluator import Derivatives
from gdp_jax._src.points.solvers.newton import FLOOR
from gdp_jax._src.points.survey.survey import Survey
from gdp_jax._src.points.verification import tangents
from gdp_jax._src.points.verification.points import Points
from gdp_jax._src.points.verification.probes import LocalScaling, largest

MARGIN = 8
"""A gradient that stands this many times above its measured noise is not zero."""
_DOUBLE_ROUNDINGS = 100
"""float64 can spare this many rounding units on every radius. float32 cannot."""


class Models:
    """The model at each point of a scaling, in its units. Coordinates that a bound holds are masked."""

    def __init__(self, scaling: LocalScaling, derivatives: Derivatives, survey: Survey) -> None:
        problem, x = scaling.problem, scaling.x
        inward, eps, d = problem.holding(x), problem.eps, problem.dimension
        self.scaling, self.survey, self.eps = scaling, survey, eps
        self.value, self.full_gradient, hessian = (
            derivatives.value,
            derivatives.gradient,
            derivatives.hessian,
        )
        gradient, self.full_hessian = self.full_gradient, np.where(np.isfinite(hessian), hessian, 0)
        self.rounding = np.einsum(
            "nij,nj->ni", np.abs(self.full_hessian), scaling.grain + FLOOR * eps
        )
        pressing = np.where(inward != 0, inward * gradient, 0)
        self.free = free = ~(pressing > MARGIN * self.rounding)
        self.pairs = free[:, :, None] & free[:, None, :]
        finite = np.isfinite(np.where(self.pairs, hessian + gradient[:, None], 0)).all((1, 2))
        self.sound = np.isfinite(self.value) & finite
        self.gradient = np.where(free & self.sound[:, None], gradient, 0)
        self.hessian = self.full_hessian * self.pairs
        self.is_projected = tangents.directions(derivatives) < d
        self.stiffened = tangents.stiffened(derivatives) * self.pairs
        """The Hessian, but with a curvature in the directions that a surface closes."""

        held = np.eye(d) * ~free[:, None]
        left, self.curvatures, axes = problem.field.axes(self.stiffened + held)
        self.axes, self.size = free[:, :, None] * axes, np.abs(self.curvatures)
        self.left = free[:, :, None] * left
        """The combinations of the gradient's components that each axis changes alone."""
        self.span = np.abs(self.axes).max(axis=1)
        self.units = self.axes / (self.span + NEVER_ZERO)[:, None]
        self.left_units = self.left / (np.abs(self.left).max(axis=1) + NEVER_ZERO)[:, None]
        self.slopes = np.abs(np.einsum("ni,nij->nj", self.gradient, self.left))
        self.newton_length = largest(self.slopes * self.span / self.size, 1)

    def points(self, radius: np.ndarray, soft: np.ndarray) -> Points:
        """The description of each candidate as a point, in units of the box."""
        width, zoom, once = self.scaling.width, self.scaling.zoom, np.ones(len(radius), int)
        stiffness = np.where(soft, np.inf, self.curvatures)
        inverse = (self.axes / stiffness[:, None]) @ self.left.mT
        spread = zoom * np.linalg.norm(inverse * (self.survey.scale * zoom)[:, None], axis=2)
        hessian = np.nan_to_num(self.full_hessian / width[:, None] / width[:, :, None])
        if self.scaling.problem.space.on_manifold:
            eigenvalues, grad_norm = tangents.curvatures(self.scaling.problem, self.scaling.x)
        else:
            eigenvalues = self.scaling.problem.field.spectrum(hessian)
            grad_norm = np.hypot.reduce(self.full_gradient / width, axis=1, initial=0)
        return Points(
            x=self.scaling.x,
            value=self.value,
            grad_norm=grad_norm,
            eigenvalues=eigenvalues,
            index=self.scaling.problem.field.index(self.curvatures, soft),
            nullity=soft.sum(axis=1),
            radius=zoom
            * (2 * radius + _DOUBLE_ROUNDINGS * self.eps * self.scaling.problem.is_double),
            spread=np.where(soft.any(axis=1, keepdims=True), np.inf, spread),
            isolated=once == 1,
            hits=once,
            jumps=0 * once,
        )
