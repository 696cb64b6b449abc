"""Spare the Hessians of a large problem for the descents that are worth them."""

import numpy as np

from gdp_jax.catalogue.matching import distinct, locate
from gdp_jax.numerics import take
from gdp_jax.problem import Problem
from gdp_jax.solvers.runs import Starts, descend_all
from gdp_jax.verification.points import Points

_SAME = 1e-4
"""L-BFGS brings a descent within this share of the box of its minimum."""
_BUDGET_SHARE, _NO_LIMIT = 0.3, 1e18


def sift(
    problem: Problem, starts: Starts, known: Points, kept: int, given: int
) -> tuple[Starts, np.ndarray]:
    """Descend with gradients alone, and keep only the ends that are worth Hessians.

    They are the first `given`, the `kept` lowest new ones, and those by a `known` point, which are
    moved onto it. Also returns their places among `starts`.
    """
    each = _BUDGET_SHARE * min(problem.meter.remaining(), _NO_LIMIT) / len(starts.x)
    starts, values = problem.team.spread(
        lambda mine: descend_all(problem, mine, each * len(mine.x)), starts
    )
    twins = locate(problem.space, known, starts.x, _SAME)
    new = np.flatnonzero(twins < 0)
    new = new[np.argsort(values[new], kind="stable")]
    new = new[np.sort(distinct(problem.space, starts.x[new], 10 * _SAME)[0])][:kept]
    places = np.unique(np.concatenate([np.arange(given), new, np.flatnonzero(twins >= 0)[:kept]]))
    x = starts.x.copy()
    x[twins >= 0] = known.x[twins[twins >= 0]]
    return take(starts._replace(x=x), places), places
