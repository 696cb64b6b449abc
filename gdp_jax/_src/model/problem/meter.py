"""Count evaluations, and hold a search to its budget."""

import time

import numpy as np

from gdp_jax._src.base.parallel import Team

_GRACE = 2.0
"""Work is begun if at worst it would end so many seconds late. Most takes far less than its worst."""


class Meter:
    """Values, gradients and Hessians computed by this rank, and the team's limits."""

    def __init__(self, team: Team, evaluations: int | None, seconds: float | None) -> None:
        self._team = team
        self.limit = np.inf if evaluations is None else evaluations
        self.deadline = np.inf if seconds is None else time.monotonic() + seconds
        self.local = np.zeros(3, np.int64)
        self.pace = 0.0
        """The seconds that one evaluation takes, if f is so costly that a batch of them could overrun the deadline."""

    @property
    def is_limited(self) -> bool:
        """Whether the user gave a budget."""
        return bool(min(self.limit, self.deadline) < np.inf)

    def charge(self, points: int, order: int) -> None:
        """Count evaluations with derivatives up to `order`."""
        self.local[: order + 1] += points

    def totals(self) -> np.ndarray:
        """Values, gradients and Hessians over all ranks."""
        return self._team.sum(self.local)

    def restore(self, totals: np.ndarray) -> None:
        """Go on from the totals of an earlier run."""
        self.local = np.array(totals, np.int64) * (self._team.rank == 0)

    def remaining(self) -> float:
        """Evaluations that the team may still make."""
        return np.inf if self.limit == np.inf else float(self.limit - self.totals()[0])

    def affordable(self, rows: int, each: int) -> int:
        """How many of `rows` the budget covers at `each` evaluations a row."""
        most = self.remaining()
        if self.pace:
            seconds = min(self._team.all_gather(self.deadline + _GRACE - time.monotonic()))
            most = min(most, seconds / self.pace)
        return int(min(rows, max(most, 0) / each))

    def is_late(self) -> bool:
        """Whether this rank should cut its present work short."""
        return self._team.interrupted or time.monotonic() > self.deadline

    def halt(self) -> str | None:
        """`"interrupted"` or `"seconds"`, if any rank must stop for that reason."""
        interrupted, late = self._team.sum([self._team.interrupted, self.is_late()])
        return "interrupted" if interrupted else "seconds" if late else None
