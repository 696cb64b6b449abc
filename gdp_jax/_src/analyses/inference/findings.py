"""What either model of `infer` hands to the report. All of it is in the GP's units."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from gdp_jax._src.analyses.inference.chains import HyperparameterChains
from gdp_jax._src.analyses.inference.roots import DrawnRoots
from gdp_jax._src.analyses.inference.summary import Summary
from gdp_jax._src.bayes.multiscale.regression import Rows

DRAWS = 256


class Curves(NamedTuple):
    """Functions of one variable that were drawn from a posterior, on a grid that shows all their turns."""

    x: np.ndarray
    values: np.ndarray
    """(grid, draws)."""
    slopes: np.ndarray
    mean: np.ndarray
    """(3, grid): the posterior mean and its first two derivatives."""


class Estimate(NamedTuple):
    """A fitted model."""

    mean: Callable[[np.ndarray], np.ndarray]
    """At rows of x."""
    deviations: np.ndarray
    """Each row's noise."""
    is_outlier: np.ndarray
    """Whether each row was set aside."""
    residuals: np.ndarray
    """Of each row, made independent and standard normal by the model of the noise."""
    rows: Rows | None
    """In one dimension, the data with that model."""
    chains: HyperparameterChains
    length_scales: np.ndarray
    """(chains, draws, d). Of several in one coordinate, the shortest."""
    effective_size: float
    """Of the importance weights."""
    notes: list[str]
    troubles: list[str]
    """Sentences for the message. Any of the second sort means that the result is not complete."""


class Findings(NamedTuple):
    """The candidates of a fitted model."""

    estimate: Estimate
    found: Summary
    drawn: DrawnRoots
    value_errors: np.ndarray
    """The standard deviation of the function's value at each candidate."""
    curves: Curves | None
    """In one dimension."""
    bumps: Sequence[np.ndarray] = ()
    """In two, the places where the residuals had a narrow bump."""
