"""The user's problem: the box, the objective's derivatives, budgets and argument checks."""

from gdp_jax.problem.box import Box
from gdp_jax.problem.meter import Meter
from gdp_jax.problem.objective import Frame, Objective
from gdp_jax.problem.problem import Problem

__all__ = ["Box", "Frame", "Meter", "Objective", "Problem"]
