"""How much work each part of a search gets, from the cost of one evaluation.

Costs are counted in numbers computed, not in seconds, so that a key gives the same search on any
CPU. On accelerators the rounds are larger.
"""

import numpy as np

from gdp_jax._src.base.hardware import Hardware
from gdp_jax._src.base.numerics import power_of_two
from gdp_jax._src.model.problem import Problem
from gdp_jax._src.points.solvers.linalg import sweeping_cost
from gdp_jax._src.points.solvers.resident import pool_lanes

DEFAULT_LIMIT = 1e11
"""The work after which a search with no budget of its own gives up."""
_SHARE_FOR_SQUARES, _FIRST_RUNS_OF_A_FIT = 1 / 20, 128
"""A fit is made many times a day, and what it lists far above its best is seldom read."""
_MOST_SAVING = 6
"""No more is counted on, as points that are their own copies gain nothing."""
_NEWTON_STEP = 10_000
"""What a step and its bookkeeping cost, however cheap f is."""
_FIRST_ROUND, _FIRST_RUNS = 1.5e7, (32, 1024)
"""One step of each run of a first round computes about this many numbers, within these numbers of runs."""
_FEW_NUMBERS, _FEW_RUNS = 8e6, (8, 48)
"""The same for the runs of an audit, and for the descents that come first."""
_LARGEST_ROUND, _MOST_RUNS = 1e8, 32_768
"""The same for the largest round, which then takes a second or so."""
_RUNS_PER_LANE = 4
"""With fewer, lanes would stand idle for most of the time that the slowest runs take."""
_LONGEST_RUN, _LONGEST_STEPS = 2e9, (100, 3_000)
"""The numbers that one long run may compute, and the bounds on its steps."""


def work(problem: Problem, totals: np.ndarray, descents: bool = False) -> float:
    """The cost of the evaluations that `totals` counts, with their steps, which may all be `descents`."""
    _, gradients, hessians = map(float, totals)
    eigenvectors = descents * sweeping_cost(problem.dimension)
    each = max(problem.cost(2), _NEWTON_STEP, eigenvectors)
    return hessians * each + (gradients - hessians) * problem.cost(1)


def share(problem: Problem) -> float:
    """Of the default limits, those of the proof included."""
    return _SHARE_FOR_SQUARES if problem.is_plain_fit else 1


def limit(problem: Problem) -> float:
    """The default limit. Under a discrete symmetry one run explores for several copies at once."""
    copies = 1 if problem.space.on_manifold else problem.space.most_copies
    return share(problem) * DEFAULT_LIMIT / min(copies, _MOST_SAVING)


def base_runs(problem: Problem) -> int:
    """The size of a first round of Newton runs."""
    runs = int(np.clip(power_of_two(_FIRST_ROUND / problem.cost(2)), *_FIRST_RUNS))
    return min(runs, _FIRST_RUNS_OF_A_FIT) if problem.is_plain_fit else runs


def few_runs(problem: Problem) -> int:
    """The runs that go together where NumPy steps them. On a surface each costs many evaluations, to return there."""
    if problem.space.on_manifold:
        return _FEW_RUNS[0]
    return int(np.clip(_FEW_NUMBERS / problem.cost(1 + problem.has_cheap_hessians), *_FEW_RUNS))


def least_round(problem: Problem) -> int:
    """The size of a round that keeps every lane of every accelerator busy."""
    lanes = max(pool_lanes(problem)[1:], default=0) * Hardware.current().size * problem.team.size
    return max(base_runs(problem), _RUNS_PER_LANE * lanes)


def largest_round(problem: Problem) -> int:
    """A bound on the runs of one round, which keeps checkpoints and interruptions frequent."""
    return max(least_round(problem), min(int(_LARGEST_ROUND / problem.cost(2)), _MOST_RUNS))


def longest_run(problem: Problem) -> int:
    """The Newton steps for a run down a narrow valley."""
    return int(np.clip(_LONGEST_RUN / problem.cost(2), *_LONGEST_STEPS))
