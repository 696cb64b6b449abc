"""Everything that a search has found, and how the ends of new runs enter it."""

from typing import NamedTuple

import numpy as np

from gdp_jax.catalogue import degenerate, examine
from gdp_jax.catalogue.examine import Findings, Verdict
from gdp_jax.catalogue.goals import Goal
from gdp_jax.catalogue.points import Points, locate, merge, thin
from gdp_jax.catalogue.runs import Ends
from gdp_jax.catalogue.survey import Survey
from gdp_jax.numerics import stack_rows, take
from gdp_jax.problem import Box, Problem

_REPRESENTATIVES = 3
_SHARP = 1e-3
"""A point that is more blurred than this, at the level of a continuum, is taken for part of it."""
_EXPLORED_AT_ONCE = 8
STEPPING_STONES = 2_000
"""The most regular points of other kinds that are kept."""
_KEPT_DOUBTS = 64


class Doubts(NamedTuple):
    """Ends of runs that could not be confirmed. Each verdict keeps its lowest values."""

    x: np.ndarray
    value: np.ndarray
    verdict: np.ndarray


class Catalogue(NamedTuple):
    """The confirmed points, in the order of discovery, and an account of the rest."""

    points: Points
    doubts: Doubts
    tally: np.ndarray
    """The number of runs that ended in each `Verdict` without giving a point."""
    overflow: int
    """The number of confirmed points for which there was no room."""

    @classmethod
    def empty(cls, box: Box) -> "Catalogue":
        """The catalogue before any run."""
        points = Points.empty(box)
        return cls(
            points, Doubts(points.x, points.value, points.index), np.zeros(len(Verdict), int), 0
        )


def _family(problem: Problem, survey: Survey, known: Points, new: Points) -> np.ndarray:
    """(new, known): whether both could lie on one continuum, along which f is constant."""
    gap = np.abs(new.value[:, None] - known.value)
    slack = 1e3 * problem.eps * np.abs(known.value) + problem.eps * np.quantile(
        np.abs(survey.value), 0.25, method="lower"
    )
    stiffest = np.abs(new.eigenvalues).max(axis=1, keepdims=True)
    slack = slack + stiffest * (100 * problem.eps * problem.box.width.min()) ** 2
    return (gap <= slack) & (new.index[:, None] == known.index)


def _settle(
    problem: Problem, survey: Survey, goal: Goal, points: Points, found: Findings
) -> tuple[Points, Findings]:
    """Add candidates that the Hessian cannot classify. Also returns those that stay in doubt."""
    box, doubts = problem.box, []
    found = take(found, np.argsort(-found.points.hits, kind="stable"))
    while found.points.size:
        count = problem.meter.affordable(
            min(found.points.size, _EXPLORED_AT_ONCE), degenerate.EVALUATIONS
        )
        if not count or problem.meter.halt():
            break
        head, found = take(found, slice(count)), take(found, slice(count, None))
        around = problem.team.spread(
            lambda rows: degenerate.surroundings(problem, survey, rows, goal.optimum), head
        )
        radius = np.repeat(around.radius[:, None], box.dimension, axis=1)
        explored = head.points._replace(radius=radius, isolated=around.isolated)
        kept = (around.locally_best | (not goal.optimum)) & ~around.tail
        doubts.append(take(head._replace(verdict=np.full(count, Verdict.FADED)), around.tail))
        for i in sorted(np.flatnonzero(kept), key=lambda i: around.isolated[i]):
            one, flats = take(explored, [i]), take(points, ~points.isolated)
            twin = locate(box, points, one.x, one.radius)[0]
            kin = _family(problem, survey, flats, one).sum()
            if twin >= 0:
                points = points._replace(
                    hits=points.hits + one.hits * (np.arange(points.size) == twin)
                )
            elif (
                (not kin or around.radius[i] < _SHARP)
                if one.isolated[0]
                else kin < _REPRESENTATIVES
            ):
                points = stack_rows([points, one])
        twins, refused = locate(box, points, found.points.x), take(explored, ~kept)
        points = _credit(points, twins, found.points.hits)
        flats = stack_rows([take(points, ~points.isolated), take(refused, ~refused.isolated)])
        covered = _family(problem, survey, flats, found.points).any(axis=1) | (
            locate(box, refused, found.points.x) >= 0
        )
        found = take(found, (twins < 0) & ~covered)
    left = found._replace(verdict=np.full(found.points.size, Verdict.UNSETTLED))
    return points, stack_rows([*doubts, left])


def _credit(points: Points, which: np.ndarray, hits: np.ndarray) -> Points:
    more = np.bincount(which[which >= 0], hits[which >= 0], points.size).astype(int)
    return points._replace(hits=points.hits + more)


def _note(
    catalogue: Catalogue, x: np.ndarray, value: np.ndarray, verdict: np.ndarray, runs: np.ndarray
) -> Catalogue:
    doubts = stack_rows([catalogue.doubts, Doubts(x, value, verdict)])
    doubts = take(doubts, np.argsort(doubts.value, kind="stable"))
    doubts = take(doubts, np.isfinite(doubts.value))
    kept = np.concatenate([np.flatnonzero(doubts.verdict == v)[:_KEPT_DOUBTS] for v in Verdict])
    tally = catalogue.tally + np.bincount(verdict, runs, len(Verdict)).astype(int)
    return catalogue._replace(doubts=take(doubts, np.sort(kept)), tally=tally)


def _within_room(goal: Goal, points: Points, capacity: int) -> tuple[Points, int]:
    """Drop what does not fit: the highest values first. Other kinds stay as places to jump from."""
    wanted, keep = goal.wants(points), np.ones(points.size, bool)
    keep[np.flatnonzero(~wanted & (points.nullity == 0))[STEPPING_STONES:]] = False
    ranked = np.flatnonzero(wanted)
    excess = (
        ranked[np.argsort(points.value[ranked], kind="stable")[capacity:]]
        if len(ranked) > capacity
        else ranked[:0]
    )
    keep[excess] = False
    return take(points, keep), len(excess)


def with_points(
    problem: Problem, goal: Goal, catalogue: Catalogue, points: Points, capacity: int
) -> Catalogue:
    """The catalogue with as many of these points as fit, and without the doubts that they answer."""
    points, dropped = _within_room(goal, points, capacity)
    answered = locate(problem.box, points, catalogue.doubts.x, 4 * problem.eps**0.5) >= 0
    doubts = take(catalogue.doubts, ~answered)
    return Catalogue(points, doubts, catalogue.tally, catalogue.overflow + dropped)


def absorb(
    problem: Problem,
    survey: Survey,
    goal: Goal,
    catalogue: Catalogue,
    ends: Ends,
    *,
    parents: np.ndarray | None = None,
    capacity: int = 2**62,
) -> Catalogue:
    """The catalogue after `ends`, which all ranks hold. `parents` says where each jumped from."""
    box, points = problem.box, catalogue.points
    parents = np.full(len(ends.x), -1) if parents is None else parents
    points = points._replace(
        jumps=points.jumps + np.bincount(parents[parents >= 0], minlength=points.size)
    )
    twins = np.where(np.isfinite(ends.value), locate(box, points, ends.x), -1)
    points = _credit(points, twins, (twins != parents).astype(int))
    lost = take(ends, (twins < 0) & ~ends.promising)
    catalogue = _note(
        catalogue, lost.x, lost.value, np.full(len(lost.x), Verdict.SLOPED), np.ones(len(lost.x))
    )

    fresh = take(ends, (twins < 0) & ends.promising)
    first, places = thin(box, fresh.x, problem.eps**0.8)
    order = np.argsort(fresh.value[first], kind="stable")
    first, hits = first[order], np.bincount(places, minlength=len(first))[order]
    count = problem.meter.affordable(len(first), examine.EVALUATIONS)
    unseen = take(fresh, first[count:])
    catalogue = _note(
        catalogue, unseen.x, unseen.value, np.full(len(unseen.x), Verdict.UNSETTLED), hits[count:]
    )
    if count:
        found = problem.team.spread(
            lambda x: examine.examine(problem, survey, x, goal.optimum), fresh.x[first[:count]]
        )
        found = found._replace(points=found.points._replace(hits=hits[:count]))
        regular, unclear = found.verdict == Verdict.REGULAR, found.verdict == Verdict.SINGULAR
        if goal.optimum:
            # A saddle on a face is an optimum if every way down leaves the box.
            on_face = ((found.points.x <= box.lower) | (found.points.x >= box.upper)).any(axis=1)
            unclear = (unclear & (found.points.index == 0)) | (
                (unclear | regular) & on_face & (found.points.index > 0)
            )
            regular &= found.points.index == 0
        # Degenerate points go first, because rounding makes a few of their candidates look regular.
        points, left = _settle(problem, survey, goal, points, take(found, unclear))
        new = merge(box, take(found.points, regular))
        twins = locate(box, points, new.x, new.radius)
        points = stack_rows([_credit(points, twins, new.hits), take(new, twins < 0)])
        failed = stack_rows([take(found, found.verdict > Verdict.SINGULAR), left])
        on_flat = _family(problem, survey, take(points, ~points.isolated), failed.points).any(
            axis=1
        )
        failed = take(failed, ~on_flat)
        failed = take(failed, locate(box, points, failed.points.x, 4 * problem.eps**0.5) < 0)
        catalogue = _note(
            catalogue, failed.points.x, failed.points.value, failed.verdict, failed.points.hits
        )

    return with_points(problem, goal, catalogue, points, capacity)
