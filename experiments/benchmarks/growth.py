"""How the warm time of `find` grows with ten times the particles, the points and the data.

python -m experiments.benchmarks.growth
"""

import functools
import resource

import numpy as np

import gdp_jax as gdp
from experiments.benchmarks.engine import location_and_scale
from experiments.measure import arguments, row, timed
from experiments.problems.scalar import himmelblau, rastrigin


def main():
    arguments(__doc__)
    calls = {
        "Particles": [
            (himmelblau, 5, gdp.Options(particles=n, proof=False)) for n in (5_000, 50_000)
        ],
        "Points": [(rastrigin, side, gdp.Options(proof=False)) for side in (9.1, 29.1)],
        "Data rows": [
            (functools.partial(location_and_scale, y=y), 3, gdp.Options(proof=False))
            for y in (np.random.default_rng(0).standard_cauchy(n) for n in (1_000, 10_000))
        ],
    }
    row("Ten times the", "Points", "Time", "Ratio", "Peak memory so far")
    for name, pair in calls.items():
        runs = [
            timed(gdp.find, f, [-side] * 2, [side] * 2, options=o) for f, side, o in (*pair, *pair)
        ]
        (few, short), (many, long) = runs[-2:]
        row(
            name,
            f"{len(few):,} and {len(many):,}",
            f"{short:.1f} s and {long:.1f} s",
            f"{long / short:.1f}",
            f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f} GB",
        )


if __name__ == "__main__":
    main()
