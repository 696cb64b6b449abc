"""What is proved, and at what cost.

python -m experiments.benchmarks.proofs default     # default options, beside the baseline and proof=False
python -m experiments.benchmarks.proofs insisting   # proof=True on the hardest
python -m experiments.benchmarks.proofs growth      # proof=True as d grows, for --seconds at most
"""

import re

import jax
import numpy as np
from scipy import interpolate

import gdp_jax as gdp
from experiments.benchmarks.baseline import Multistart
from experiments.measure import arguments, row, timed
from experiments.problems import scalar


def known(case):
    return case.f, case.lower, case.upper, (), len(case.points)


def cube(f, d, args=(), side=1, points=None):
    return f, -side * np.ones(d), side * np.ones(d), args, points


def spline():
    curve = interpolate.CubicSpline(np.arange(1000.0), np.random.default_rng(0).normal(size=1000))
    points = len(curve.derivative().roots(extrapolate=False))
    return scalar.spline, 0, 999, (curve.x, curve.c), points


def many_cosines(d):
    """Frequencies of deviation 6, which give about 6 points along each side."""
    heights, waves, phases = scalar.cosines_data(d, 0, 24)
    return cube(scalar.cosines, d, (heights, waves * 6 / waves.std(), phases))


FAMILIES = {
    "Styblinski-Tang": lambda d: cube(scalar.styblinski_tang, d, side=5, points=3**d),
    "Rotated Styblinski-Tang": lambda d: known(scalar.rotated_problem(d)),
    "24 cosines": many_cosines,
    "Hidden wells": lambda d: cube(scalar.wells, d, scalar.wells_data(d, 0)),
}
DEFAULT = {name: lambda make=make: known(make()) for name, make in scalar.SMALL.items()} | {
    "SIAM problem 4": lambda: cube(scalar.siam, 2, points=2720),
    "Vincent 3": lambda: known(scalar.vincent_problem(3)),
    "Vincent 4": lambda: known(scalar.vincent_problem(4)),
    "Styblinski-Tang 8": lambda: FAMILIES["Styblinski-Tang"](8),
    "Rotated Styblinski-Tang 4": lambda: known(scalar.rotated_problem(4)),
    "Needle": lambda: (scalar.needle, 0.01, 1, (), 65),
    "Periodogram": lambda: (scalar.periodogram, 0.01, 60, scalar.periodogram_data(), 3914),
    "Spline": spline,
}


def search(call, key=0, method=gdp.find, **options):
    f, lower, upper, args, points = call
    result, seconds = timed(
        method, f, lower, upper, args=args, key=key, options=gdp.Options(**options)
    )
    assert not result.proved or points in (None, len(result)), "a false proof"
    return result, seconds


def cells(result):
    boxes = re.search(r"bounds on ([\d,]+) boxes", result.message)
    verdict = str(result).splitlines()[0].rpartition("; ")[2]
    return f"{len(result):,}", verdict, boxes[1] if boxes else ""


def default(given):
    row("Problem", "Points", "Result", "Boxes", "First call", "Warm", "Over the baseline")
    for name in (name for name in DEFAULT if given.only in name):
        call = DEFAULT[name]()
        jax.clear_caches()
        (result, first), ratio = search(call), ""
        warm = np.median([search(call, key)[1] for key in range(1, 4 if first < 15 else 2)])
        if np.ndim(call[1]):
            baseline = Multistart(*call[:3])
            ratio = f"{warm / np.median([timed(baseline, seed)[1] for seed in range(4)][1:]):.2f}×"
        row(name, *cells(result), f"{first:.1f} s", f"{warm:.2f} s", ratio)


def insisting(given):
    row("Problem", "Points", "Result", "Boxes", "Time")
    for name, d in ("Rotated Styblinski-Tang", 6), ("24 cosines", 4), ("Hidden wells", 6):
        result, seconds = search(FAMILIES[name](d), proof=True)
        row(f"{name}, d = {d}", *cells(result), f"{seconds:.0f} s")


def growth(given):
    for name in (name for name in FAMILIES if given.only in name):
        entries = []
        for d in range(2, 13, 1 if name in ("Rotated Styblinski-Tang", "24 cosines") else 2):
            options = {"max_seconds": given.seconds, "max_points": 10**6, "refinement": False}
            result, seconds = search(FAMILIES[name](d), proof=True, **options)
            entries.append(
                f"d = {d}: " + (f"{cells(result)[2]}, {seconds:.0f} s" if result.proved else "open")
            )
            if not result.proved:
                break
        row(name, "; ".join(entries))


def main():
    given = arguments(__doc__, table=None, only="", seconds=60)
    {table.__name__: table for table in (default, insisting, growth)}[given.table](given)


if __name__ == "__main__":
    main()
