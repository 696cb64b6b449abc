"""How degenerate points, and the continua along which f is flat, enter a catalogue."""

import numpy as np
from scipy import spatial

from gdp_jax._src.base.numerics import put, stack_rows, take
from gdp_jax._src.base.shapes import PerRowBools, Rows
from gdp_jax._src.model.problem import Problem
from gdp_jax._src.points.catalogue.goals import Goal
from gdp_jax._src.points.catalogue.matching import locate
from gdp_jax._src.points.solvers.runs import RUN_COST, nearest, polish
from gdp_jax._src.points.survey.survey import Survey
from gdp_jax._src.points.verification import degenerate, examine
from gdp_jax._src.points.verification.examine import Findings, Verdict
from gdp_jax._src.points.verification.points import Points

_REPRESENTATIVES, _MOST_AT_A_LEVEL = 3, 24
"""So many points are listed for the continua at one value of f, and then one for each further curve or surface."""
_STEPS, _REFINEMENTS = 12, 3
"""A way along a continuum is made of this many steps, the longest of which is divided again this often."""
_ITERATIONS = 60
_ALONG_A_LINE = np.geomspace(1e-3, 0.7, 8)
"""The shares of a straight way at which it is examined."""
_SHARP = 1e-3
"""A point that is more blurred than this, at the level of a continuum, is taken for part of it."""
_EXPLORED_AT_ONCE = 8
_VALUE_ROUNDING, _PLACE_ROUNDING = 1e3, 100
"""Along a continuum, f and x are taken to be exact to this many rounding units."""
_USUAL = 0.25
"""This quantile of |f| is the size of its terms, where they cancel. Walls would swell a higher one."""


def _slack(problem: Problem, survey: Survey, known: Points, new: Points) -> np.ndarray:
    """(new, known): how far rounding can set two values on one continuum apart."""
    usual = np.quantile(np.abs(survey.value), _USUAL, method="lower")
    stiffest = np.nan_to_num(np.abs(new.eigenvalues)).max(axis=1, keepdims=True)
    slack = problem.eps * (_VALUE_ROUNDING * np.abs(known.value) + usual) + survey.value_rounding(
        problem
    )
    return slack + stiffest * (_PLACE_ROUNDING * problem.eps * problem.box.width.min()) ** 2


def kinship(problem: Problem, survey: Survey, known: Points, new: Points) -> np.ndarray:
    """(new, known): whether both could lie on one continuum, along which f is constant."""
    if not known.size:
        return np.zeros((new.size, 0), bool)
    is_level = np.abs(new.value[:, None] - known.value) <= _slack(problem, survey, known, new)
    return is_level & (new.index[:, None] == known.index)


def _are_joined(
    problem: Problem, survey: Survey, goal: Goal, one: Points, others: Points, crossings: Points
) -> PerRowBools | None:
    """Whether one smooth continuum leads from a point to each of the others; None if that cannot be tried.

    Newton's method takes each place on the straight way to the nearest continuum. Along one, the longest
    step shrinks when it is divided. A leap from one to another does not. The way avoids `crossings`.
    """
    box, count, rows = problem.box, others.size, np.arange(others.size)
    # Under a symmetry, the way would have to lead to the nearest copy.
    if (
        problem.space.symmetry
        or problem.meter.affordable(count, 2 * RUN_COST * _STEPS * _REFINEMENTS) < count
    ):
        return None
    start, stop, slack = (
        np.repeat(one.x, count, axis=0),
        others.x,
        _slack(problem, survey, others, one).T,
    )
    shares = np.arange(1, _STEPS)[:, None] / _STEPS
    for _ in range(_REFINEMENTS):
        whole = np.abs((stop - start) / box.width).max(axis=1)
        x = (start[:, None] + shares * (stop - start)[:, None]).reshape(-1, box.dimension)
        radius = np.repeat(whole / _STEPS + problem.eps, _STEPS - 1)
        ends = polish(problem, nearest(problem, box.clip(x), radius), _ITERATIONS)
        is_on = ends.promising & (locate(problem.space, crossings, ends.x) < 0)
        is_on = is_on.reshape(count, -1) & (
            np.abs(ends.value.reshape(count, -1) - others.value[:, None]) <= slack
        )
        way = np.hstack([start[:, None], ends.x.reshape(count, _STEPS - 1, -1), stop[:, None]])
        # A run that ends elsewhere leaves the way where it was.
        reached = np.maximum.accumulate(
            np.pad(is_on, [(0, 0), (1, 1)], constant_values=True) * np.arange(_STEPS + 1), axis=1
        )
        way = way[rows[:, None], reached]
        steps = np.abs(np.diff(way, axis=1) / box.width).max(axis=2)
        start, stop = (way[rows, steps.argmax(axis=1) + end] for end in (0, 1))
        if not is_on.any():
            break  # The same runs would be made again.
    return steps.max(axis=1) <= whole / 2 + others.radius.max(axis=1)


def _in_a_cloud(
    problem: Problem, survey: Survey, goal: Goal, points: Points, one: Points
) -> Points | None:
    """The points with a wider error for one of them, if this is only a place in the noise round it."""
    gaps = np.abs(problem.space.offsets(points.x, one.x) / problem.box.zoom(one.x)).max(axis=1)
    if not (one.nullity[0] and points.size) or gaps[row := gaps.argmin()] > _SHARP:
        return None
    near, known = gaps <= 2 * gaps[row], take(points, [row])
    is_alone = (points.isolated & (points.nullity > 0))[near].all()
    if not (is_alone and _lies_on_a_line(problem, survey, goal, one, known)):
        return None
    radius = np.maximum(known.radius, 2 * gaps[row] * problem.box.zoom(one.x))
    return put(points, [row], known._replace(radius=radius, hits=known.hits + one.hits))


def _admitted(problem: Problem, survey: Survey, goal: Goal, points: Points, one: Points) -> Points:
    """The points with one more, unless it is known already or its continuum has enough."""
    twin = locate(problem.space, points, one.x, one.radius)
    if twin[0] >= 0:
        return points.credited(twin, one.hits)
    if widened := _in_a_cloud(problem, survey, goal, points, one):
        return widened
    kin = take(points, ~points.isolated & kinship(problem, survey, points, one)[0])
    if one.isolated[0]:
        is_new = not kin.size or one.radius.max() < _SHARP
    else:
        # A crossing has more flat directions, and stands for none of the curves that meet there.
        alike = take(kin, kin.nullity <= one.nullity)
        is_new = alike.size < _REPRESENTATIVES
        if not is_new and alike.size < _MOST_AT_A_LEVEL:
            joined = _are_joined(
                problem, survey, goal, one, alike, take(points, points.nullity > one.nullity)
            )
            is_new = joined is not None and not joined.any()
    return stack_rows([points, one]) if is_new else points


def _lies_on_a_line(problem: Problem, survey: Survey, goal: Goal, one: Points, kin: Points) -> bool:
    """Whether the straight way to one of its kin is degenerate throughout. Runs can slide off such a line."""
    x = one.x + _ALONG_A_LINE[:, None, None] * (kin.x - one.x)
    if problem.meter.affordable(x[..., 0].size, examine.EVALUATIONS) < x[..., 0].size:
        return False
    verdicts = problem.team.spread(
        lambda rows: examine.examine(problem, survey, rows).verdict,
        problem.box.clip(x.reshape(-1, problem.dimension)),
    )
    return bool((verdicts.reshape(len(x), -1) == Verdict.SINGULAR).all(axis=0).any())


def _with_crossings(problem: Problem, survey: Survey, goal: Goal, points: Points) -> Points:
    """Runs come back to a point where continua cross, as to an isolated one. A way along them tells."""
    continua = take(points, ~points.isolated)
    for row in np.flatnonzero(points.isolated & (points.nullity > 0) & bool(continua.size)):
        one = take(points, [row])
        kin = take(continua, kinship(problem, survey, continua, one)[0])
        if kin.size and (
            np.any(_are_joined(problem, survey, goal, one, kin, one))
            or _lies_on_a_line(problem, survey, goal, one, kin)
        ):
            points = points._replace(isolated=put(points.isolated, row, False))
    return points


def _farthest(problem: Problem, known: Rows, x: Rows, among: PerRowBools) -> list[int]:
    """A batch of those rows of x, each as far as can be from the known places and from the rest of the batch."""
    if not among.any():
        return []
    unit, chosen = problem.box.to_unit(x), []
    gaps = np.where(among, spatial.KDTree(problem.box.to_unit(known)).query(unit)[0], -np.inf)
    for _ in range(min(_EXPLORED_AT_ONCE, among.sum())):
        chosen.append(int(gaps.argmax()))
        gaps = np.minimum(gaps, np.linalg.norm(unit - unit[chosen[-1]], axis=1))
    return chosen


def _explored(
    problem: Problem, survey: Survey, goal: Goal, found: Findings
) -> tuple[Points, Points, Findings]:
    """After runs from all round each: those that are points, with any regular ones beside them; those that are not; and those where rounding hides a slope."""
    around = problem.team.spread(lambda rows: degenerate.surroundings(problem, survey, rows), found)
    radius = around.radius[:, None] * problem.box.zoom(found.points.x)
    explored = found.points._replace(radius=radius, isolated=around.isolated)
    kept = ~goal.improves(around.lowest, found.points.value) & ~around.is_false
    kept &= ~(is_hidden := around.tail | around.is_tilted)
    hidden = found._replace(verdict=np.where(around.tail, Verdict.FADED, Verdict.UNSETTLED))
    beside = around.neighbours
    beside = take(beside, (beside.hits > 0) & goal.admits(beside))
    return (
        stack_rows([beside, take(explored, kept)]),
        take(explored, ~kept),
        take(hidden, is_hidden),
    )


def settle(
    problem: Problem, survey: Survey, goal: Goal, points: Points, found: Findings
) -> tuple[Points, Findings]:
    """Add candidates that the Hessian cannot classify. Also returns those that stay in doubt.

    Exploring is costly, so a few go first, and the others that they account for are dropped.
    """
    found, unconfirmed = take(found, np.argsort(-found.points.hits, kind="stable")), []
    known = points.size
    while found.points.size:
        count = min(found.points.size, _EXPLORED_AT_ONCE)
        count = problem.meter.affordable(count, degenerate.EVALUATIONS)
        if not count or problem.meter.halt():
            break
        kept, refused, tails = _explored(problem, survey, goal, take(found, slice(count)))
        found = take(found, slice(count, None))
        unconfirmed.append(tails)
        before = points.size
        for row in np.argsort(kept.isolated, kind="stable"):
            points = _admitted(problem, survey, goal, points, take(kept, [row]))
        twins = locate(problem.space, points, found.points.x)
        points = points.credited(twins, found.points.hits)
        continua = stack_rows([take(points, ~points.isolated), take(refused, ~refused.isolated)])
        covered = kinship(problem, survey, continua, found.points).sum(axis=1) > 0
        if points.size > before and not problem.space.symmetry:
            # Another continuum may lie at the same level.
            covered[_farthest(problem, continua.x, found.points.x, covered & (twins < 0))] = False
        covered |= locate(problem.space, refused, found.points.x) >= 0
        found = take(found, (twins < 0) & ~covered)
    points = _with_crossings(problem, survey, goal, points) if points.size > known else points
    left = found._replace(verdict=np.full(found.points.size, Verdict.UNSETTLED))
    return points, stack_rows([*unconfirmed, left])
