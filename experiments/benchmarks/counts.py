"""Check `count` against numbers that are known exactly, for many keys.

python -m experiments.benchmarks.counts
"""

import jax.numpy as jnp
import numpy as np

import gdp_jax as gdp
from experiments.measure import arguments, row, timed
from experiments.problems import scalar


def ring(x):
    """Double wells, coupled so weakly that each keeps its three points."""
    return jnp.sum((x**2 - 1) ** 2 / 4 + 0.03 * x * jnp.roll(x, 1))


def sheared(x):
    """The shear maps the torus onto itself, so one period holds 6 points for each coordinate."""
    return jnp.sum(jnp.cos(3 * jnp.cumsum(x) + 0.3))


def chirp(x):
    """Its curvatures span seven decades."""
    return jnp.sum(jnp.sin(1 / x))


CASES = {
    "Rastrigin 5": (scalar.rastrigin, [-5.12] * 5, [5.12] * 5, "all", 21**5),
    "Vincent 6": (scalar.vincent, [0.25] * 6, [10] * 6, "all", 11**6),
    "Rotated Styblinski-Tang 6": (scalar.rotated_problem(6).f, [-8] * 6, [8] * 6, "all", 3**6),
    "Styblinski-Tang 20, all": (scalar.styblinski_tang, [-5] * 20, [5] * 20, "all", 3**20),
    "Styblinski-Tang 20, minima": (scalar.styblinski_tang, [-5] * 20, [5] * 20, "minimum", 2**20),
    "Ring of wells 12": (ring, [-2] * 12, [2] * 12, "all", 3**12),
    "Sheared cosines 5": (sheared, [0.05] * 5, [0.05 + 2 * np.pi] * 5, "all", 6**5),
    "Chirp 3": (chirp, [0.01] * 3, [1] * 3, "all", 32**3),
}


def main():
    given = arguments(__doc__, keys=20, only=[""])
    row(
        "Problem",
        "Truth",
        "Estimate over truth",
        "Interval holds it",
        "Its half-width",
        "Reliable",
        "Evaluations",
        "First call",
        "Warm",
    )
    for name, (f, lower, upper, kind, truth) in CASES.items():
        if any(part in name for part in given.only):
            runs = [timed(gdp.count, f, lower, upper, kind, key=key) for key in range(given.keys)]
            counts, seconds = zip(*runs, strict=True)
            ratios = [c.estimate / truth for c in counts]
            row(
                name,
                f"{truth:,}",
                f"{min(ratios):.2f} to {max(ratios):.2f}, mean {np.mean(ratios):.2f}",
                f"{sum(c.low <= truth <= c.high for c in counts)}/{given.keys}",
                f"{np.median([c.high / c.estimate - 1 for c in counts]):.0%}",
                sum(c.reliable for c in counts),
                f"{np.median([c.n_values for c in counts]):.1e}",
                f"{seconds[0]:.0f} s",
                f"{np.median(seconds[1:] or seconds):.0f} s",
            )


if __name__ == "__main__":
    main()
