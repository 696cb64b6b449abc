"""What independent, unbiased estimates of a count say of their mean."""

import numpy as np
from scipy import stats

_AIM = 0.08
_BIAS = 0.04
"""An allowance in the interval for stopping at a tolerance above zero."""
_WIDEST, _SKEWED = 0.7, 0.5


def _half_width(counts: np.ndarray) -> float:
    return float(stats.t.ppf(0.975, len(counts) - 1) * stats.sem(counts / counts.mean()))


def are_precise(counts: np.ndarray) -> bool:
    """Whether Student's 95% interval for the mean is narrow, or all of the counts are zero."""
    return not counts.any() or _half_width(counts) <= _AIM


def reach(counts: np.ndarray) -> float:
    """ln of the factor by which the 95% interval reaches to each side of the mean."""
    if len(counts) < 2 or not counts.any():
        return np.inf
    return float(np.hypot(_half_width(counts), _BIAS))


def scatter(counts: np.ndarray) -> float:
    """The standard deviation, as a share of the mean."""
    return float(np.std(counts / counts.mean())) if counts.any() else 0.0


def disagree(counts: np.ndarray) -> bool:
    """Whether the interval is too wide to use, or cannot be trusted.

    Positive estimates that scatter widely are skewed. Much of their mean then lies in rare large
    ones, and a sample that lacks those gives an interval that is both too low and too narrow.
    """
    return bool(counts.any() and (reach(counts) > _WIDEST or scatter(counts) > _SKEWED))
