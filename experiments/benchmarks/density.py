"""Time the posterior density at d = 100, n = 10 beside the recipe in the paper's appendix."""

import jax
import jax.numpy as jnp
import numpy as np

from experiments.measure import timed
from gdp_jax import gp

jax.config.update("jax_enable_x64", True)
d, n, lam, random = 100, 10, 60.0, np.random.default_rng(0)
inputs, values, queries = (
    random.normal(size=(n, d)),
    random.normal(size=n),
    random.normal(size=(1024, d)),
)
inverse = np.linalg.inv(np.exp(-((inputs[:, None] - inputs) ** 2).sum(axis=2) / lam / 2))
h = np.column_stack([np.ones(n), inputs])
p = np.linalg.inv(h.T @ inverse @ h + np.eye(d + 1))
beta = p @ h.T @ inverse @ values
v, s = (
    inverse @ (values - h @ beta),
    0.2 + values @ np.linalg.solve(h @ h.T + np.linalg.inv(inverse), values),
)


def appendix(x):
    s12 = (inputs - x).T / lam * jnp.exp(-((inputs - x) ** 2).sum(axis=1) / lam / 2)
    mean, m = beta[1:] + s12 @ v, s12 @ inverse
    q = np.eye(d + 1)[1:] - m @ h
    factor = jnp.linalg.cholesky(np.eye(d) / lam - m @ s12.T + q @ p @ q.T)
    return -(0.1 + d) * jnp.log1p(mean @ jax.scipy.linalg.cho_solve((factor, True), mean) / s)


posterior, figures = (
    gp.condition(gp.Observations(inputs, values), lam**0.5, prior=gp.Prior(), jitter=0.0),
    [],
)
for density in (appendix, posterior.log_density_printed):
    batch = jax.jit(jax.vmap(lambda x, density=density: density(x)))
    calls = [timed(lambda batch=batch: np.asarray(batch(queries))) for _ in range(6)]
    figures.append((calls[0][0], calls[0][1], min(seconds for _, seconds in calls[1:])))
(theirs, *slow), (ours, *fast) = figures
np.testing.assert_allclose(ours, theirs, rtol=1e-8)
print(f"First call {slow[0] / fast[0]:.1f} times as fast, warm {slow[1] / fast[1]:.0f} times")
