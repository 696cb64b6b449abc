"""The stationary points of the Müller–Brown surface, and a maximum-likelihood fit."""

import jax

import gdp_jax as gdp
from experiments.problems.scalar import example_4, muller_brown

jax.config.update("jax_enable_x64", True)
print("The Müller-Brown surface")
print(gdp.find(muller_brown, [-1.5, -0.2], [1.2, 2.0]))
print("\nPoisson regression of quarterly AIDS deaths in Australia, 1983-86")
print(gdp.maximize(example_4, [-10, -10], [10, 10]))
