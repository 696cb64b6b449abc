"""Hold a proof to what the search has seen of f. One that misreads the program contradicts it.

Each check `against` something gives the reason to withdraw the proof, or an empty string.
"""

import numpy as np

from gdp_jax._src.base.numerics import ROUNDINGS
from gdp_jax._src.base.shapes import PerRowBools
from gdp_jax._src.base.tolerances import Tolerances
from gdp_jax._src.model.problem import Problem
from gdp_jax._src.points.catalogue.goals import Goal
from gdp_jax._src.points.survey.survey import Survey
from gdp_jax._src.points.verification.points import Points
from gdp_jax._src.proof.kernel.records import CLEARED
from gdp_jax._src.proof.prover import boxes
from gdp_jax._src.proof.prover.machines import Rows
from gdp_jax._src.proof.prover.standing import is_unique
from gdp_jax._src.proof.prover.statement import Statement, statement_of
from gdp_jax._src.proof.prover.sweeps import Proof
from gdp_jax._src.proof.tape.operations import VOID, NoRule

_EFFORT, _BUDGET_PARTS = 1e7, 20
"""The survey's boxes take about this effort in passes of intervals, and one of this many parts of a budget."""
_WIDE_BOXES, _WIDEST = 32, 0.1
"""So many of the survey's points also get a box of any size up to this share of the search's."""
_RADII = 8
"""A point is surely within this many of its measured error radii."""
_PAIRS_AT_ONCE = 2**20


def _ranges(statement: Statement, tape: Rows, corners: np.ndarray) -> np.ndarray:
    """The ends of f and of the gradient. An undefined f has an empty range. Nothing rests on an undefined gradient, so it has any."""
    found, d = statement.bounds(tape, corners, is_linear=True), statement.dimension
    whole_line = np.array([[-np.inf], [np.inf]])
    ranges = np.tile(whole_line, (len(corners), 1, 1 + d))
    ends = np.where(found.state[:, None] < VOID, found.ends, whole_line)
    ranges[..., : tape.has_value] = ends[..., : tape.has_value]
    if tape.slopes or statement.is_system:
        ranges[..., 1:] = ends[..., -d:]
    ranges[(found.state[:, : tape.has_value or d] == VOID).any(axis=1), :, :1] = -whole_line
    return ranges


@np.errstate(all="ignore")
def against_survey(problem: Problem, statement: Statement, tape: Rows, survey: Survey) -> str:
    """Whether the bounds round the survey's points hold the values and gradients that JAX gave there."""
    box, count = problem.box, len(survey.x)
    rows = np.concatenate([np.arange(count)[::-1], np.arange(count)[:_WIDE_BOXES]])
    shares = np.where(np.arange(len(rows)) < count, 0, _WIDEST * 2.0 ** -(rows / 2))
    most = problem.meter.affordable(min(len(rows), int(_EFFORT / tape.cost) + 1), _BUDGET_PARTS)
    rows, shares = rows[:most], shares[:most]
    if not most:
        return ""
    x, seen = survey.x[rows], np.column_stack([survey.value, survey.gradient / box.width])[rows]
    if problem.constraint:
        # The survey's values are those at feasible places nearby. Rounding can decide which, so both are found again.
        feasible = problem.team.spread(problem.without_contact().derivatives, x)
        x, seen[:, 0] = problem.real(feasible.x), feasible.value
    reach = ROUNDINGS * problem.eps * np.abs(x) + shares[:, None] * box.width
    low, high = np.moveaxis(_ranges(statement, tape, boxes.around(x, reach)), 1, 0)
    problem.meter.charge(most * (problem.team.rank == 0), 1)

    steepest = np.abs(survey.gradient[rows]).max(axis=1, keepdims=True)
    usual = np.column_stack(
        [np.full(most, np.median(np.abs(survey.value))), (survey.scale + steepest) / box.width]
    )
    slack = Tolerances(problem.objective.coarsest_eps).half_precision * (np.abs(seen) + usual)
    if problem.frame.scales is not None:
        low[:, 1:], high[:, 1:] = (
            end[:, 1:] * np.asarray(problem.frame.scales) for end in (low, high)
        )
    for row, column in np.argwhere((seen < low - slack) | (seen > high + slack)):
        part = f"the slope in {box.layout.names()[box.free[column - 1]]}" if column else "f"
        return f"at {box.show(x[row])} JAX gives {problem.sign * seen[row, column]:.6g} for {part}, which its bounds leave out"
    return ""


def against_values(problem: Problem, survey: Survey, floor: float, lowest: float) -> str:
    """Whether the `floor` under f lies below the `lowest` value seen."""
    size = abs(lowest) + np.quantile(np.abs(survey.value), 0.25, method="lower")
    if problem.constraint:  # A place is feasible only to rounding.
        size += survey.scale.max()
    if not lowest < floor - Tolerances(problem.objective.coarsest_eps).negligible * size:
        return ""
    return f"the search saw f = {problem.sign * lowest:.10g}, beyond its bound of {problem.sign * floor:.10g}"


def _surely_within(problem: Problem, points: Points, blur: np.ndarray | float = 0) -> np.ndarray:
    return boxes.around(points.x, (_RADII * points.radius + blur) * problem.box.width)


def strays(problem: Problem, goal: Goal, proof: Proof, points: Points) -> PerRowBools:
    """The wanted points that lie neither in a certificate's region, nor in a box that the proof has left."""
    box, is_stray = problem.box, goal.wants(points) & ~is_unique(proof, points)
    if not is_stray.any():
        return is_stray
    blur = Tolerances(problem.objective.coarsest_eps).half_precision * box.own_scale(points.x)
    near = _surely_within(problem, points, blur)
    # A point that is this near to a face may truly lie beyond it.
    is_stray &= problem.walls_hold | boxes.within(near, np.stack([box.lower, box.upper]))
    kept = np.concatenate([boxes.cover(box, proof.left.corners), proof.proved.region])
    while len(rows := np.flatnonzero(is_stray)) and len(kept):
        some, kept = np.split(kept, [1 + _PAIRS_AT_ONCE // len(rows)])
        is_stray[rows] = ~boxes.meet(near[rows, None], some).any(axis=1)
    return is_stray


@np.errstate(all="ignore")
def refuted(problem: Problem, survey: Survey, points: Points) -> PerRowBools:
    """Which points cannot be, by bounds over their errors that are true to the survey."""
    try:
        statement = statement_of(problem)
        machine = statement.strategy(statement.choices[-1], problem.walls_hold)
    except NoRule:
        return np.zeros(points.size, bool)
    # Bounds are on exact arithmetic, whose points are not quite those of a coarser one.
    coarsest = problem.objective.coarsest_eps
    blur = (coarsest > problem.eps) * Tolerances(coarsest).half_precision
    near = _surely_within(problem, points, blur * problem.box.own_scale(points.x))
    near = problem.box.clip(near) if problem.walls_hold else near
    low, high = np.moveaxis(_ranges(statement, statement.first, near)[..., 1:], 1, 0)
    is_refuted = machine.enclose(near, **boxes.settings(problem)).verdict == CLEARED
    is_refuted &= ((low > 0) | (high < 0)).any(axis=1) | bool(problem.constraint)
    return is_refuted & (
        is_refuted.any() and not against_survey(problem, statement, statement.first, survey)
    )
