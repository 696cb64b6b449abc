"""How often the 90% regions of an expensive search hold the true point, on draws from the GP's prior.

python -m experiments.soundness.coverage

A draw is a sum of 512 random waves with a squared-exponential spectrum, plus a random plane. Its
true points come from the baseline. The search fits its own length scales.
"""

import jax.numpy as jnp
import numpy as np

import gdp_jax as gdp
from experiments.benchmarks.baseline import Multistart
from experiments.measure import arguments, row

WAVES = 512
# The dimension, whether gradients are given, the length scale, and the calls.
SETTINGS = [(1, False, 0.06, 20), (2, True, 0.2, 22), (2, False, 0.2, 50)]


def drawn(x, heights, waves, phases, plane, xp=jnp):
    return heights @ xp.cos(waves @ x + phases) + plane @ x


def simulate(x, jac, heights, waves, phases, plane):
    value = drawn(x, heights, waves, phases, plane, np)
    return (value, plane - heights * np.sin(waves @ x + phases) @ waves) if jac else value


def main():
    given = arguments(__doc__, functions=25, settings=[0, 1, 2])
    row("d", "Gradients", "Calls", "Listed points", "Regions that hold a true point")
    for d, jac, scale, calls in (SETTINGS[i] for i in given.settings):
        box, held = (np.zeros(d), np.ones(d)), []
        baseline = Multistart(drawn, *box)
        for key in range(given.functions):
            random = np.random.default_rng([d, key])
            args = (
                random.normal(0, (2 / WAVES) ** 0.5, WAVES),
                random.normal(0, 1 / scale, (WAVES, d)),
                random.uniform(0, 2 * np.pi, WAVES),
                random.normal(size=d),
            )
            truth = baseline(key, args, 128 * d, digits=12)
            result = gdp.find_expensive(simulate, *box, calls, jac, key=key, args=(jac, *args))
            regions = result.credible_regions(0.9)
            inside = (regions.low[:, None] <= truth) & (truth <= regions.high[:, None])
            held.extend(inside.all(axis=2).any(axis=1))
        row(d, "yes" if jac else "no", calls, len(held), f"{np.mean(held):.1%}")


if __name__ == "__main__":
    main()
