"""What a proof would take, judged before it is spent.

Reference: Knuth, Mathematics of Computation 29, 121 (1975), for estimating a tree from a sample of it.
"""

from typing import NamedTuple

import numpy as np

from gdp_jax._src.base.numerics import take
from gdp_jax._src.proof.kernel.records import OPEN
from gdp_jax._src.proof.prover.sweeps import Pile, Prover

_MOST_LEVELS = 60
"""Cuts of each side, after which nothing but rounding is left."""
_BARREN = 0.85
"""Of the boxes that there would be if none had been cleared."""
IN_TURN = 4
"""Each box of a sample is followed for so many, so that shaving can show how often it rests."""


class Forecast(NamedTuple):
    """What it would take to finish a proof."""

    more: np.ndarray
    """The boxes and the effort; infinite if either is above the most that was allowed."""
    has_cleared: bool = True
    """False if the boxes had hardly begun to be cleared by then, which no other strength could make up for."""


def forecast(prover: Prover, pile: Pile, sample: int, most: tuple[float, float]) -> Forecast:
    """That for a `pile`. A random `sample` of the boxes stands for all of them at each level of cuts."""
    problem, weight, total, has_cleared = prover.problem, 1.0, np.zeros(2), True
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
            return Forecast(total + np.inf, has_cleared)
        if not pile.size:
            break
        found = prover.explore(pile, most=IN_TURN)
        total += weight * np.array([found.examined, found.effort])
        has_cleared = found.pile.size < _BARREN * (IN_TURN + 1) * pile.size
        pile = take(found.pile, (found.fate == OPEN) & prover.pending(found.pile))
    return Forecast(total)
