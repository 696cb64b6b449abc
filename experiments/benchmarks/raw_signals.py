"""`infer` on correlated noise, on few counts and on many rows.

python -m experiments.benchmarks.raw_signals correlated --sets 200
python -m experiments.benchmarks.raw_signals faint --sets 50
python -m experiments.benchmarks.raw_signals rows --sets 5
python -m experiments.benchmarks.raw_signals lines --folder FOLDER   # each file there: y alone, or x and y
"""

import pathlib

import numpy as np
from scipy import signal

import gdp_jax as gdp
from experiments.measure import arguments, row, timed

X = np.arange(1000.0)
FILTERS = {f"AR(1), ρ = {rho}": ([1], [1, -rho]) for rho in (0.2, 0.35, 0.5, 0.65, 0.7, 0.8)}
FILTERS |= {f"Moving average of {count}": (np.ones(count), [1]) for count in (2, 3, 4, 5)}


def coloured(name, seed, rows=1000):
    """Noise with a standard deviation of 1."""
    size = np.linalg.norm(signal.lfilter(*FILTERS[name], np.arange(200) == 0))
    white = np.random.default_rng(seed).normal(size=rows + 200)
    return signal.lfilter(*FILTERS[name], white)[200:] / size


def line(centre, width):
    return np.exp(-(((X - centre) / width) ** 2) / 2)


def correlated(given):
    row(
        "Noise",
        "Series",
        "Alone: lists a peak",
        "The line is found",
        "Its 90% region holds it",
        "With another peak",
    )
    every = []
    for number, name in enumerate(FILTERS):
        runs = []
        for seed in range(given.first + number, given.first + given.sets, len(FILTERS)):
            noise, centre = coloured(name, seed), np.random.default_rng([seed, 1]).uniform(100, 900)
            alone, result = (
                gdp.infer(X, noise + h * line(centre, 5), kind="maximum") for h in (0, 8)
            )
            regions, is_line = result.credible_regions(0.9), np.abs(result.x - centre) < 5
            is_held = ((regions.low <= centre) & (centre <= regions.high)).any()
            runs.append((len(alone) > 0, is_line.any(), is_held, (~is_line).any()))
        row(name, len(runs), *np.sum(runs, axis=0))
        every += runs
    row("All", len(every), *np.sum(every, axis=0))


def faint(given):
    row(
        "Rate", "Series", "The source is found", "Its 90% region holds it", "Another peak is listed"
    )
    for background, height in (0.05, 0.5), (0.05, 0), (0.5, 1.5), (0.5, 0):
        runs = []
        for seed in range(given.first, given.first + given.sets):
            counts = np.random.default_rng(seed).poisson(background + height * line(500, 10))
            result = gdp.infer(X, counts, kind="maximum", noise="counts")
            regions, is_source = (
                result.credible_regions(0.9),
                (np.abs(result.x - 500) < 20) & (height > 0),
            )
            is_held = height and ((regions.low <= 500) & (regions.high >= 500)).any()
            runs.append((is_source.any(), bool(is_held), (~is_source).any()))
        row(f"{background} + {height} × source", len(runs), *np.sum(runs, axis=0))


def rows(given):
    row("Noise", "Seed", "1,000 rows", "10,000", "100,000", "Largest ratio", "Maxima")
    for name in (None, "AR(1), ρ = 0.5"):
        for seed in range(given.first, given.first + given.sets):
            times, found = [], []
            for count in 10**3, 10**4, 10**5:
                x, white = np.linspace(0, 20, count), np.random.default_rng(seed).normal(size=count)
                y = np.sin(x) + 0.2 * (coloured(name, seed, count) if name else white)
                if count == 10**3:
                    gdp.infer(x, y)
                result, seconds = timed(gdp.infer, x, y, kind="maximum")
                times, found = [*times, seconds], [*found, len(result)]
            ratio = np.max(np.divide(times[1:], times[:-1]))
            row(name or "White", seed, *(f"{t:.1f} s" for t in times), f"{ratio:.1f}", found)


def lines(given):
    row("File", "Rows", "Maxima", "First call", "Noise", "Places")
    for path in sorted(pathlib.Path(given.folder).glob(f"{given.only}*.[ct][sx][vt]")):
        is_csv = path.suffix == ".csv"
        table = np.loadtxt(path, delimiter="," if is_csv else None, skiprows=int(is_csv), ndmin=2)
        x = table[:, 0] if table.shape[1] > 1 else np.arange(len(table))
        result, seconds = timed(gdp.infer, x, table[:, -1], kind="maximum")
        kind = "correlated" if "correlated" in result.message else "white"
        row(
            path.name,
            f"{len(x):,}",
            len(result),
            f"{seconds:.1f} s",
            kind,
            np.sort(result.x).round(1).tolist(),
        )


if __name__ == "__main__":
    given = arguments(__doc__, table=None, sets=200, first=0, folder=".", only="")
    {table.__name__: table for table in (correlated, faint, rows, lines)}[given.table](given)
