"""Split R-hat and effective sample size, for draws of shape (chains, draws, d)."""

import numpy as np

from gdp_jax.shapes import Numbers


def _halves(draws: Numbers) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The chains cut in two, their mean variance, and the pooled variance."""
    draws = np.asarray(draws, float)
    if draws.ndim != 3 or draws.shape[1] < 4:
        raise ValueError(f"expected (chains, draws, d) with at least 4 draws, got {draws.shape}")
    half = draws.shape[1] // 2
    halves = np.concatenate([draws[:, :half], draws[:, -half:]])
    within = halves.var(axis=1, ddof=1).mean(axis=0)
    return halves, within, within * (half - 1) / half + halves.mean(axis=1).var(axis=0, ddof=1)


@np.errstate(divide="ignore", invalid="ignore")
def r_hat(draws: Numbers) -> np.ndarray:
    """For each coordinate of `draws` (chains, draws, d), near 1 if the chains agree, and above if they do not."""
    _, within, pooled = _halves(draws)
    return np.sqrt(pooled / within)


@np.errstate(divide="ignore", invalid="ignore")
def effective_sample_size(draws: Numbers) -> np.ndarray:
    """For each coordinate of `draws` (chains, draws, d), the number of independent draws that would give as good a mean.

    Autocorrelations are summed by Geyer's initial monotone sequence.
    """
    halves, within, pooled = _halves(draws)
    chains, length, dimension = halves.shape
    spectrum = np.fft.rfft(halves - halves.mean(axis=1, keepdims=True), 2 * length, axis=1)
    covariance = np.fft.irfft(np.abs(spectrum) ** 2, axis=1)[:, :length].mean(axis=0) / (length - 1)
    correlation = 1 - (within - covariance) / pooled
    pairs = correlation[: length // 2 * 2].reshape(-1, 2, dimension).sum(axis=1)
    time = 2 * np.minimum.accumulate(np.maximum(pairs, 0), axis=0).sum(axis=0) - 1
    return chains * length / np.maximum(time, 1 / np.log10(chains * length))
