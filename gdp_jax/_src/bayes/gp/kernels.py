"""Stationary correlation functions of one offset r = (x - y) / length_scales.

Derivatives are in closed form, because autodiff of a Matérn kernel fails at r = 0.
"""

import abc
import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import stats

from gdp_jax._src.base.checks import check_type


@dataclasses.dataclass(frozen=True)
class Kernel(abc.ABC):
    """A correlation function c(r), with c(0) = 1. The fields of a subclass may be traced, and so be learnt."""

    separable: ClassVar[bool] = True
    """Whether c is a product or a sum of functions of one coordinate."""
    aligned: ClassVar[bool] = False
    """Whether the Hessian of c at 0 is diagonal, which makes the density cheaper."""

    @abc.abstractmethod
    def blocks(self, offset: Array) -> tuple[Array, Array, Array]:
        """c, its gradient, and minus its Hessian, at one offset."""

    @abc.abstractmethod
    def frequencies(self, uniform: np.ndarray) -> np.ndarray:
        """Map points (m, d + 1) of the unit cube to draws (m, d) from the spectral density."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Parted:
    """A kernel or a model as a pytree. Its arrays can be traced, and all else that it holds is static."""

    arrays: dict[str, Any]
    kind: type = dataclasses.field(metadata={"static": True})
    others: tuple[tuple[str, Any], ...] = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, item: Any) -> "Parted":
        """The parts of one."""
        held = {f.name: getattr(item, f.name) for f in dataclasses.fields(item)} | vars(item)
        arrays = {
            name: cls.of(value) if isinstance(value, Kernel) else value
            for name, value in held.items()
            if isinstance(value, Kernel | Array | np.ndarray)
        }
        return cls(arrays, type(item), tuple(p for p in held.items() if p[0] not in arrays))

    def whole(self) -> Any:
        """The kernel or the model again."""
        item: Any = object.__new__(self.kind)
        for name, value in (*self.others, *self.arrays.items()):
            object.__setattr__(item, name, value.whole() if isinstance(value, Parted) else value)
        return item


def _radial(offset: Array, value: Array, first: Array, second: Array) -> tuple[Array, Array, Array]:
    curvature = first * jnp.eye(len(offset)) - second * jnp.outer(offset, offset)
    return value, -first * offset, curvature


@dataclasses.dataclass(frozen=True)
class SquaredExponential(Kernel):
    """exp(-|r|² / 2). The paper's Λ holds the squares of the length scales."""

    aligned: ClassVar[bool] = True

    def blocks(self, offset: Array) -> tuple[Array, Array, Array]:
        value = jnp.exp(-0.5 * jnp.sum(offset**2))
        return _radial(offset, value, value, value)

    def frequencies(self, uniform: np.ndarray) -> np.ndarray:
        return stats.norm.ppf(uniform[:, :-1])


@dataclasses.dataclass(frozen=True)
class Matern52(Kernel):
    """(1 + s + s² / 3) exp(-s) with s = √5 |r|: sample paths with two derivatives."""

    separable: ClassVar[bool] = False
    aligned: ClassVar[bool] = True

    def blocks(self, offset: Array) -> tuple[Array, Array, Array]:
        square = 5 * jnp.sum(offset**2)
        s = jnp.where(square > 0, jnp.sqrt(jnp.where(square > 0, square, 1)), 0)
        decay = jnp.exp(-s)
        return _radial(
            offset, (1 + s + square / 3) * decay, 5 / 3 * (1 + s) * decay, 25 / 3 * decay
        )

    def frequencies(self, uniform: np.ndarray) -> np.ndarray:
        return stats.norm.ppf(uniform[:, :-1]) / np.sqrt(stats.chi2.ppf(uniform[:, -1:], 5) / 5)


@dataclasses.dataclass(frozen=True)
class Additive(Kernel):
    """The mean of `base` over the coordinates, for sums of functions of one variable."""

    base: Kernel = SquaredExponential()
    aligned: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_type("base", self.base, Kernel)

    def blocks(self, offset: Array) -> tuple[Array, Array, Array]:
        value, slope, curvature = jax.vmap(self.base.blocks)(offset[:, None])
        return value.mean(), slope[:, 0] / len(offset), jnp.diag(curvature[:, 0, 0]) / len(offset)

    def frequencies(self, uniform: np.ndarray) -> np.ndarray:
        count, dimension = uniform.shape[0], uniform.shape[1] - 1
        axes = np.eye(dimension)[np.arange(count) * dimension // count]
        return axes * self.base.frequencies(uniform[:, [0, -1]])
