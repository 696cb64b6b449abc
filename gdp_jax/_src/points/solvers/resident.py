"""Newton runs in pools that stay on the devices, with f compiled into their loop."""

import functools

import numpy as np

from gdp_jax._src.base.hardware import Hardware
from gdp_jax._src.base.numerics import take
from gdp_jax._src.base.parallel.workers import BURST_NUMBERS, ShareMap, usage
from gdp_jax._src.base.shapes import PerRow
from gdp_jax._src.model.problem import Frame, Problem
from gdp_jax._src.model.problem.evaluator import Evaluator
from gdp_jax._src.model.problem.fields import Field
from gdp_jax._src.points.solvers import pool as pools
from gdp_jax._src.points.solvers.pool import Limits, Pool, Queue

_QUEUE_PER_LANE = 128
_SHORTEST_BURST = 8


def pool_lanes(problem: Problem) -> list[int]:
    """The widths of a pool on one device, narrowest first."""
    return Hardware.current().widths(problem.evaluator.lanes(2), problem.evaluator.lane_bytes(2))


def _drain(evaluator: Evaluator, frame: Frame, _: None, share: tuple[Pool, Queue, Limits]) -> Pool:
    pool, queue, limits = share
    return pools.drain(pool, queue, functools.partial(evaluator.evaluate, frame), frame, limits)


class _Share:
    """The runs of one device or core. Its queue is as long as suits the width of its pool."""

    def __init__(
        self, table: np.ndarray, rows: PerRow, lanes: int, iterations: int, field: Field
    ) -> None:
        self._table, self._iterations, self._field = table, np.int32(iterations), field
        self._open(rows, lanes)

    def _open(self, rows: PerRow, lanes: int) -> None:
        self.rows, starts = rows, self._table[np.resize(rows, _QUEUE_PER_LANE * lanes)]
        self.queue = Queue(starts, np.int32(len(rows)), self._iterations)
        self.pool = pools.open_pool(starts, lanes, self._field)

    def write(self, ends: np.ndarray) -> None:
        """Enter the ends so far."""
        ends[self.rows] = self.pool.ends[: len(self.rows)]

    def narrow(self, lanes: int) -> None:
        """Move the last few runs, busy or waiting, to a narrower pool."""
        old, order = self.pool, np.argsort(self.pool.job)[:lanes]
        busy = old.job[order][old.job[order] != pools.IDLE]
        self._open(
            self.rows[np.concatenate([busy, np.arange(int(old.taken), len(self.rows))])], lanes
        )
        self.pool.job[: len(busy)], self.pool.ends[: len(busy)] = (
            np.arange(len(busy)),
            old.ends[busy],
        )
        self.pool = self.pool._replace(runs=take(old.runs, (..., order)), taken=np.int32(len(busy)))


def _drain_all(
    problem: Problem, shares: list[_Share], widths: list[int], allowance: float, ends: np.ndarray
) -> None:
    evaluator = problem.evaluator
    kernel = evaluator.keep(_drain, lambda: ShareMap(evaluator.of_row(_drain)))
    burst = max(BURST_NUMBERS / problem.cost(2) / widths[0], _SHORTEST_BURST)
    while not problem.meter.is_late():
        if not (left := max(pools.unfinished(share.pool, share.queue) for share in shares)):
            break
        while len(widths) > 1 and left <= widths[-2]:
            widths = widths[:-1]
            for share in shares:
                share.write(ends)
                share.narrow(widths[-1])
        most = min(allowance / len(shares), pools.IDLE)
        limits = Limits(*map(np.int32, (burst, most, widths[-2] if len(widths) > 1 else 0)))
        drained = kernel(
            (problem.frame, None), [(s.pool, s.queue, limits) for s in shares], len(shares)
        )
        problem.raise_failure()
        for share, pool in zip(shares, drained, strict=True):
            share.pool = pool
        spent = [int(pool.spent) for pool in drained]
        usage.add(spent, max(int(pool.steps) for pool in drained) * widths[-1] * len(shares))
        problem.meter.charge(sum(spent), 2)
        allowance -= sum(spent)
        if not any(spent):
            break
    for share in shares:
        share.write(ends)


def run(problem: Problem, table: np.ndarray, iterations: int, allowance: float) -> np.ndarray:
    """The table of ends for a table of starts, after at most `allowance` evaluations in all."""
    count, widths, shares = len(table), pool_lanes(problem), Hardware.current().size
    # How a tight budget is spent must not depend on the number of cores.
    if shares == 1 and allowance >= count * iterations:
        shares = int(np.clip(count // (2 * widths[0]), 1, problem.workers))
    ends = np.empty((count, problem.dimension + pools.END_COLUMNS), table.dtype)
    room, ceiling = _QUEUE_PER_LANE * widths[-1] * shares, problem.meter.local[0] + allowance
    for start in range(0, count, room):
        rows = np.arange(start, min(start + room, count))
        each = -(-len(rows) // shares)
        used = widths[:1] + [lanes for lanes in widths[1:] if lanes <= each]
        # The starts are dealt out in turn, so that every queue gets the same mixture.
        dealt = [
            _Share(table, rows[first::shares], used[-1], iterations, problem.field)
            for first in range(shares)
        ]
        _drain_all(problem, dealt, used, ceiling - problem.meter.local[0], ends)
    return ends
