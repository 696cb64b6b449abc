"""R-hat and the effective sample size, from the ranks of split chains of shape (chains, draws, d).

Reference: Vehtari, Gelman, Simpson, Carpenter and Bürkner, Bayesian Analysis 16, 667 (2021).
"""

import numpy as np
from scipy import special, stats

from gdp_jax._src.base.shapes import Numbers


def _halves(draws: Numbers) -> np.ndarray:
    draws = np.asarray(draws, float)
    if draws.ndim != 3 or draws.shape[1] < 4:
        raise ValueError(f"expected (chains, draws, d) with at least 4 draws, got {draws.shape}")
    half = draws.shape[1] // 2
    return np.concatenate([draws[:, :half], draws[:, -half:]])


def _ranked(chains: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The normal scores of the draws' ranks, their mean variance within a chain, and their pooled variance."""
    count, length, _ = chains.shape
    ranks = stats.rankdata(chains.reshape(count * length, -1), axis=0).reshape(chains.shape)
    scores = special.ndtri((ranks - 3 / 8) / (count * length + 1 / 4))
    within = scores.var(axis=1, ddof=1).mean(axis=0)
    return scores, within, within * (length - 1) / length + scores.mean(axis=1).var(axis=0, ddof=1)


@np.errstate(divide="ignore", invalid="ignore")
def r_hat(draws: Numbers) -> np.ndarray:
    """For each coordinate of `draws` (chains, draws, d), near 1 if the chains agree in place and in spread.

    It is the larger of the ranked and the folded split R-hat, as in ArviZ. It is NaN if all the draws are the same.
    """
    halves = _halves(draws)
    folded = np.abs(halves - np.median(halves, axis=(0, 1)))
    bulk, tail = (pooled / within for _, within, pooled in map(_ranked, (halves, folded)))
    return np.sqrt(np.where(tail > bulk, tail, bulk))


def _correlation_time(correlations: np.ndarray) -> float:
    """The sum over all lags, by Geyer's initial monotone sequence."""
    count = max((len(correlations) - 1) // 2, 1)
    pairs = correlations[: 2 * count].reshape(-1, 2).sum(axis=1)
    end = np.append(pairs[:-1] > 0, False).argmin()
    # The next even lag counts once, which helps where chains alternate.
    last = correlations[2 * end] if pairs[end] >= 0 else max(correlations[2 * end], 0)
    return 2 * np.minimum.accumulate(pairs[:end]).sum() - 1 + last


@np.errstate(divide="ignore", invalid="ignore")
def effective_sample_size(draws: Numbers) -> np.ndarray:
    """For each coordinate of `draws` (chains, draws, d), the number of independent draws that would place it as well.

    It is the bulk effective sample size, as in ArviZ, except that it is NaN if all the draws are the same.
    """
    scores, within, pooled = _ranked(_halves(draws))
    chains, length, _ = scores.shape
    spectrum = np.fft.rfft(scores - scores.mean(axis=1, keepdims=True), 2 * length, axis=1)
    covariance = np.fft.irfft(np.abs(spectrum) ** 2, axis=1)[:, :length].mean(axis=0) / length
    correlations = 1 - (within - covariance) / pooled
    correlations[0] = 1
    time = np.where(pooled > 0, [_correlation_time(each) for each in correlations.T], np.nan)
    return chains * length / np.maximum(time, 1 / np.log10(chains * length))
