"""Newton runs over the whole team, within the budget."""

import numpy as np

from gdp_jax.catalogue.runs import Ends, Starts, run_all
from gdp_jax.numerics import take
from gdp_jax.problem import Problem

RUN_COST = 60
"""Evaluations set aside for one run and for checking its end."""


def polish(problem: Problem, starts: Starts, iterations: int = 200) -> Ends:
    """Run from as many of `starts` as the budget allows. All ranks hold the starts and get the ends."""
    starts = take(starts, slice(problem.meter.affordable(len(starts.x), RUN_COST)))
    allowance = 0.7 * max(problem.meter.remaining(), 0) / max(len(starts.x), 1)
    if not len(starts.x):
        return Ends(problem.real(starts.x), np.empty(0), np.empty(0, bool), np.empty(0, bool))
    return problem.team.spread(
        lambda mine: run_all(problem, mine, iterations, allowance * max(len(mine.x), 1e-9)), starts
    )
