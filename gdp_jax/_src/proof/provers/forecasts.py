"""How many boxes a proof would take, judged before they are spent.

Reference: Knuth, Mathematics of Computation 29, 121 (1975), for estimating a tree from a sample of it.
"""

import numpy as np

from gdp_jax._src.base.numerics import take
from gdp_jax._src.model.problem import Problem
from gdp_jax._src.points.survey.survey import Survey
from gdp_jax._src.proof.provers.sweeps import Pile, Prover

_PLACES = 32
_SIDES = 0.5 ** np.arange(13)
"""The sides of trial boxes, as shares of the search's."""
GUESS_EVALUATIONS = _PLACES * (len(_SIDES) + 1)
_MOST_LEVELS = 60
"""Cuts of each side, after which nothing but rounding is left."""


@np.errstate(all="ignore")
def guess(problem: Problem, survey: Survey) -> float:
    """The number of boxes so small that the gradient is nearly linear in a typical one.

    It needs no bounds, so it spares a hopeless search the cost of making them.
    """
    box, x = problem.box, survey.x[survey.even][:_PLACES]
    if not len(x):
        return 1.0
    _, gradient, hessian = problem.team.spread(problem.evaluate, x)
    steps = np.where(box.to_unit(x) < 0.5, 0.5, -0.5)[:, None] * _SIDES[:, None]
    y = box.clip(x[:, None] + steps * box.width)
    there = problem.gradients_together(y.reshape(-1, box.dimension))[1].reshape(y.shape)
    miss = np.abs(there - gradient[:, None] - steps @ hessian.mT).max(axis=2)
    is_linear = miss <= np.abs(gradient).max(axis=1, keepdims=True)
    holds_from_here = np.logical_and.accumulate(is_linear[:, ::-1], axis=1).sum(axis=1)
    return float(2.0 ** min(np.mean(len(_SIDES) - holds_from_here) * box.dimension, 1000))


def forecast(prover: Prover, pile: Pile, sample: int, most: float) -> float:
    """An estimate of the boxes that it would take to finish `pile`, up to the ceiling; infinite if above `most`.

    A random `sample` of the boxes stands for all of them at each level of cuts.
    """
    problem, weight, total = prover.problem, 1.0, 0.0
    random, pile = problem.random("forecast"), take(pile, prover.pending(pile))
    for _ in range(_MOST_LEVELS * problem.dimension):
        if pile.size > sample:
            weight *= pile.size / sample
            pile = take(
                pile, ((np.arange(sample) + random.random(sample)) * pile.size / sample).astype(int)
            )
        total += weight * pile.size
        if total > most or problem.meter.affordable(sample, 2) < sample or problem.meter.halt():
            return np.inf
        left = prover.bound(pile)
        goes_on = ~left.is_final & ~left.is_candidate & prover.pending(left.pile)
        pile = prover.children(take(left, goes_on))
        if not pile.size:
            break
    return total
