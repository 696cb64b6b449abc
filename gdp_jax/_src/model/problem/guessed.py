"""A log density that comes with a box which the user did not choose, and may have to widen."""

import dataclasses
from collections.abc import Callable

import jax
import numpy as np

from gdp_jax._src.base.shapes import Function, Point, Scalar


@dataclasses.dataclass(frozen=True, eq=False)
class BoxedDensity:
    """A function of x, and the box that was guessed for it."""

    function: Function
    lower: Point
    upper: Point
    constrain: Callable[[Point], Point]
    """From places to the model's own terms."""

    def __call__(self, x: Point) -> Scalar:
        return self.function(x)

    @staticmethod
    def chose(f: Function, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """(2, coordinates): which of these flat bounds are guesses that came with f."""
        if not isinstance(f, BoxedDensity):
            return np.zeros((2, len(lower)), bool)
        own = [np.hstack([np.ravel(a) for a in jax.tree.leaves(end)]) for end in (f.lower, f.upper)]
        return np.array(own, lower.dtype) == [lower, upper]

    @staticmethod
    def advice(subject: str, name: str) -> str:
        """The sentence for a message."""
        return (
            f"{subject} rests on the box that was guessed from the priors, in {name}: widen lower and "
            "upper there, and search again."
        )
