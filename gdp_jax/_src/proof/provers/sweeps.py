"""The state of a proof, and the step that bounds some of its boxes and cuts those that are left.

Reference: Hansen and Walster, Global Optimization Using Interval Analysis (2004), for branch and bound.
"""

import dataclasses
import enum
import functools
from collections.abc import Iterator
from typing import ClassVar, NamedTuple

import numpy as np

from gdp_jax._src.base.numerics import NEVER_ZERO, stack_rows, take
from gdp_jax._src.model.problem import Box, Problem
from gdp_jax._src.points.catalogue.goals import Goal
from gdp_jax._src.proof.provers import boxes, certificates
from gdp_jax._src.proof.provers.bounding import BoxBounds, is_long
from gdp_jax._src.proof.provers.certificates import NEARBY, Certificates
from gdp_jax._src.proof.provers.contraction import (
    Contracted,
    bound_value,
    contract,
    contract_fully,
    narrow,
    reaches_x,
)
from gdp_jax._src.proof.provers.shaving import shave

_SHRUNK = 0.6
"""A box that the bounds have shrunk to this share of its width is bounded again without a cut."""
_SMEAR = 0.3
"""The weight of a side's effect on the gradient, beside that of its length, in choosing the cut."""


class Strength(enum.IntEnum):
    """How much is done with each box. More takes fewer boxes, at a higher cost for each."""

    LIGHT = 0
    FULL = 1
    SHAVING = 2


class Pile(NamedTuple):
    """Boxes, with what the bounds said of the boxes that they were cut from."""

    corners: np.ndarray
    floor: np.ndarray
    surprise: np.ndarray

    @property
    def size(self) -> int:
        """The number of boxes."""
        return len(self.floor)


class Proof(NamedTuple):
    """Every wanted point is in an open box, in one that is stuck, or among those proved."""

    open: Pile
    stuck: Pile
    """Boxes that no cut would help."""
    proved: Certificates
    examined: int = 0

    @classmethod
    def begin(cls, box: Box) -> "Proof":
        """A proof that knows nothing yet."""
        whole = Pile(np.array([[box.lower, box.upper]]), np.full(1, -np.inf), np.full(1, np.inf))
        return cls(whole, take(whole, slice(0)), Certificates.empty(box))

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
        proved = take(self.proved, ~(self.proved.floor > ceiling))
        return Proof(opened, stuck, proved, self.examined)


class Sorted(NamedTuple):
    """The boxes that the bounds did not clear, and what is to become of each."""

    pile: Pile
    smear: np.ndarray
    shrunk: np.ndarray
    is_final: np.ndarray
    is_candidate: np.ndarray


@dataclasses.dataclass(frozen=True)
class Prover:
    """The means of one search's proof, where a point is a zero of the gradient."""

    problem: Problem
    goal: Goal
    kernel: BoxBounds
    set_aside: np.ndarray
    """Boxes round degenerate points, within which cutting would never end."""
    share: float
    """Of the default limits. It is small if the proof is unlikely to close."""
    compiled: bool = False
    ceiling: float = np.inf
    """A box in which f is surely higher is left open, and not cut."""
    strength: int = Strength.LIGHT
    seeks_best: bool = False
    """Whether the boxes now cut are those that could beat the best optimum."""
    certifies_the_best: ClassVar[bool] = True
    """Whether cuts go on until that optimum has a certificate, or only until nothing can beat it by the gap."""

    @staticmethod
    def clearing_kernel(problem: Problem, optimum: bool, strength: int) -> BoxBounds:
        """The bounds that clear and shrink boxes. This and the next two raise `NoRule`."""
        if problem.objective.has_open_loop:
            # Such a loop seldom has bounds, and its value is far quicker to refuse than its gradient.
            BoxBounds(problem, bound_value, optimum)
        return BoxBounds(problem, contract_fully if strength else contract, optimum)

    @staticmethod
    def curvature_kernel(problem: Problem, optimum: bool) -> BoxBounds:
        """The bounds on which certificates rest."""
        return BoxBounds(problem, certificates.bound_curvature, optimum)

    @staticmethod
    def value_kernel(problem: Problem) -> BoxBounds | None:
        """The bounds that are still worth having where no box can be cleared, if any."""
        is_of_use = problem.walls_hold and not is_long(problem)
        return BoxBounds(problem, bound_value, True) if is_of_use else None

    @property
    def shaves(self) -> bool:
        """Whether every cut of a box is tried before one is chosen."""
        return self.strength == Strength.SHAVING

    @property
    def cost(self) -> float:
        """The numbers computed for one box, if about half are cleared before they can be shaved."""
        return self.kernel.cost + (
            self.problem.dimension * self._narrowing.cost if self.shaves else 0
        )

    @property
    def evaluations(self) -> int:
        """The most that one box costs."""
        return 1 + certificates.EVALUATIONS + 2 * self.problem.dimension * self.shaves

    def stronger(self) -> Iterator["Prover"]:
        """The provers that do more with each box, and could gain by it."""
        if self.shaves or not self.kernel.is_quick_to_make:
            return
        kernel = BoxBounds(self.problem, contract_fully, self.problem.walls_hold)
        if self.strength == Strength.LIGHT:
            yield dataclasses.replace(self, kernel=kernel, strength=Strength.FULL)
        # A cut tells something of the other sides only by the pass backwards.
        if self.problem.dimension > 2 and reaches_x(self.problem.objective):
            yield dataclasses.replace(self, kernel=kernel, strength=Strength.SHAVING)

    @functools.cached_property
    def _narrowing(self) -> BoxBounds:
        return BoxBounds(self.problem, narrow, self.problem.walls_hold)

    def pending(self, pile: Pile) -> np.ndarray:
        """Which boxes reach below the ceiling."""
        return ~(pile.floor > self.ceiling)

    @functools.cached_property
    def _curvature(self) -> BoxBounds:
        return self.curvature_kernel(self.problem, self.problem.walls_hold)

    @property
    def _smear_weight(self) -> float:
        return _SMEAR

    def _is_closing(self, shrunk: np.ndarray) -> np.ndarray:
        """Which boxes behave as those round a point do."""
        return shrunk

    def _has_thinned(self, before: np.ndarray, after: np.ndarray) -> np.ndarray:
        """The pass backwards, which the light strength lacks, often narrows a few sides only."""
        return (self.strength > Strength.LIGHT) & boxes.has_thinned(before, after)

    def _certificates(self, candidates: np.ndarray) -> tuple[np.ndarray, Certificates]:
        return certificates.certify(
            self.problem, self._curvature, candidates, self.problem.walls_hold
        )

    @np.errstate(all="ignore")
    def bound(self, pile: Pile) -> Sorted:
        """Apply the bounds to each box."""
        box = self.problem.box
        result: Contracted = self.kernel(pile.corners, 1, self.compiled)
        result, pile = take((result, pile), ~result.cleared)
        before, after = boxes.spans(box, pile.corners), boxes.spans(box, result.corners)
        shrunk = after.max(axis=1) < _SHRUNK * before.max(axis=1)
        is_final = result.hopeless | ~boxes.cuttable(box, result.corners).any(axis=1)
        is_small = after.max(axis=1) < self.problem.eps**NEARBY
        is_candidate = is_final | is_small & self._is_closing(shrunk)
        for aside in self.set_aside:
            is_final |= boxes.within(result.corners, aside)
        floor = np.fmax(result.floor, pile.floor)
        smear = np.nan_to_num(result.smear * after / before)
        pile = Pile(result.corners, floor, np.nan_to_num(result.surprise.astype(float), nan=np.inf))
        shrunk |= self._has_thinned(before, after)
        return Sorted(pile, smear, shrunk, is_final, is_candidate & ~result.hopeless)

    def children(self, left: Sorted, least: int = 0) -> Pile:
        """The next boxes. Where there are fewer than `least`, more cuts cost nothing."""
        box, (pile, smear) = self.problem.box, take((left.pile, left.smear), ~left.shrunk)
        if self.shaves and pile.size:
            parts = shave(
                box, pile.corners, lambda halves: self._narrowing(halves, 1, self.compiled)
            )
            pile = take(pile, parts.owners)._replace(corners=parts.corners)
            return stack_rows([pile, take(left.pile, left.shrunk)])
        greatest = np.maximum(smear.max(axis=1, keepdims=True, initial=0), NEVER_ZERO)
        smear = self._smear_weight * smear / greatest
        while pile.size:
            sides, can_cut = boxes.spans(box, pile.corners), boxes.cuttable(box, pile.corners)
            chosen = ((sides / sides.max(axis=1, keepdims=True) + smear) * can_cut).argmax(axis=1)
            smear[np.arange(pile.size), chosen] /= 2
            twice = np.repeat(np.arange(pile.size), 2)
            pile = take(pile, twice)._replace(corners=boxes.halves(box, pile.corners, chosen))
            smear = smear[twice]
            if 2 * pile.size > least or not boxes.cuttable(box, pile.corners).any(axis=1).all():
                break
        return stack_rows([pile, take(left.pile, left.shrunk)])

    def _certify(self, proof: Proof, candidates: np.ndarray) -> tuple[np.ndarray, Certificates]:
        """Which candidates are explained, and the wanted points among them that are new."""
        explained, new = self._certificates(candidates)
        least, most = self.goal.indices if self.goal.kind != "degenerate" else (1, 0)
        new = take(new, (new.index >= least) & (new.index <= most))
        is_repeat, clashes = _repeats(self.problem.box, proof.proved, new)
        for region in new.region[clashes]:
            explained &= ~boxes.within(candidates, region)
        return explained, take(new, ~is_repeat & ~clashes)

    def cut(self, proof: Proof, chosen: np.ndarray | slice) -> tuple[Proof, Sorted]:
        """The proof after the open boxes `chosen` have been bounded and cut, without the candidates among them; and those."""
        waits = np.ones(proof.open.size, bool)
        waits[chosen] = False
        left = self.bound(take(proof.open, chosen))
        is_pending = self.pending(left.pile)
        proof = proof._replace(
            open=stack_rows([take(proof.open, waits), take(left.pile, ~is_pending)]),
            examined=proof.examined + int((~waits).sum()),
        )
        candidates = take(left, is_pending & left.is_candidate)
        return self._with_parts(proof, take(left, is_pending & ~left.is_candidate)), candidates

    def _with_parts(self, proof: Proof, left: Sorted) -> Proof:
        room = self.kernel.least_rows - self.pending(proof.open).sum()
        return proof._replace(
            open=stack_rows([proof.open, self.children(take(left, ~left.is_final), room)]),
            stuck=stack_rows([proof.stuck, take(left.pile, left.is_final)]),
        )

    def explain(self, proof: Proof, waiting: list[Sorted]) -> Proof:
        """The proof with the candidates that `cut` took out of it, each now explained or put back."""
        if not waiting or not (candidates := stack_rows(waiting)).pile.size:
            return proof
        explained, new = self._certify(proof, candidates.pile.corners)
        proof = proof._replace(proved=stack_rows([proof.proved, new]))
        return self._with_parts(proof, take(candidates, ~explained))

    def sweep(self, proof: Proof, chosen: np.ndarray | slice) -> Proof:
        """The proof after the open boxes `chosen` have been bounded, and cut or explained."""
        proof, candidates = self.cut(proof, chosen)
        return self.explain(proof, [candidates])


def _close_pairs(box: Box, points: Certificates, first_new: int) -> tuple[np.ndarray, np.ndarray]:
    """Rows i < j, with j new, among which are all whose errors overlap: by their places on a line."""
    slant = 1 / np.sqrt(np.arange(box.dimension) + np.pi)
    places = box.to_unit(points.x) @ slant
    reach = 2 * (points.error / box.width @ slant).max() + 4 * box.dimension * np.finfo(float).eps
    order = np.argsort(places)
    start, stop = (np.searchsorted(places[order], places[first_new:] + s * reach) for s in (-1, 1))
    later = np.repeat(np.arange(first_new, len(places)), stop - start)
    earlier = order[np.arange(len(later)) + np.repeat(stop - np.cumsum(stop - start), stop - start)]
    return earlier[earlier < later], later[earlier < later]


def _repeats(box: Box, known: Certificates, new: Certificates) -> tuple[np.ndarray, np.ndarray]:
    """Which new points are surely earlier ones, and which can be told neither to be so nor not."""
    is_repeat, clashes = np.zeros((2, len(new.x)), bool)
    if not len(new.x):
        return is_repeat, clashes
    every = stack_rows([known, new])
    earlier, later = _close_pairs(box, every, len(known.x))
    a, b, later = take(every, earlier), take(every, later), later - len(known.x)
    first, second = (np.stack([p.x - p.error, p.x + p.error], axis=1) for p in (a, b))
    same = boxes.within(first, b.region) | boxes.within(second, a.region)
    is_repeat[later[same]] = True
    clashes[later[boxes.meet(first, second) & ~same]] = True
    return is_repeat, clashes & ~is_repeat
