"""Effective samples a second from the i.i.d. sampler and from additive TMCMC.

python -m experiments.benchmarks.sampling

Both are warm, and the i.i.d. time includes weighing the shells. TMCMC starts at the modes. The error
is that of the first coordinate's second moment, relative to the truth.
"""

import jax
import jax.numpy as jnp
import numpy as np

from experiments.measure import arguments, row, timed
from gdp_jax import samplers

CHAINS, LENGTH, DRAWS = 32, 4_000, 8_192


def normal(x):
    return -x @ x / 2


def two_modes(x):
    return jnp.logaddexp(normal(x.at[0].add(-6)), normal(x.at[0].add(3)) + np.log(3))


def logistic(x):
    return jnp.sum(jax.scipy.stats.logistic.logpdf(x))


# The log density, the modes' first coordinates, a typical deviation, and E x₀².
TARGETS = {
    "Normal": (normal, [0], 1, 1),
    "Two normals": (two_modes, [6, -3], 1, 1 + (36 + 3 * 9) / 4),
    "Logistic": (logistic, [0], 1.8, np.pi**2 / 3),
}


def independent(target, modes, _):
    shells = samplers.build_shells(jax.random.key(0), target, modes)
    draws = samplers.draw_iid(jax.random.key(1), target, shells, DRAWS).draws
    return np.reshape(draws, (CHAINS, -1, modes.shape[1])), f", floored {shells.floored_mass:.0%}"


def chains(target, modes, sweep):
    starts = modes[np.arange(CHAINS) % len(modes)]
    return np.asarray(
        samplers.run_chains(
            jax.random.key(0), target, starts, sweep, LENGTH, burn_in=LENGTH // 4
        ).draws
    ), ""


def main():
    given = arguments(__doc__, dimensions=[2, 10, 50])
    row("Target", "d", "i.i.d.", "TMCMC", "Ratio")
    for name, (target, centres, deviation, moment) in TARGETS.items():
        for d in given.dimensions:
            modes, sweep = (
                np.outer(centres, np.eye(d)[0]),
                samplers.additive(2.4 * deviation / d**0.5),
            )
            cells, rates = [], []
            for sampler in (independent, chains):
                (draws, note), seconds = [timed(sampler, target, modes, sweep) for _ in range(2)][1]
                rates.append(samplers.effective_sample_size(draws).min() / seconds)
                cells.append(
                    f"{rates[-1]:,.0f}/s, error {np.mean(draws[..., 0] ** 2) / moment - 1:+.0%}{note}"
                )
            row(name, d, *cells, f"{rates[0] / rates[1]:.2g}")


if __name__ == "__main__":
    main()
