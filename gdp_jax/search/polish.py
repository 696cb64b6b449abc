"""Newton runs over the whole team, within the budget."""

import numpy as np

from gdp_jax.catalogue.points import Points, locate, thin
from gdp_jax.catalogue.runs import Ends, Starts, descend_all, run_all
from gdp_jax.numerics import take
from gdp_jax.problem import Problem

RUN_COST = 60
"""Evaluations set aside for one run and for checking its end."""
_SAME = 1e-4


def polish(problem: Problem, starts: Starts, iterations: int = 200) -> Ends:
    """Run from as many of `starts` as the budget allows. All ranks hold the starts and get the ends."""
    starts = take(starts, slice(problem.meter.affordable(len(starts.x), RUN_COST)))
    allowance = 0.7 * max(problem.meter.remaining(), 0) / max(len(starts.x), 1)
    if not len(starts.x):
        return Ends(problem.real(starts.x), np.empty(0), np.empty(0, bool), np.empty(0, bool))
    return problem.team.spread(
        lambda mine: run_all(problem, mine, iterations, allowance * max(len(mine.x), 1e-9)), starts
    )


def sift(
    problem: Problem, starts: Starts, known: Points, kept: int, given: int
) -> tuple[Starts, np.ndarray]:
    """Descend with gradients alone, and keep only the ends that are worth Hessians.

    They are the first `given`, the `kept` lowest new ones, and those by a `known` point, which are
    moved onto it. Also returns their places among `starts`.
    """
    each = 0.3 * min(problem.meter.remaining(), 1e18) / len(starts.x)
    starts, values = problem.team.spread(
        lambda mine: descend_all(problem, mine, each * len(mine.x)), starts
    )
    twins = locate(problem.box, known, starts.x, _SAME)
    new = np.flatnonzero(twins < 0)
    new = new[np.argsort(values[new], kind="stable")]
    new = new[np.sort(thin(problem.box, starts.x[new], 10 * _SAME)[0])][:kept]
    places = np.unique(np.concatenate([np.arange(given), new, np.flatnonzero(twins >= 0)[:kept]]))
    x = starts.x.copy()
    x[twins >= 0] = known.x[twins[twins >= 0]]
    return take(starts._replace(x=x), places), places
