"""The posterior of the number of points."""

import dataclasses
from collections.abc import Sequence

import numpy as np

_BASE_SUPPORT = 40


@dataclasses.dataclass(frozen=True, eq=False)
class NumberPosterior:
    """The probability of each number of points in `support`, and the variance of that probability."""

    support: np.ndarray
    probability: np.ndarray
    variance: np.ndarray

    @property
    def mode(self) -> int:
        """The likeliest number."""
        return int(self.support[np.argmax(self.probability)])

    @classmethod
    def from_stages(cls, counts: Sequence[int]) -> "NumberPosterior":
        """The recursive Dirichlet process, given the number of distinct points at each stage.

        After k stages it is DP(Σ j⁻² G + Σ δ(yⱼ)) with G(m) = 2^-(m+1), so each probability is Beta.

        >>> NumberPosterior.from_stages([2, 3, 3, 3]).mode
        3
        """
        seen = np.asarray(counts, int)
        support = np.union1d(np.arange(_BASE_SUPPORT), seen)
        mass = np.sum(1.0 / np.arange(1, max(len(seen), 1) + 1) ** 2)
        total = mass + len(seen)
        mean = (mass * 0.5 ** (support + 1.0) + (support[:, None] == seen).sum(axis=1)) / total
        return cls(support, mean, mean * (1 - mean) / (total + 1))

    @classmethod
    def from_draws(cls, counts: np.ndarray) -> "NumberPosterior":
        """The distribution of the number of points over posterior draws of f."""
        support, times = np.unique(counts, return_counts=True)
        share = times / times.sum()
        return cls(support, share, share * (1 - share) / times.sum())
