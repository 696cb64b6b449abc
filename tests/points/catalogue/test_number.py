"""The distribution of the number of points."""

import numpy as np
from scipy import stats

from gdp_jax.catalogue import NumberPosterior


def test_number_posterior_is_beta():
    posterior, mass = NumberPosterior.from_stages([2, 3, 3]), 1 + 1 / 4 + 1 / 9
    law = stats.beta(mass / 16 + 2, mass * 15 / 16 + 1)
    np.testing.assert_allclose(
        [posterior.probability[3], posterior.variance[3], posterior.probability.sum()],
        [law.mean(), law.var(), 1],
    )
