"""The paper's tolerance schedules and stopping rules."""

import dataclasses
import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from gdp_jax._src.base.checks import check_choice, check_traced_positive
from gdp_jax._src.base.shapes import BoolScalar, IntScalar, Numbers

_DIMENSIONS = (2, 5, 10, 50, 100)
_STARVED, _STALLED, _LEAST_FALL = 3, 10, 0.99
"""The numbers in the paper's stopping rules."""


def paper_setting(dimension: int, values: tuple[float, ...]) -> float:
    """A setting that the paper gives for d = 2, 5, 10, 50 and 100, at any dimension."""
    return float(np.interp(dimension, _DIMENSIONS, values)) * max(1, dimension / _DIMENSIONS[-1])


@dataclasses.dataclass(frozen=True)
class Schedule:
    """The gradient tolerance ηₖ of stage k = 1, 2, …

    With t = `offset` + k, it is `scale` over t² (`"quadratic"`), t (`"harmonic"`) or ln t
    (`"logarithmic"`).

    >>> Schedule()(1)
    0.01
    """

    decay: str = "quadratic"
    scale: float = 1.0
    offset: float = 9

    def __post_init__(self) -> None:
        check_choice("decay", self.decay, ("quadratic", "harmonic", "logarithmic"))
        check_traced_positive("scale", self.scale)
        check_traced_positive("offset", self.offset)

    def __call__(self, stage: int) -> Numbers:
        t = self.offset + stage
        if self.decay == "logarithmic":
            return self.scale / (jnp.log(t) if isinstance(t, Array) else math.log(t))
        return self.scale / (t**2 if self.decay == "quadratic" else t)

    @classmethod
    def of_paper(cls, dimension: int) -> "Schedule":
        """The paper's choice, interpolated between the dimensions that it tried."""
        if dimension <= 2:
            return cls()
        scale = paper_setting(dimension, (0.2, 1.5, 7, 200, 850))
        return cls("logarithmic", scale, 10 if dimension <= 5 else 9)


def is_starved(passed: Array | np.ndarray, stages: IntScalar | int) -> BoolScalar:
    """Whether no sample passed in the last few of the first `stages`. Works on traced arrays too."""
    last = passed.take(stages - 1 - np.arange(_STARVED), mode="clip")
    return (stages >= _STARVED) & (last == 0).all()


def has_stalled(best: Array | np.ndarray, stages: IntScalar | int) -> BoolScalar:
    """Whether the least gradient norm has all but stopped falling, by the last of those stages."""
    now, before = best.take(stages - 1 - np.array([0, _STALLED]), mode="clip")
    return (stages > _STALLED) & (now >= _LEAST_FALL * before)


def stopping_rule(passed: Sequence[int], best: Sequence[float], most: int = 100) -> str | None:
    """Why to stop, if at all, after at most `most` stages.

    `passed` holds each stage's nₖ, and `best` its least gradient norm so far.
    """
    if len(passed) and is_starved(np.asarray(passed), len(passed)):
        return "no sample met the tolerance in three stages running"
    if len(best) and has_stalled(np.asarray(best), len(best)):
        return "the best gradient norm fell by less than 1% in ten stages"
    if len(passed) >= most:
        return f"it reached the limit of {most} stages"
    return None
