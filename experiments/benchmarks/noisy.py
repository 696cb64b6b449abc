"""`infer` and noisy `find_expensive`, on functions whose points are known.

python -m experiments.benchmarks.noisy prior --dimension 1    # calibration on draws from the prior
python -m experiments.benchmarks.noisy fixed                  # curves and surfaces, beside two smoothers
python -m experiments.benchmarks.noisy speed
python -m experiments.benchmarks.noisy simulator --sets 10
"""

import resource

import numpy as np
from scipy import interpolate, optimize, signal, special

import gdp_jax as gdp
from experiments.measure import arguments, row, timed
from experiments.problems.scalar import SMALL, muller_brown


def true_points(f, d):
    """The stationary points in the unit cube and their indices, from differences on a fine grid."""

    def slope(x):
        return np.array([(f(x + 1e-6 * e) - f(x - 1e-6 * e)) / 2e-6 for e in np.eye(d)])

    axes = np.linspace(0, 1, 2001 if d == 1 else 121)
    grid = np.stack(np.meshgrid(*[axes] * d, indexing="ij"), axis=-1)
    signs = np.sign(np.reshape(np.gradient(f(grid), axis=range(d)), (d, *grid.shape[:-1])))
    windows = np.lib.stride_tricks.sliding_window_view(signs, (2,) * d, tuple(range(1, d + 1)))
    turns = (np.ptp(windows.reshape(*windows.shape[: d + 1], -1), axis=-1) > 0).all(axis=0)
    points = []
    for start in axes[np.argwhere(turns)]:
        x = start + optimize.root(lambda s, x=start: slope(x + s - 1), np.ones(d)).x - 1
        is_root = np.abs(slope(x)).max() < 1e-5 and np.abs(x - start).max() < 0.05
        if (
            is_root
            and (np.abs(x - 0.5) < 0.5).all()
            and all(np.abs(x - p).max() > 1e-4 for p in points)
        ):
            points.append(x)
    indices = [
        (np.linalg.eigvalsh(np.reshape(optimize.approx_fprime(x, slope, 1e-4), (d, d))) < 0).sum()
        for x in points
    ]
    return np.reshape(points, (-1, d)), np.array(indices, int)


def holds(low, high, indices, truth):
    """For each box, whether a true point of its index is in it."""
    inside = ((truth[0] >= low[:, None]) & (truth[0] <= high[:, None])).all(axis=2)
    return (inside & (truth[1] == indices[:, None])).any(axis=1)


def covered(result, truth):
    regions = result.credible_regions(0.9)
    return holds(regions.low, regions.high, result.index, truth)


def prior_draw(random, d, whole):
    """A function and a noise from the priors: the part that 96 rows show well, nearly all, or all."""
    while True:
        scales, noise = (
            0.25 * np.exp(1.2 * random.normal(size=d)),
            0.2 * np.exp(2 * random.normal()),
        )
        is_shown = (scales >= 0.06 * d).all() and (scales <= 0.6).all() and 0.02 < noise < 0.6
        if (is_shown, scales.prod() > 0.015, True)[whole]:
            break
    waves, phases = random.normal(size=(400, d)) / scales, random.uniform(0, 2 * np.pi, 400)
    heights, trend = random.normal(size=400) / 200**0.5, random.normal(size=d)
    return lambda x: np.cos(x @ waves.T + phases) @ heights + x @ trend, noise


def prior(given):
    d, hits, chances, reals = given.dimension, [], [], []
    for seed in range(given.sets):
        random = np.random.default_rng([d, seed])
        f, noise = prior_draw(random, d, given.whole)
        x, truth = random.random((96, d)), true_points(f, d)
        result = gdp.infer(x, f(x) + noise * random.normal(size=len(x)), key=seed)
        candidates = result.fit.candidates
        hits += covered(result, truth).tolist()
        chances += candidates.probability.tolist()
        reals += holds(*np.moveaxis(candidates.cell, 1, 0), candidates.index, truth).tolist()
    bins, chances, reals = (
        np.minimum(np.array(chances) * 5, 4).astype(int),
        np.array(chances),
        np.array(reals),
    )
    row(
        "d",
        "Listed points",
        "90% regions hold",
        *(f"{i / 5:.1f} to {i / 5 + 0.2:.1f}" for i in range(5)),
    )
    cells = [
        f"{chances[b].mean():.2f}, {reals[b].mean():.2f} ({b.sum()})"
        for b in bins == np.arange(5)[:, None]
    ]
    row(d, len(hits), f"{np.mean(hits):.1%}", *cells)


def bump(x, centre, width):
    return np.exp(-np.sum((x - centre) ** 2, axis=-1) / (2 * width**2))


# Each has its function on the unit cube, its dimension, its noise and its numbers of rows.
FIXED = {
    "Damped sine": (lambda x: np.exp(-2 * x[..., 0]) * np.sin(15 * x[..., 0]), 1, 0.08, (50, 200, 1000)),
    "Unequal peaks": (lambda x: bump(x, 0.25, 0.03) + 0.8 * bump(x, 0.6, 0.15), 1, 0.08, (100, 300, 1000)),
    "Skewed pulse": (lambda x: 15 * x[..., 0] * np.exp(-6 * x[..., 0]), 1, 0.08, (50, 200, 1000)),
    "Double well": (lambda x: ((3 * x[..., 0] - 1.5) ** 2 - 1) ** 2, 1, 0.15, (50, 200, 1000)),
    "Chirp": (lambda x: np.sin(18 * x[..., 0] ** 2 + 0.5), 1, 0.2, (100, 300, 1000)),
    "Two lines": (lambda x: sum(1 / (1 + ((x[..., 0] - c) / 0.05) ** 2) for c in (0.4, 0.58)), 1, 0.06, (100, 300, 1000)),
    "Sigmoid": (lambda x: special.expit(20 * x[..., 0] - 10), 1, 0.1, (50, 200, 1000)),
    "Saturation": (lambda x: 1 - np.exp(-8 * x[..., 0]), 1, 0.05, (50, 200, 1000)),
    "Two hills": (lambda x: bump(x, [0.3, 0.35], 0.12) + bump(x, [0.68, 0.65], 0.2), 2, 0.05, (200, 1000)),
    "Egg box": (lambda x: np.sin(7 * x[..., 0] + 0.3) + np.cos(6 * x[..., 1] - 1), 2, 0.2, (100, 1000)),
}  # fmt: skip


def spline_bootstrap(x, y, random, fits=200):
    """The turns of a smoothing spline that 90% of residual-bootstrap fits share."""
    grid, spline = np.linspace(x[0], x[-1], 1000), interpolate.make_smoothing_spline(x, y)
    # The penalty that cross-validation chose, from the jumps of the third derivative, serves every refit.
    jumps = np.diff(spline((x[1:] + x[:-1]) / 2, 3))
    penalty = abs(jumps @ (y - spline(x))[1:-1] / (jumps @ jumps))

    def turns(curve):
        change = np.diff(np.sign(curve(grid, 1)))
        return grid[1:][change != 0], change[change != 0] < 0

    (places, kinds), shared = turns(spline), 0
    for _ in range(fits):
        new = spline(x) + random.choice(y - spline(x), len(x))
        others, its_kinds = turns(interpolate.make_smoothing_spline(x, new, lam=penalty))
        shared += ((np.abs(places[:, None] - others) < 0.04) & (kinds[:, None] == its_kinds)).any(
            axis=1
        )
    return places[shared >= 0.9 * fits, None], kinds[shared >= 0.9 * fits]


def savitzky_golay(x, y):
    """A cubic over an eighth of the rows, and a prominence of twice the noise, from differences."""
    smooth, noise = (
        signal.savgol_filter(y, max(len(y) // 8, 5) | 1, 3),
        np.std(np.diff(y, 2)) / 6**0.5,
    )
    lows, highs = (signal.find_peaks(sign * smooth, prominence=2 * noise)[0] for sign in (-1, 1))
    return x[np.append(lows, highs), None], np.arange(len(lows) + len(highs)) >= len(lows)


def score(runs, truth):
    """The share of data sets with the right number, and the median error of place."""
    right = np.mean([len(x) == len(truth[0]) for x, _ in runs])
    errors = [
        np.where(truth[1] == index, np.abs(truth[0] - point).max(axis=1), 1).min(initial=1)
        for x, indices in runs
        for point, index in zip(x, indices, strict=True)
    ]
    return f"{right:.0%}" + (f", {np.median(errors):.4f}" if len(truth[0]) and errors else "")


def fixed(given):
    row("Function (points)", "Rows", "90% regions hold", "`infer`", "Spline", "Savitzky–Golay")
    for name in (name for name in FIXED if given.only in name):
        f, d, noise, sizes = FIXED[name]
        truth, hits, runs = true_points(f, d), [], ([], [], [])
        for seed in range(given.sets):
            random, n = np.random.default_rng(seed), sizes[seed % len(sizes)]
            x = np.linspace(0, 1, n)[:, None] if d == 1 else random.random((n, d))
            y = f(x) + noise * random.normal(size=n)
            result = gdp.infer(x, y, key=seed)
            hits += covered(result, truth).tolist()
            runs[0].append((result.x, result.index))
            if d == 1 and given.fits:
                runs[1].append(spline_bootstrap(x[:, 0], y, random, given.fits))
                runs[2].append(savitzky_golay(x[:, 0], y))
        held = f"{np.mean(hits):.0%} of {len(hits)}" if len(truth[0]) else ""
        scores = (score(own, truth) if own else "" for own in runs)
        row(f"{name} ({len(truth[0])})", ", ".join(map(str, sizes)), held, *scores)


def speed(_):
    f, random = FIXED["Damped sine"][0], np.random.default_rng(0)
    row("Rows", "First call", "Warm", "Peak memory", "Spline with 1,000 fits")
    for n in 200, 10_000, 100_000:
        x = np.linspace(0, 1, n)
        y = f(x[:, None]) + 0.08 * random.normal(size=n)
        first, warm = (timed(gdp.infer, x, y, key=key)[1] for key in range(2))
        peer = f"{timed(spline_bootstrap, x, y, random, 1000)[1]:.1f} s" if n == 200 else ""
        memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        row(f"{n:,}", f"{first:.1f} s", f"{warm:.1f} s", f"{memory:.2f} GB", peer)


def simulator(given):
    case = SMALL["Muller-Brown"]()
    row("Key", "Faults, within 3% of the box", "90% regions hold", "Time")
    for key in range(given.sets):
        random = np.random.default_rng(key)

        def f(x, random=random):
            return muller_brown(x, np) + random.normal()

        result, seconds = timed(
            gdp.find_expensive, f, case.lower, case.upper, 300, key=key, noise=True
        )
        held = covered(result, (case.points, case.indices))
        row(
            key,
            case.faults(result, 0.03) or "none",
            f"{held.sum()}/{len(held)}",
            f"{seconds:.0f} s",
        )


def main():
    given = arguments(__doc__, table=None, sets=200, dimension=1, whole=0, only="", fits=50)
    {table.__name__: table for table in (prior, fixed, speed, simulator)}[given.table](given)


if __name__ == "__main__":
    main()
