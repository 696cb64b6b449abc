"""What a result of `infer` holds beside its points."""

from typing import NamedTuple

import numpy as np


class Candidates(NamedTuple):
    """Every place that may hold a point, the likeliest first."""

    x: np.ndarray
    """(m, d)."""
    kind: np.ndarray
    index: np.ndarray  # type: ignore[assignment]
    probability: np.ndarray
    """That the function has a point of this index in `cell`."""
    cell: np.ndarray
    """(m, 2, d): a lower and an upper corner."""
    listed: np.ndarray
    """Whether it is one of the result's points."""


class Curve(NamedTuple):
    """The posterior of a function of one variable. In more dimensions its arrays are empty."""

    x: np.ndarray
    value: np.ndarray
    value_deviation: np.ndarray
    slope: np.ndarray
    slope_deviation: np.ndarray


class Fit(NamedTuple):
    """The data, the GP that was fitted to them, and the candidates that it gave."""

    x: np.ndarray
    y: np.ndarray
    """Evenly spaced rows of the data, at most 5,000."""
    y_name: str
    candidates: Candidates
    curve: Curve
    noise: float
    """The standard deviation of a typical value."""
    length_scales: np.ndarray
    """(chains, draws, d): the TMCMC draws, in the units of x."""
    r_hat: float
    effective_size: float
    """The worst of each over the hyperparameters."""

    @classmethod
    def blank(cls) -> "Fit":
        """A fit with the structure of all others, and no content."""
        none = np.empty(0)
        return cls(none, none, "", Candidates(*[none] * 6), Curve(*[none] * 5), 0.0, none, 0.0, 0.0)
