"""Put proved points into a catalogue, and say how much of it the proof bears out."""

from typing import NamedTuple

import numpy as np

from gdp_jax._src.base.numerics import put, stack_rows, take
from gdp_jax._src.base.shapes import PerRow, PerRowBools, Rows
from gdp_jax._src.base.tolerances import Tolerances
from gdp_jax._src.model.problem import Problem
from gdp_jax._src.model.problem.space import Space
from gdp_jax._src.points.catalogue.goals import Goal
from gdp_jax._src.points.catalogue.matching import locate, merge
from gdp_jax._src.points.survey.survey import Survey
from gdp_jax._src.points.verification.models import Models
from gdp_jax._src.points.verification.points import Points
from gdp_jax._src.points.verification.probes import LocalScaling
from gdp_jax._src.proof.prover import boxes
from gdp_jax._src.proof.prover.certificates import Certificates
from gdp_jax._src.proof.prover.krawczyk import ROUNDED_UP
from gdp_jax._src.proof.prover.sweeps import Proof

_TIGHT = 16
"""A box that lies within so many errors of a point can hide none that could be told from it."""


def _twins(space: Space, points: Points, new: Certificates) -> tuple[PerRow, PerRow]:
    """The certificates that are of listed points, and those points. The closer matches come first."""
    twins = locate(space, points, new.x, new.error / space.box.width)
    rows = np.flatnonzero(twins >= 0)
    at = points.x[twins[rows]]
    is_inside = boxes.within(np.stack([at, at], 1), new.region[rows])
    # A degenerate point's radius may take in a regular point that is not the same.
    is_regular = points.nullity[twins[rows]] == 0
    rows = np.concatenate([rows[is_inside], rows[~is_inside & is_regular]])
    return rows, twins[rows]


def _moved(new: Certificates, rows: PerRow, places: Rows) -> Certificates:
    """The certificates with those `rows` centred on the listed places, where these are as good."""
    gap = np.abs(places.astype(float) - new.x[rows])
    is_good = (gap <= new.error[rows]).all(axis=1)
    rows, places, gap = take((rows, places, gap), is_good)
    return put(new, rows, take(new, rows)._replace(x=places, error=new.error[rows] + gap))


def _described(problem: Problem, survey: Survey, new: Certificates) -> tuple[Points, PerRowBools]:
    """The points by JAX's derivatives, and where those plainly contradict the certificates."""
    coarse = Tolerances(problem.objective.coarsest_eps).coarse

    def describe(x: Rows) -> tuple[Points, Rows, PerRowBools, PerRowBools]:
        lens = LocalScaling(problem, x)
        models = Models(lens, derivatives := lens.derivatives(), survey)
        is_steep = (np.abs(models.gradient) > coarse * survey.scale * lens.zoom).any(axis=1)
        is_curved = models.sound & (models.size.min(axis=1) > coarse * models.size.max(axis=1))
        points = models.points(np.zeros(x.shape), np.zeros(x.shape, bool))
        return points, derivatives.x, is_steep & (models.newton_length > coarse), is_curved

    proved, evaluated, is_sloped, is_curved = problem.team.spread(describe, new.x)
    # A place that is very near to a boundary is evaluated on it, and there f may be quite another.
    is_moved = (np.abs(evaluated - new.x) > _TIGHT * new.error).any(axis=1)
    proved = proved._replace(value=np.where(is_moved, new.floor, proved.value))
    is_denied = ~is_moved & (is_sloped | is_curved & (proved.index != new.index))
    radius = ROUNDED_UP * new.error / problem.box.width
    return proved._replace(index=new.index, radius=radius, hits=0 * proved.hits), is_denied


@np.errstate(all="ignore")
def adopt(
    problem: Problem, survey: Survey, points: Points, new: Certificates
) -> tuple[Points, Certificates, Rows]:
    """The points with the `new` ones among them; the certificates, moved to the listed places; and the places of any that JAX denies."""
    space = problem.space
    matched, twins = _twins(space, points, new)
    twins, firsts = np.unique(twins, return_index=True)
    rows, old = matched[firsts], take(points, twins)
    new = _moved(new, rows, old.x)
    proved, is_denied = _described(problem, survey, new)
    points = put(points, twins, take(proved, rows)._replace(hits=old.hits, jumps=old.jumps))
    # A second certificate by one point is of a copy under a symmetry, and else of another point.
    others = take(proved, np.setdiff1d(np.arange(proved.size), matched if space.symmetry else rows))
    return (
        stack_rows([points, merge(space, others) if space.symmetry else others]),
        new,
        new.x[is_denied],
    )


def _among(x: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Which rows of x are, to the last bit, rows of `others`."""
    known = {row.tobytes() for row in others}
    return np.array([row.tobytes() in known for row in x], bool)


def is_unique(proof: Proof, points: Points) -> np.ndarray:
    """Which points have a certificate."""
    return _among(points.x, proof.proved.x)


def _each_holds_one(space: Space, unresolved: np.ndarray, points: Points) -> bool:
    """Whether every box holds one of the points, or a copy of one."""
    near = boxes.around(points.x, points.radius * space.box.width)
    empty = unresolved[~boxes.meet(unresolved[:, None], near).any(axis=1)]
    if not space.symmetry:
        return not len(empty)
    return bool(
        (locate(space, points, boxes.centres(empty), boxes.widths(space.box, empty) / 2) >= 0).all()
    )


def _is_tight(space: Space, unresolved: np.ndarray, points: Points) -> bool:
    """Whether each box is hardly larger than the error of the point that it holds."""
    box = space.box
    owners = locate(space, points, boxes.centres(unresolved), boxes.widths(box, unresolved) / 2)
    return bool(
        (owners >= 0).all()
        and (boxes.widths(box, unresolved) <= _TIGHT * points.radius[owners]).all()
    )


class Standing(NamedTuple):
    """What a proof says of a catalogue."""

    unique: np.ndarray
    unresolved: np.ndarray
    is_nearly_proved: bool
    """Whether no more than a few small boxes are unresolved."""
    is_explained: bool
    """Whether, too, each of them holds an isolated point of the catalogue."""
    is_tight: bool
    """Whether, too, none has room for a second point that could be told from that one."""

    @property
    def is_proved(self) -> bool:
        """Whether the box holds the wanted points of the catalogue and no others."""
        return not len(self.unresolved)


def assess(space: Space, goal: Goal, proof: Proof, points: Points) -> Standing:
    """A listed point that has no certificate is unresolved."""
    proof = proof.up_to(goal.ceiling(points))
    box, unique, left = space.box, is_unique(proof, points), proof.left
    near = box.clip(boxes.around(points.x, points.radius * box.width))
    if proof.examined:
        dropped = ~_among(proof.proved.x, points.x)
        if space.symmetry:
            dropped &= locate(space, points, proof.proved.x, proof.proved.error / box.width) < 0
        extra = [near[goal.wants(points) & ~unique], proof.proved.region[dropped]]
        unresolved = boxes.cover(box, box.clip(np.concatenate([left.corners, *extra])))
    else:
        unresolved = np.array([[box.lower, box.upper]])
    is_near = boxes.are_few_and_small(unresolved, boxes.scales(box, unresolved))
    is_explained = is_near and _each_holds_one(space, unresolved, take(points, points.isolated))
    is_explained &= bool(points.isolated[~(points.value > goal.ceiling(points))].all())
    is_tight = is_explained and _is_tight(space, unresolved, points)
    return Standing(unique, unresolved, is_near, is_explained, is_tight)
