"""The posterior of the number of points."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from scipy import stats

_BASE_SUPPORT = 40
_LARGEST_SUPPORT, _NEGLECTED = 2_000, 1e-9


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
    def beyond(cls, known: int, unseen: float, evidence: float) -> "NumberPosterior":
        """`known` points, and a negative binomial number more whose mean is `unseen`.

        `evidence` is its shape: the number of observations behind that mean. Each entry of a long
        support stands for the numbers up to the next.

        >>> NumberPosterior.beyond(15, 0.25, 1).probability[:2].round(2).tolist()
        [0.8, 0.16]
        """
        if not unseen:
            return cls(np.array([known]), np.ones(1), np.zeros(1))
        law = evidence, evidence / (evidence + unseen)
        last = int(stats.nbinom.isf(_NEGLECTED, *law))
        more = np.arange(0, last + 1, 1 + last // _LARGEST_SUPPORT)
        share = -np.diff(stats.nbinom.sf(more - 1, *law), append=0)
        return cls(known + more, share, share * (1 - share) / (evidence + 1))

    @classmethod
    def from_draws(cls, counts: np.ndarray) -> "NumberPosterior":
        """The distribution of the number of points over posterior draws of f."""
        support, times = np.unique(counts, return_counts=True)
        share = times / times.sum()
        return cls(support, share, share * (1 - share) / times.sum())
