"""What a proof would take, judged before it is spent.

Reference: Knuth, Mathematics of Computation 29, 121 (1975), for estimating a tree from a sample of it.
"""

import numpy as np

from gdp_jax._src.base.numerics import take
from gdp_jax._src.proof.kernel.records import OPEN
from gdp_jax._src.proof.prover.sweeps import Pile, Prover

_MOST_LEVELS = 60
"""Cuts of each side, after which nothing but rounding is left."""
IN_TURN = 4
"""Each box of a sample is followed for so many, so that shaving can show how often it rests."""


def forecast(prover: Prover, pile: Pile, sample: int, most: tuple[float, float]) -> np.ndarray:
    """Estimates of the boxes and the effort that it would take to finish `pile`; infinite if either is above its `most`.

    A random `sample` of the boxes stands for all of them at each level of cuts.
    """
    problem, weight, total = prover.problem, 1.0, np.zeros(2)
    random, pile = problem.random("forecast"), take(pile, prover.pending(pile))
    for _ in range(_MOST_LEVELS * problem.dimension):
        if pile.size > sample:
            weight *= pile.size / sample
            pile = take(
                pile, ((np.arange(sample) + random.random(sample)) * pile.size / sample).astype(int)
            )
        if (
            (total > most).any()
            or problem.meter.affordable(sample, 2 * IN_TURN) < sample
            or problem.meter.halt()
        ):
            return total + np.inf
        if not pile.size:
            break
        found = prover.explore(pile, most=IN_TURN)
        total += weight * np.array([found.examined, found.effort])
        pile = take(found.pile, (found.fate == OPEN) & prover.pending(found.pile))
    return total
