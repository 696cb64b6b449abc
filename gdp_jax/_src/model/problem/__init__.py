"""The user's problem: the box, the objective's derivatives, budgets and argument checks."""

from gdp_jax._src.model.problem.box import Box
from gdp_jax._src.model.problem.meter import Meter
from gdp_jax._src.model.problem.objective import Frame, Objective
from gdp_jax._src.model.problem.problem import Problem

__all__ = ["Box", "Frame", "Meter", "Objective", "Problem"]
