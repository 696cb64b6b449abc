"""The paper's tolerance schedules and stopping rules."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from gdp_jax.problem.checks import check_choice, check_positive

_DIMENSIONS = (2, 5, 10, 50, 100)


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
        check_positive("scale", self.scale)
        check_positive("offset", self.offset)

    def __call__(self, stage: int) -> float:
        t = self.offset + stage
        return (
            self.scale / {"quadratic": t**2, "harmonic": t, "logarithmic": math.log(t)}[self.decay]
        )

    @classmethod
    def of_paper(cls, dimension: int) -> "Schedule":
        """The paper's choice, interpolated between the dimensions that it tried."""
        if dimension <= 2:
            return cls()
        scale = paper_setting(dimension, (0.2, 1.5, 7, 200, 850))
        return cls("logarithmic", scale, 10 if dimension <= 5 else 9)


def stopping_rule(passed: Sequence[int], best: Sequence[float], most: int = 100) -> str | None:
    """Why to stop, if at all, after at most `most` stages.

    `passed` holds each stage's nₖ, and `best` its least gradient norm so far.
    """
    if len(passed) >= 3 and not any(passed[-3:]):
        return "no sample met the tolerance in three stages running"
    if len(best) > 10 and best[-1] >= 0.99 * best[-11]:
        return "the best gradient norm fell by less than 1% in ten stages"
    if len(passed) >= most:
        return f"it reached the limit of {most} stages"
    return None
