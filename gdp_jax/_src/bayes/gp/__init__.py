"""The Gaussian derivative process. These are the names that other folders use most."""

from gdp_jax._src.bayes.gp.data import Observations, Prior
from gdp_jax._src.bayes.gp.fitting import fit_length_scales, log_marginal_likelihood
from gdp_jax._src.bayes.gp.kernels import Kernel, SquaredExponential
from gdp_jax._src.bayes.gp.models import FITC, Exact, FourierFeatures, Model
from gdp_jax._src.bayes.gp.posterior import Posterior, condition

__all__ = [
    "FITC",
    "Exact",
    "FourierFeatures",
    "Kernel",
    "Model",
    "Observations",
    "Posterior",
    "Prior",
    "SquaredExponential",
    "condition",
    "fit_length_scales",
    "log_marginal_likelihood",
]
