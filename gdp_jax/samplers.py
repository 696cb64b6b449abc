"""Samplers for any log density: TMCMC, an i.i.d. sampler, and diagnostics.

>>> import jax, jax.numpy as jnp
>>> from gdp_jax import samplers
>>> chains = samplers.run_chains(
...     jax.random.key(0), lambda x: -x @ x / 2, jnp.zeros((8, 2)), samplers.mixture(1.0), 2000
... )
>>> chains.draws.shape, bool((samplers.r_hat(chains.draws) < 1.05).all())
((8, 2000, 2), True)
"""

from gdp_jax._src.bayes.samplers.chains import Chains, run_chain, run_chains
from gdp_jax._src.bayes.samplers.diagnostics import effective_sample_size, r_hat
from gdp_jax._src.bayes.samplers.iid import Draws, Shells, build_shells, draw_iid
from gdp_jax._src.bayes.samplers.tmcmc import State, additive, mixture, multiplicative, step

__all__ = [
    "Chains",
    "Draws",
    "Shells",
    "State",
    "additive",
    "build_shells",
    "draw_iid",
    "effective_sample_size",
    "mixture",
    "multiplicative",
    "r_hat",
    "run_chain",
    "run_chains",
    "step",
]
