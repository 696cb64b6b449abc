"""The state of a proof, and the step in which the kernel works on some of its boxes."""

import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np

from gdp_jax._src.base.hardware import host_cores
from gdp_jax._src.base.numerics import stack_rows, take
from gdp_jax._src.base.parallel.workers import in_threads
from gdp_jax._src.model.problem import Box, Problem
from gdp_jax._src.points.catalogue.goals import Goal
from gdp_jax._src.proof.kernel.records import (
    CANDIDATE,
    FLOOR,
    LAST_CANDIDATE,
    NOTES,
    OPEN,
    REST,
    STUCK,
    SURPRISE,
)
from gdp_jax._src.proof.prover import boxes, certificates
from gdp_jax._src.proof.prover.certificates import Certificates
from gdp_jax._src.proof.prover.machines import MOST_IN_TURN
from gdp_jax._src.proof.prover.statement import Statement

_WORTH_A_THREAD = 5e5
"""Less effort than this is spent before another thread could begin."""
_LOTS_FOR_A_THREAD = 16
_FEW_BOXES, _PATIENCE = 8, 32
"""A few boxes may follow a degenerate point down through many decades. A try at a certificate costs more than the second number of them."""


class Pile(NamedTuple):
    """Boxes, with what the bounds said of the boxes that they were cut from."""

    corners: np.ndarray
    floor: np.ndarray
    """f is not below it at any wanted point that only this box holds."""
    surprise: np.ndarray
    """How far f may depart from a plane in the box."""

    @property
    def size(self) -> int:
        """The number of boxes."""
        return len(self.floor)

    @classmethod
    def whole(cls, box: Box, floor: float = -np.inf, surprise: float = np.inf) -> "Pile":
        """The search's own box."""
        return cls(np.array([[box.lower, box.upper]]), np.full(1, floor), np.full(1, surprise))

    @classmethod
    def covering(cls, problem: Problem, floor: float = -np.inf, surprise: float = np.inf) -> "Pile":
        """The same, with the margin that rounding gives its faces."""
        return cls.whole(problem.box, floor, surprise)._replace(
            corners=boxes.with_margin(problem)[None]
        )


class Proof(NamedTuple):
    """Every wanted point is in an open box, in one that is stuck, or among those proved."""

    open: Pile
    stuck: Pile
    """Boxes that no cut would help."""
    proved: Certificates
    examined: int = 0
    effort: float = 0.0
    """What those boxes took, in about nanoseconds of one core. It is counted, not timed."""

    @classmethod
    def begin(cls, box: Box) -> "Proof":
        """A proof that knows nothing yet."""
        return cls(whole := Pile.whole(box), take(whole, slice(0)), Certificates.empty(box))

    @property
    def left(self) -> Pile:
        """The boxes that are neither cleared nor explained."""
        return stack_rows([self.open, self.stuck])

    @property
    def floor(self) -> float:
        """No local minimum is lower, if the proof is for minima."""
        parts = self.open.floor, self.stuck.floor, self.proved.floor
        return float(min(part.min(initial=np.inf) for part in parts))

    def leaves_little(self, box: Box) -> bool:
        """Whether all boxes that are left are small."""
        corners = self.left.corners
        return boxes.are_small(corners, boxes.scales(box, corners))

    def up_to(self, ceiling: float) -> "Proof":
        """The proof for the points whose values are no higher."""
        opened, stuck = (take(pile, ~(pile.floor > ceiling)) for pile in (self.open, self.stuck))
        return self._replace(
            open=opened, stuck=stuck, proved=take(self.proved, ~(self.proved.floor > ceiling))
        )


class Explored(NamedTuple):
    """What the kernel has left of some boxes, and what that took."""

    pile: Pile
    fate: np.ndarray
    examined: int
    effort: float


@dataclasses.dataclass(frozen=True)
class Prover:
    """The means of one search's proof."""

    problem: Problem
    goal: Goal
    statement: Statement
    strength: int | None
    """With none, f is only bounded."""
    set_aside: np.ndarray
    """Boxes round degenerate points, within which cutting would never end."""
    share: float = 1
    """Of the default limits. It is small if the proof is unlikely to close."""
    ceiling: float = np.inf
    """Places where f is higher are dropped."""
    enough: float = np.inf
    """A box in which f is surely higher is left open, and not cut."""
    seeks_best: bool = False
    """Whether the boxes now cut are those that could beat the best optimum."""
    needs_value: bool = True
    """Whether f is bounded beside its slopes."""

    def pending(self, pile: Pile) -> np.ndarray:
        """Which boxes are to be cut now."""
        return ~(pile.floor > self.enough)

    @functools.cached_property
    def _settings(self) -> dict[str, Any]:
        return boxes.settings(self.problem) | {
            "ceiling": self.ceiling,
            "enough": self.enough,
            "aside": self.set_aside,
            "aside_count": len(self.set_aside),
            "blame_weight": boxes.blame_weight(self.problem, self.seeks_best),
        }

    def _on_this_rank(
        self, table: np.ndarray, quota: float, most: int, patience: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Threads take lots in turn. Once it is late, those that remain stay as they are."""
        meter, statement, strength = self.problem.meter, self.statement, self.strength
        machine = (
            statement.on_values(False)
            if strength is None
            else statement.strategy(strength, self.problem.walls_hold, self.needs_value)
        )
        each = min(quota, most * statement.dimension * statement.values.cost)
        threads = int(
            np.clip(min(len(table), len(table) * each / _WORTH_A_THREAD), 1, host_cores())
        )
        lots = np.array_split(
            table, min(len(table), _LOTS_FOR_A_THREAD * threads) if threads > 1 else 1
        )
        done, numbers = [(lot, 0, 0.0) for lot in lots], iter(range(len(lots)))

        def work() -> None:
            for number in numbers:
                if not (number and meter.is_late()):
                    done[number] = machine.explore(
                        lots[number], quota=quota, most=most, patience=patience, **self._settings
                    )

        in_threads([work] * threads)
        left, examined, effort = zip(*done, strict=True)
        meter.charge(sum(examined), 1)
        return np.concatenate(left), np.array([[sum(examined), sum(effort)]])

    def explore(self, pile: Pile, quota: float = np.inf, most: int = 1) -> Explored:
        """Follow each box for at most so much effort, and so many boxes."""
        box, d = self.problem.box, self.problem.dimension
        table = np.zeros((pile.size, 2 * d + NOTES))
        table[:, : 2 * d] = pile.corners.reshape(pile.size, 2 * d)
        table[:, 2 * d + FLOOR], table[:, 2 * d + SURPRISE] = pile.floor, pile.surprise
        patience = _PATIENCE * (pile.size <= _FEW_BOXES and most > _PATIENCE)
        work = functools.partial(
            self._on_this_rank, quota=quota, most=min(most, MOST_IN_TURN), patience=patience
        )
        table, counts = self.problem.team.spread(work, table)
        corners, notes = (
            boxes.outward(table[:, : 2 * d].reshape(-1, 2, d), box.lower.dtype),
            table[:, 2 * d :],
        )
        surprise = np.nan_to_num(notes[:, SURPRISE], nan=np.inf)
        examined, effort = counts.sum(axis=0)
        return Explored(
            Pile(corners, notes[:, FLOOR], surprise), notes[:, REST], int(examined), effort
        )

    def _certify(self, proof: Proof, candidates: np.ndarray) -> tuple[np.ndarray, Certificates]:
        """Which candidates are explained, and the wanted points among them that are new."""
        explained, new = certificates.certify(self.problem, self.statement, candidates)
        least, most = self.goal.indices if self.goal.kind != "degenerate" else (1, 0)
        new = take(new, (new.index >= least) & (new.index <= most))
        is_repeat, clashes = certificates.repeats(self.problem.box, proof.proved, new)
        for region in new.region[clashes]:
            explained &= ~boxes.within(candidates, region)
        return explained, take(new, ~is_repeat & ~clashes)

    def _is_wedged(self, candidates: np.ndarray) -> np.ndarray:
        """Which have had their last chance. Where boundaries touch or repeat each other, boxes multiply as they shrink."""
        problem, statement = self.problem, self.statement
        if self.seeks_best or not problem.constraint:
            return np.zeros(len(candidates), bool)
        highest = statement.bounds(statement.values, candidates, is_linear=True).high[:, 1:]
        longest = boxes.spans(problem.box, candidates).max(axis=1)
        return (longest < problem.tolerances.distinct) & (highest >= 0).any(axis=1)

    def sweep(
        self, proof: Proof, chosen: np.ndarray, quota: float = np.inf, most: int = 1
    ) -> Proof:
        """The proof after the open boxes `chosen` have been explored, and the candidates in them tried."""
        waits = np.ones(proof.open.size, bool)
        waits[chosen] = False
        pile, fate, examined, effort = self.explore(take(proof.open, chosen), quota, most)
        rows, proved = np.flatnonzero((fate == CANDIDATE) | (fate == LAST_CANDIDATE)), proof.proved
        fate = np.where(fate == CANDIDATE, OPEN, np.where(fate == LAST_CANDIDATE, STUCK, fate))
        if len(rows) and self.strength is not None:
            explained, new = self._certify(proof, pile.corners[rows])
            fate[rows[self._is_wedged(pile.corners[rows])]] = STUCK
            fate[rows[explained]], proved = -1, stack_rows([proved, new])
            effort += certificates.effort(self.statement, explained)
        return Proof(
            stack_rows([take(proof.open, waits), take(pile, fate == OPEN)]),
            stack_rows([proof.stuck, take(pile, fate == STUCK)]),
            proved,
            proof.examined + examined,
            proof.effort + effort,
        )
