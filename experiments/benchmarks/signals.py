"""`infer` on signals: lines on baselines, curves without peaks, and real data.

python -m experiments.benchmarks.signals lines --sets 200
python -m experiments.benchmarks.signals featureless --sets 200
python -m experiments.benchmarks.signals growth
"""

import itertools
import resource
from typing import NamedTuple

import numpy as np
from scipy import signal, special

import gdp_jax as gdp
from experiments.measure import arguments, row, timed

SHAPES = {
    "Gaussian": lambda u: np.exp(-(u**2) / 2),
    "Lorentzian": lambda u: 1 / (1 + u**2 / (2 * np.log(2))),
}
BASELINES = {
    "sloping": lambda t: t,
    "curved": lambda t: np.exp(-3 * t),
    "humped": lambda t: np.exp(-(((t - 0.55) / 0.18) ** 2) / 2),
}
MONOTONE = {
    "flat": lambda t: 0 * t,
    "sloping": lambda t: t,
    "saturating": lambda t: 1 - np.exp(-8 * t),
    "sigmoid": lambda t: special.expit(40 * (t - 0.4)),
    "step": lambda t: 1.0 * (t > 0.6),
}
NOISES = {
    "equal": lambda t: 1 + 0 * t,
    "rising": lambda t: 0.3 + 2.7 * t,
    "jumping": lambda t: np.where(t < 0.45, 0.5, 2.0),
}


class Spectrum(NamedTuple):
    """Noise of standard deviation 1 at x = 0, 1, 2, ..., on a curve whose maxima are known."""

    y: np.ndarray
    peaks: np.ndarray
    widths: np.ndarray
    """A listed point within this of a peak has found it."""
    strengths: np.ndarray
    """A line's height over its standard error under a matched filter. NaN for the baseline's maxima."""


def spectrum(seed, shape, baseline):
    """One to eight lines of strength 4 to 60, and of width 1.5 rows to 1% of all the rows."""
    random = np.random.default_rng(
        [seed, list(SHAPES).index(shape), list(BASELINES).index(baseline)]
    )
    n, count = int(300 * (10_000 / 300) ** random.random()), random.integers(1, 9)
    centres = n * (
        0.05 + 0.9 * (random.permutation(12)[:count] + random.uniform(0.3, 0.7, count)) / 12
    )
    widths, strengths = 1.5 * (n / 150) ** random.random(count), 4 * 15 ** random.random(count)
    x = np.arange(0, n - 0.99, 0.02)
    lines = SHAPES[shape]((x - centres[:, None]) / widths[:, None])
    size = random.uniform(3, 30) * (1 if baseline == "humped" else random.choice([-1, 1]))
    f = strengths / np.linalg.norm(lines[:, ::50], axis=1) @ lines + size * BASELINES[baseline](
        x / n
    )
    peaks = x[signal.find_peaks(f)[0]]
    nearest = np.abs(peaks[:, None] - centres).argmin(axis=1)
    is_line = np.abs(peaks - centres[nearest]) < widths[nearest]
    reach = np.where(is_line, np.maximum(1.5 * widths[nearest], 2), 0.08 * n)
    return Spectrum(
        f[::50] + random.normal(size=n), peaks, reach, np.where(is_line, strengths[nearest], np.nan)
    )


def matches(found, truth):
    """For each true peak, the number of the nearest listed point that has found it, or -1."""
    chosen = np.full(len(truth.peaks), -1)
    for peak in np.argsort(truth.widths):
        gaps = np.where(
            np.isin(np.arange(len(found)), chosen), np.inf, np.abs(found - truth.peaks[peak])
        )
        if gaps.min(initial=np.inf) < truth.widths[peak]:
            chosen[peak] = gaps.argmin()
    return chosen


def errors(found, truths):
    """Peaks missed, points that are false, and each line's error of place in rows (NaN if missed)."""
    missed = false = 0
    gaps = []
    for own, truth in zip(found, truths, strict=True):
        chosen = matches(own, truth)
        missed, false = missed + (chosen < 0).sum(), false + len(own) - (chosen >= 0).sum()
        gaps.append(
            np.abs(np.append(own, np.nan)[chosen] - truth.peaks)[np.isfinite(truth.strengths)]
        )
    return missed, false, np.concatenate(gaps)


def best_smoother(truths):
    """The errors of `find_peaks` after a cubic Savitzky–Golay filter, at the settings with the fewest."""
    runs = []
    for window in 7, 11, 15, 21, 31, 41, 61, 91:
        smooth = [signal.savgol_filter(truth.y, window, 3) for truth in truths]
        tops = [signal.find_peaks(curve, prominence=0) for curve in smooth]
        for least in np.geomspace(0.5, 6, 16):
            runs.append(
                errors([1.0 * x[about["prominences"] > least] for x, about in tops], truths)
            )
    return min(runs, key=lambda run: run[0] + run[1])


def lines(given):
    row("Lines", "Baseline", "Strong lines listed", "Wrongly `complete`", "90% regions hold", "Missed", "False", "The peer's missed", "The peer's false", "Error of place", "The peer's")  # fmt: skip
    for shape, baseline in itertools.product(SHAPES, BASELINES):
        truths = [
            spectrum(seed, shape, baseline) for seed in range(given.first, given.first + given.sets)
        ]
        results = [gdp.infer(np.arange(len(each.y)), each.y, kind="maximum") for each in truths]
        strong, held, wrong = [], [], 0
        for result, truth in zip(results, truths, strict=True):
            chosen, regions = matches(result.x, truth), result.credible_regions(0.9)
            strong += (chosen >= 0)[truth.strengths >= 10].tolist()
            wrong += result.complete and (truth.strengths[chosen < 0] >= 7).any()
            held += (
                ((regions.low <= truth.peaks) & (truth.peaks <= regions.high)).any(axis=1).tolist()
            )
        own, peer = errors([result.x for result in results], truths), best_smoother(truths)
        both = np.isfinite(own[2] + peer[2])
        row(
            shape,
            baseline,
            f"{np.mean(strong):.1%} of {len(strong)}",
            f"{wrong} of {sum(result.complete for result in results)}",
            f"{np.mean(held):.0%} of {len(held)}",
            *own[:2],
            *peer[:2],
            *(f"{run[2][both].mean():.2f}" for run in (own, peer)),
        )


def featureless(given):
    row("Curve", *(f"Noise {name}" for name in NOISES))
    for number, (name, curve) in enumerate(MONOTONE.items()):
        cells = []
        for level in NOISES.values():
            listed = 0
            for seed in range(given.first, given.first + given.sets):
                random = np.random.default_rng([seed, number])
                t = np.linspace(0, 1, int(300 * (10_000 / 300) ** random.random()))
                y = 30 ** random.random() * curve(t) + level(t) * random.normal(size=len(t))
                listed += len(gdp.infer(t, y)) > 0
            cells.append(f"{listed} of {given.sets}")
        row(name, *cells)


def growth(given):
    row("Signal", "Rows", "Maxima", "First call", "Warm", "Peak memory")
    for n in 1_000, 10_000, 100_000, 1_000_000:
        x, noise = np.arange(n), np.random.default_rng(0).normal(size=n)
        if given.only == "cycles":
            f = 5 * np.sin(2 * np.pi * x / 200)
        else:
            f = 10 * x / n + sum(
                5 * SHAPES["Gaussian"]((x / n - c) / 0.004) for c in (0.2, 0.5, 0.7)
            )
        (result, first), (_, warm) = (
            timed(gdp.infer, x, f + noise, kind="maximum") for _ in range(2)
        )
        memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        row(
            given.only or "lines",
            f"{n:,}",
            f"{len(result):,}",
            f"{first:.1f} s",
            f"{warm:.1f} s",
            f"{memory:.2f} GB",
        )


def main():
    given = arguments(__doc__, table=None, sets=50, first=0, only="")
    {table.__name__: table for table in (lines, featureless, growth)}[given.table](given)


if __name__ == "__main__":
    main()
