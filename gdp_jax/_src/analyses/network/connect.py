"""`connect`: from each saddle of index 1 down to the two minima that it joins."""

import dataclasses
import functools
from typing import Any

import numpy as np

from gdp_jax._src.analyses.network import flow
from gdp_jax._src.analyses.network.flow import Fate, Paths
from gdp_jax._src.analyses.network.network import Network
from gdp_jax._src.base import checks
from gdp_jax._src.base.numerics import take
from gdp_jax._src.base.parallel.signals import stoppable
from gdp_jax._src.base.shapes import Arguments, Communicator, Function, PerRow, Rows
from gdp_jax._src.base.tolerances import Tolerances
from gdp_jax._src.model.geometry.declarations import Declared
from gdp_jax._src.model.problem import Problem
from gdp_jax._src.points.catalogue.catalogue import Catalogue, absorb
from gdp_jax._src.points.catalogue.goals import Goal
from gdp_jax._src.points.catalogue.matching import locate
from gdp_jax._src.points.catalogue.number import NumberPosterior
from gdp_jax._src.points.solvers.runs import Starts, polish
from gdp_jax._src.points.survey.survey import run_survey, scatter
from gdp_jax._src.points.verification.points import Points
from gdp_jax._src.search.driver.endings import Ending
from gdp_jax._src.search.driver.loop import running
from gdp_jax._src.search.driver.options import Options, check_only
from gdp_jax._src.search.driver.task import Call, set_up
from gdp_jax._src.search.results import archive
from gdp_jax._src.search.results.assembly import account, assemble, geometry
from gdp_jax._src.search.results.format import PER_POINT
from gdp_jax._src.search.results.result import Result, check_finite

_NEAR = 1e-4
"""The trust radius of the Newton runs that finish the paths, as a share of the box."""
_UNUSED_SAMPLES = 32
"""f does not depend on a coordinate if its slope is exactly zero at this many places."""


def _call(f: Function, result: Result, symmetry: Declared, constraint: Function | None) -> Call:
    checks.check_type("result", result, Result)
    check_finite("connect", result)
    if result.method not in ("find", "connect"):
        raise ValueError(
            f"connect needs the saddles that find lists, not a result of {result.method}"
        )
    if result.active.shape[1]:
        raise ValueError("connect cannot keep its paths within an inequality: search without one")
    constraint = constraint or result.constraint
    if result.multipliers.shape[1] and constraint is None:
        raise ValueError(
            "this result has a constraint, which a file does not keep: pass constraint= again"
        )
    lower, upper = (result.layout.unflatten(bound) for bound in (result.lower, result.upper))
    return Call(f, lower, upper, symmetry=symmetry or result.symmetry, constraint=constraint)


def _check_function(problem: Problem, points: Result) -> None:
    """Refuse an f or `args` for which the result's points are not stationary."""
    x, eps = points.vectors[:, problem.box.free], max(problem.eps, np.finfo(points.fun.dtype).eps)
    value, gradient, hessian = problem.alone().evaluate(x)
    size = np.abs(hessian).max(axis=(1, 2), initial=0)
    is_same = np.abs(value - points.fun) <= Tolerances(eps).half_precision * (np.abs(value) + size)
    is_same &= np.abs(gradient).max(axis=1, initial=0) <= Tolerances(eps).half_precision * size
    for row in np.flatnonzero(~is_same):
        raise ValueError(
            f"f and args are not those of the result: at its saddle {problem.box.show(x[row])} f is "
            f"{value[row]:.10g} where it was {points.fun[row]:.10g}, or the gradient is not zero."
        )


def _reached(problem: Problem, x: Rows) -> tuple[Points, PerRow]:
    """The distinct minima by the rows of x, and the number of the one at each row, or -1."""
    goal, ends = Goal("all", problem.space.dimension), polish(problem, Starts.at(x, 0, 1, _NEAR))
    catalogue = absorb(
        problem, run_survey(problem, x[:0]), goal, Catalogue.empty(problem.box), ends
    )
    points = take(catalogue.points, catalogue.points.index == 0)
    return points, np.where(np.isfinite(ends.value), locate(problem.space, points, ends.x), -1)


def _joined(old: Result, new: Result) -> Result:
    """Minima that a search listed and others that it did not, lowest first."""
    width = max(old.eigenvalues.shape[1] * bool(len(old)), new.eigenvalues.shape[1])

    def padded(result: Result, name: str) -> np.ndarray:
        column = getattr(result, name)
        if name != "eigenvalues":
            return column
        return np.pad(column, [(0, 0), (0, width)], constant_values=np.nan)[:, :width]

    order = np.argsort(np.concatenate([old.fun, new.fun]), kind="stable")
    columns: dict[str, Any] = {
        name: np.concatenate([padded(old, name), padded(new, name)])[order] for name in PER_POINT
    }
    return dataclasses.replace(new, **columns)


def _minima(problem: Problem, result: Result, x: Rows) -> tuple[Result, PerRow]:
    """The result's minima with any new ones by the rows of x, and the one that each row is by, or -1."""
    box, known = problem.box, result.select("minimum")
    points, owners = _reached(problem, x)
    new = take(points, ~np.isin(np.arange(points.size), _rows_among(problem, points, known)))
    if new.size:
        listed = assemble(
            box,
            new,
            method="connect",
            complete=False,
            status=Ending.FINISHED.value,
            message=f"{new.size:,} of these minima were reached from the saddles, and not by the search.",
            unconfirmed=0,
            number_posterior=NumberPosterior.beyond(len(known) + new.size, 1, 1),
            stages=result.stages,
            chains=result.chains,
            **geometry(problem, new),
            **account(problem, problem.meter.totals()),
        )
        known = _joined(known, listed)
    # Rows that reached no minimum, and minima that no row reached, go to a spare place at the end.
    row_of = np.full(points.size + 1, -1)
    row_of[_rows_among(problem, points, known)] = np.arange(len(known))
    return known, np.where(owners >= 0, row_of[owners], -1)


def _rows_among(problem: Problem, points: Points, listed: Result) -> PerRow:
    """For each listed point, its row among `points`, or -1."""
    free, width = problem.box.free, problem.box.width
    return locate(problem.space, points, listed.vectors[:, free], listed.error[:, free] / width)


def _trails(problem: Problem, paths: Paths) -> tuple[np.ndarray, ...]:
    """For each saddle, its first path backwards and then its second."""
    places = problem.box.embed(paths.places[np.argsort(paths.owners, kind="stable")])
    sides = np.split(places, np.cumsum(np.bincount(paths.owners))[:-1])
    return tuple(
        np.concatenate([a[:0:-1], b]) for a, b in zip(sides[::2], sides[1::2], strict=False)
    )


def _on_degenerate_saddles(problem: Problem, result: Result) -> str:
    """Why rows of index 1 that are degenerate have no paths, and what to do about it."""
    rows = np.flatnonzero((result.index == 1) & (result.kind == "degenerate"))
    if not len(rows):
        return ""
    note = f"{len(rows):,} degenerate point(s) of index 1 are left out, as no single path leads down from them."
    if result.isolated[rows].all():
        return note
    box = problem.box
    gradient = problem.alone().gradients(scatter(box, problem.random("unused"), _UNUSED_SAMPLES))[1]
    unused = [result.names[i] for i in box.free[~np.nan_to_num(gradient).any(axis=0)]]
    if unused:
        return f"{note} f does not depend on {', '.join(unused)}: fix that with equal bounds, and search again."
    return f"{note} f is flat through them: declare the symmetry, or fix a coordinate with equal bounds, and search again."


def _message(fates: PerRow, edges: np.ndarray, ending: Ending, left_out: str) -> str:
    counts = {
        "leave the box, or the particles part for good": (fates == Fate.LEFT).sum(),
        "end at a kink or where f is undefined": (fates == Fate.STUCK).sum(),
        "had not ended when the search did": (fates == Fate.GOING).sum(),
        "end where no isolated minimum is confirmed": ((fates == Fate.ARRIVED) & (edges < 0)).sum(),
    }
    notes = [
        f"{count:,} path(s) {text}, and have -1 in `edges`."
        for text, count in counts.items()
        if count
    ]
    notes += [left_out] if len(fates) or left_out else ["The result has no saddle of index 1."]
    return " ".join(filter(None, [*notes, ending.advice()])) or "Every path ends at a minimum."


@stoppable
def connect(
    f: Function,
    result: Result,
    args: Arguments = (),
    *,
    options: Options | None = None,
    comm: Communicator = None,
    checkpoint: archive.Path | None = None,
    symmetry: Declared = None,
    constraint: Function | None = None,
) -> Network:
    """Follow the steepest descents from each index-1 saddle of a result, to the minima that it joins.

    Args:
        f, args: As they were given to `find`.
        result: What it returned. Its symmetry and constraint are used.
        options: Only `max_seconds`, `progress` and `dtype` apply.
        comm, checkpoint: As in `find`.
        symmetry, constraint: Needed only for a result from a file, which keeps no functions.

    Returns:
        The network. Minima that the result lacks are added to it.

    >>> from gdp_jax import find
    >>> def wells(x):
    ...     return (x**2 - 1) ** 2 + x / 4
    >>> network = connect(wells, find(wells, -2, 2))
    >>> network.edges.tolist(), network.barriers.round(2).tolist()
    ([[0, 1]], [[1.26, 0.76]])
    """
    call = _call(f, result, symmetry, constraint)._replace(
        args=args, comm=comm, checkpoint=checkpoint
    )
    check_only(options, "connect", "max_seconds", "progress", "dtype")
    saddles = result.select(1)
    task = set_up("connect", call, options, Options(), saddles=saddles.vectors)
    problem, plain = task.problem, task.problem.with_equal_sides()
    with problem.settings():
        _check_function(problem, saddles)
    with running(task, "connect") as driver:
        paths = flow.begin(plain, saddles.vectors[:, problem.box.free])
        if task.checkpoint.saved:
            paths = archive.unpack("paths", paths, task.checkpoint.saved)
        outcome = driver.drive(
            paths, flow.follow(plain, paths), functools.partial(archive.pack, "paths")
        )
        heads, edges = outcome.last.heads, np.full(2 * len(saddles), -1)
        problem.team.winding_up, problem.meter.deadline = (
            True,
            np.inf,
        )  # Short runs are still needed.
        minima, edges[heads.fate == Fate.ARRIVED] = _minima(
            problem, result, heads.x[heads.fate == Fate.ARRIVED]
        )
        message = _message(
            heads.fate, edges, outcome.ending, _on_degenerate_saddles(problem, result)
        )
        return Network(
            minima, saddles, edges.reshape(-1, 2), _trails(problem, outcome.last), message
        )
