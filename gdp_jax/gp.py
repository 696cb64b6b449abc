"""The Gaussian derivative process: kernels, designs, models, the posterior and its fit.

>>> import jax.numpy as jnp
>>> from gdp_jax import gp
>>> x = jnp.linspace(0.0, 6.0, 12)[:, None]
>>> data = gp.Observations(x, jnp.sin(x[:, 0]))
>>> posterior = gp.condition(data, gp.fit_length_scales(data))
>>> mean, covariance = posterior.gradient(jnp.array([3.0]))
>>> round(float(mean[0]), 2)
-0.99
"""

from gdp_jax._src.base.designs import DESIGNS, design
from gdp_jax._src.bayes.gp.data import Observations, Prior
from gdp_jax._src.bayes.gp.fitting import fit_length_scales, log_marginal_likelihood
from gdp_jax._src.bayes.gp.kernels import Additive, Kernel, Matern52, SquaredExponential
from gdp_jax._src.bayes.gp.models import FITC, Exact, Factorised, FourierFeatures, Model
from gdp_jax._src.bayes.gp.posterior import Posterior, condition

__all__ = [
    "DESIGNS",
    "FITC",
    "Additive",
    "Exact",
    "Factorised",
    "FourierFeatures",
    "Kernel",
    "Matern52",
    "Model",
    "Observations",
    "Posterior",
    "Prior",
    "SquaredExponential",
    "condition",
    "design",
    "fit_length_scales",
    "log_marginal_likelihood",
]
