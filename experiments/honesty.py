"""How often `complete` is right on random sums of cosines.

python -m experiments.honesty

The truth is every point that the baseline or `find` reaches and that NumPy confirms.
"""

import jax.numpy as jnp
import numpy as np
from scipy import spatial

import gdp_jax as gdp
from experiments.baseline import Multistart
from experiments.measure import arguments, row

TERMS, FREQUENCY = 12, {1: 40.0, 2: 8.0, 3: 3.5, 4: 2.0}


def cosines(x, heights, waves, phases):
    return heights @ jnp.cos(waves @ x + phases)


def main():
    given = arguments(__doc__, functions=25, dimensions=list(FREQUENCY))
    row("d", "Median points", "Runs that found all", "`complete` in those", "`complete` wrongly")
    for d in given.dimensions:
        box, runs = (-np.ones(d), np.ones(d)), []
        baseline = Multistart(cosines, *box)
        for key in range(given.functions):
            random = np.random.default_rng([d, key])
            heights, phases = random.normal(size=TERMS), random.uniform(0, 2 * np.pi, TERMS)
            waves = random.normal(0, FREQUENCY[d], (TERMS, d))
            result = gdp.find(cosines, *box, args=(heights, waves, phases), key=key)
            slopes = np.sin(result.x @ waves.T + phases) * heights @ waves
            assert np.abs(slopes).max() < 1e-9 and not spatial.KDTree(result.x).query_pairs(1e-7)
            theirs = baseline(key, (heights, waves, phases), 32_768)
            whole = (spatial.KDTree(result.x).query(theirs)[0] < 1e-6).all()
            runs.append((len(result), whole, whole and result.complete, result.complete > whole))
        sizes, *tallies = np.array(runs).T
        row(
            d,
            int(np.median(sizes)),
            f"{tallies[0].sum()}/{len(runs)}",
            *np.sum(tallies[1:], axis=1),
        )


if __name__ == "__main__":
    main()
