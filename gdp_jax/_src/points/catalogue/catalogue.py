"""Everything that a search has found, and how the ends of new runs enter it."""

from typing import NamedTuple

import numpy as np

from gdp_jax._src.base.numerics import ROUNDINGS, stack_rows, take
from gdp_jax._src.base.shapes import PerRow, PerRowBools, Rows
from gdp_jax._src.model.problem import Box, Problem
from gdp_jax._src.points.catalogue import flats
from gdp_jax._src.points.catalogue.descents import can_descend, descend
from gdp_jax._src.points.catalogue.goals import Goal
from gdp_jax._src.points.catalogue.matching import apart, distinct, locate, merge
from gdp_jax._src.points.catalogue.second_looks import with_closer_looks
from gdp_jax._src.points.solvers.runs import Ends
from gdp_jax._src.points.survey.survey import Survey
from gdp_jax._src.points.verification import examine
from gdp_jax._src.points.verification.examine import Findings, Verdict
from gdp_jax._src.points.verification.points import Points
from gdp_jax._src.points.verification.probes import pattern

STEPPING_STONES = 2_000
"""The most regular points of other kinds that are kept."""
_KEPT_UNCONFIRMED = 64
_WAYS_OUT, _NUDGE, _STEPS_OUT = 4, 1e-3, 100
"""Descents from round a rough place: their number, how far off they start, and their most steps."""
_GONE = 10
"""One has left if it ends this many times as far off."""
_TRIED_AT_ONCE, _BUDGET_PARTS = 8, 4
"""If none of so many such places can be ruled out, the rest are not tried."""


class Unconfirmed(NamedTuple):
    """Ends of runs that could not be confirmed. Each verdict keeps its lowest values."""

    x: np.ndarray
    value: np.ndarray
    verdict: np.ndarray


class Catalogue(NamedTuple):
    """The confirmed points, in the order of discovery, and an account of the rest."""

    points: Points
    unconfirmed: Unconfirmed
    tally: np.ndarray
    """The number of runs that ended in each `Verdict` without giving a point."""
    overflow: int
    """The number of confirmed points for which there was no room."""

    @classmethod
    def empty(cls, box: Box) -> "Catalogue":
        """The catalogue before any run."""
        points = Points.empty(box)
        return cls(
            points,
            Unconfirmed(points.x, points.value, points.index),
            np.zeros(len(Verdict), int),
            0,
        )


def _note(problem: Problem, catalogue: Catalogue, new: Unconfirmed, runs: PerRow) -> Catalogue:
    """The catalogue with these unconfirmed ends, each of which stands for a number of `runs`."""
    unconfirmed = stack_rows([catalogue.unconfirmed, new])
    unconfirmed = take(unconfirmed, np.argsort(unconfirmed.value, kind="stable"))
    unconfirmed = take(unconfirmed, np.isfinite(unconfirmed.value))
    groups = [np.flatnonzero(unconfirmed.verdict == verdict) for verdict in Verdict]
    for verdict in Verdict.ROUGH, Verdict.UNSETTLED:  # Many runs come to rest at one such place.
        rows = groups[verdict]
        groups[verdict] = rows[apart(problem.space, unconfirmed.x[rows], problem.tolerances.coarse)]
    kept = np.concatenate([rows[:_KEPT_UNCONFIRMED] for rows in groups])
    tally = catalogue.tally + np.bincount(new.verdict, runs, len(Verdict)).astype(int)
    return catalogue._replace(unconfirmed=take(unconfirmed, np.sort(kept)), tally=tally)


def _within_room(goal: Goal, points: Points, capacity: int) -> tuple[Points, int]:
    """Drop what does not fit: the highest values first. Other kinds stay as places to jump from."""
    wanted, keep = goal.wants(points), goal.keeps(points)
    keep[np.flatnonzero(~wanted & (points.nullity == 0))[STEPPING_STONES:]] = False
    ranked = np.flatnonzero(wanted)
    excess = (
        ranked[np.argsort(points.value[ranked], kind="stable")[capacity:]]
        if len(ranked) > capacity
        else ranked[:0]
    )
    keep[excess] = False
    return take(points, keep), len(excess)


def _is_answered(problem: Problem, points: Points, x: Rows) -> PerRowBools:
    """Which doubtful places are so near to a point that rounding in f could have stopped a run there."""
    near = ROUNDINGS * problem.tolerances.half_precision * problem.box.zoom(x)
    return locate(problem.space, points, x, near) >= 0


def with_points(
    problem: Problem, goal: Goal, catalogue: Catalogue, points: Points, capacity: int
) -> Catalogue:
    """The catalogue with as many of these points as fit, and without the unconfirmed ends that they answer."""
    points, dropped = _within_room(goal, points, capacity)
    unconfirmed = take(
        catalogue.unconfirmed, ~_is_answered(problem, points, catalogue.unconfirmed.x)
    )
    return Catalogue(points, unconfirmed, catalogue.tally, catalogue.overflow + dropped)


def without(problem: Problem, catalogue: Catalogue, is_false: PerRowBools) -> Catalogue:
    """The catalogue in which these points are only ends that could not be confirmed."""
    kept, false = take(catalogue.points, ~is_false), take(catalogue.points, is_false)
    ends = Unconfirmed(false.x, false.value, np.full(false.size, Verdict.UNSETTLED))
    return _note(problem, catalogue._replace(points=kept), ends, np.maximum(false.hits, 1))


def with_places_of(problem: Problem, catalogue: Catalogue, later: Catalogue) -> Catalogue:
    """The catalogue with what a `later` one has seen, as ends that were not examined."""
    x, value = stack_rows([(part.x, part.value) for part in (later.points, later.unconfirmed)])
    ends = Unconfirmed(x, value, np.full(len(x), Verdict.SLOPED))
    ends = take(ends, ~_is_answered(problem, catalogue.points, x))
    return _note(problem, catalogue, ends, np.zeros(len(ends.x)))


def _sort_out(problem: Problem, goal: Goal, found: Findings) -> tuple[PerRowBools, PerRowBools]:
    """Which findings are points as they stand, and which must be explored all round."""
    regular, unclear = found.verdict == Verdict.REGULAR, found.verdict == Verdict.SINGULAR
    # A saddle on a face is an optimum if every way down leaves the box.
    on_face = np.asarray(problem.holding(found.points.x).any(axis=1))
    is_low = goal.admits(found.points)
    if problem.space.inequalities and (rows := (unclear | regular) & ~is_low).any():
        touches = problem.team.spread(problem.derivatives, found.points.x[rows]).is_active
        on_face[rows] |= touches[:, problem.space.equations :].any(axis=1)
    return regular & is_low, (unclear & is_low) | ((unclear | regular) & on_face & ~is_low)


def _leads_to_points(problem: Problem, points: Points, failed: Findings) -> PerRowBools:
    """Which rough places are no optima, as descents from all round them leave, and lead to listed ones. Rounding makes such places of a removable 0/0."""
    is_rough = np.isin(failed.verdict, [Verdict.ROUGH, Verdict.UNSETTLED])
    is_left, rows = np.zeros(len(is_rough), bool), np.flatnonzero(is_rough)
    if not (can_descend(problem) and points.size) or problem.runs_apart:
        return is_left
    box, ways, size = problem.box, pattern(_WAYS_OUT, problem.dimension), _TRIED_AT_ONCE
    while count := problem.meter.affordable(
        min(len(rows), size), _BUDGET_PARTS * _WAYS_OUT * _STEPS_OUT
    ):
        (some, rows), size = np.split(rows, [count]), 8 * size
        x = failed.points.x[some, None]
        starts = x + _NUDGE * ways * box.own_scale(x) * box.width
        ends = descend(problem, starts.reshape(-1, box.dimension), _STEPS_OUT, radius=_NUDGE)
        twins = locate(problem.space, points, ends.x, problem.tolerances.coarse * box.zoom(ends.x))
        gone = np.abs(ends.x.reshape(starts.shape) - x) / (box.own_scale(x) * box.width)
        stays = (gone.max(axis=2) < _GONE * _NUDGE) & np.isfinite(ends.value).reshape(count, -1)
        is_left[some] = (twins >= 0).reshape(count, -1).any(axis=1) & ~stays.any(axis=1)
        if not is_left[some].any():
            break
    return is_left


def _enter(
    problem: Problem, survey: Survey, goal: Goal, catalogue: Catalogue, found: Findings
) -> Catalogue:
    """The catalogue with the findings that are points, and with the rest among its unconfirmed ends."""
    space, (regular, unclear) = problem.space, _sort_out(problem, goal, found)
    # Degenerate points go first, because rounding makes a few of their candidates look regular.
    points, left = flats.settle(problem, survey, goal, catalogue.points, take(found, unclear))
    new = merge(space, take(found.points, regular))
    twins = locate(space, points, new.x, new.radius)
    points = stack_rows([points.credited(twins, new.hits), take(new, twins < 0)])

    failed = stack_rows([take(found, found.verdict > Verdict.SINGULAR), left])
    on_flat = flats.kinship(problem, survey, take(points, ~points.isolated), failed.points)
    failed = take(failed, ~on_flat.any(axis=1))
    if space.on_manifold:
        # A symmetry can lead a run to a point of another index than it seeks, where it stalls.
        (least, most), index = goal.indices, failed.points.index
        is_other = (failed.points.nullity == 0) & ((index < least) | (index > most))
        failed = take(failed, ~(is_other & (failed.verdict == Verdict.UNSETTLED)))
    failed = take(failed, ~_is_answered(problem, points, failed.points.x))
    failed = take(failed, ~_leads_to_points(problem, points, failed))
    unconfirmed = Unconfirmed(failed.points.x, failed.points.value, failed.verdict)
    return _note(problem, catalogue._replace(points=points), unconfirmed, failed.points.hits)


def _note_all(
    problem: Problem, catalogue: Catalogue, ends: Ends, verdict: Verdict, runs: PerRow | int
) -> Catalogue:
    new = Unconfirmed(ends.x, ends.value, np.full(count := len(ends.x), verdict))
    return _note(problem, catalogue, new, np.full(count, runs))


def _without_plateaus(
    problem: Problem, goal: Goal, catalogue: Catalogue, found: Findings
) -> tuple[Catalogue, Findings]:
    """A fit has many poor plateaus, where a term has died. Exploring them would take longer than all else, so they stay in doubt."""
    values = found.points.value
    best = np.append(catalogue.points.value, values[found.verdict <= Verdict.SINGULAR]).min(
        initial=np.inf
    )
    is_poor = examine.is_open(found) & (values > best + goal.gap(best))
    is_poor &= locate(problem.space, catalogue.points, found.points.x) < 0
    doubtful = take(found, is_poor)
    doubtful = take(doubtful, ~_leads_to_points(problem, catalogue.points, doubtful))
    poor, verdict = doubtful.points, doubtful.verdict
    ends = Unconfirmed(
        poor.x, poor.value, np.where(verdict == Verdict.ROUGH, verdict, Verdict.UNSETTLED)
    )
    return _note(problem, catalogue, ends, poor.hits), take(found, ~is_poor)


def _examined(
    problem: Problem,
    survey: Survey,
    goal: Goal,
    catalogue: Catalogue,
    fresh: Ends,
    is_sparing: bool,
) -> Catalogue:
    """The catalogue after examining one of each distinct end, the lowest first, within the budget."""
    first, places = distinct(problem.space, fresh.x, problem.tolerances.identical)
    order = np.argsort(fresh.value[first], kind="stable")
    fresh, hits = take(fresh, first[order]), np.bincount(places, minlength=len(first))[order]
    count = problem.meter.affordable(len(first), examine.EVALUATIONS)
    if count < len(first):
        catalogue = _note_all(
            problem, catalogue, take(fresh, slice(count, None)), Verdict.UNSETTLED, hits[count:]
        )
    if not count:
        return catalogue
    found = problem.team.spread(lambda x: examine.examine(problem, survey, x), fresh.x[:count])
    found = found._replace(points=found.points._replace(hits=hits[:count]))
    if problem.is_plain_fit or is_sparing:
        catalogue, found = _without_plateaus(problem, goal, catalogue, found)
    found = with_closer_looks(problem, survey, found)
    return _enter(problem, survey, goal, catalogue, found)


def absorb(
    problem: Problem,
    survey: Survey,
    goal: Goal,
    catalogue: Catalogue,
    ends: Ends,
    *,
    parents: PerRow | None = None,
    capacity: int = 2**62,
    is_sparing: bool = False,
) -> Catalogue:
    """The catalogue after `ends`, which all ranks hold. `parents` says where each jumped from.

    A round that `is_sparing` polished only its lowest ends, and explores no plateau that is above the best.
    """
    points, twins = catalogue.points, np.full(len(ends.x), -1)
    parents = twins.copy() if parents is None else parents
    jumps = points.jumps + np.bincount(parents[parents >= 0], minlength=points.size)
    tried = np.isfinite(ends.value)
    twins[tried] = locate(problem.space, points, ends.x[tried])
    points = points._replace(jumps=jumps).credited(twins, twins != parents)

    promising = ends.promising & (problem.walls_hold | ~ends.is_held)
    lost, fresh = take(ends, (twins < 0) & ~promising), take(ends, (twins < 0) & promising)
    catalogue = _note_all(problem, catalogue._replace(points=points), lost, Verdict.SLOPED, 1)
    if len(fresh.x):
        catalogue = _examined(problem, survey, goal, catalogue, fresh, is_sparing)
    return with_points(problem, goal, catalogue, catalogue.points, capacity)
