"""How the warm time of `find` grows with ten times the particles, and ten times the points.

python -m experiments.growth
"""

import gdp_jax as gdp
from experiments.measure import arguments, row, timed
from experiments.problems import himmelblau, rastrigin


def main():
    arguments(__doc__)
    calls = {
        "Particles": [
            (himmelblau, 5, gdp.Options(particles=n, proof=False)) for n in (5_000, 50_000)
        ],
        "Points": [(rastrigin, side, gdp.Options(proof=False)) for side in (9.1, 29.1)],
    }
    row("Ten times the", "Points", "Time", "Ratio")
    for name, pair in calls.items():
        runs = [
            timed(gdp.find, f, [-side] * 2, [side] * 2, options=o)
            for f, side, o in (pair[0], *pair)
        ]
        (few, short), (many, long) = runs[1:]
        row(
            name,
            f"{len(few):,} and {len(many):,}",
            f"{short:.1f} s and {long:.1f} s",
            f"{long / short:.1f}",
        )


if __name__ == "__main__":
    main()
