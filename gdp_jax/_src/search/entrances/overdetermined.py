"""Roots of more equations than unknowns: the minima of their sum of squares at which each is zero but for rounding."""

import dataclasses
import functools
from types import ModuleType

import numpy as np

from gdp_jax._src.base import checks
from gdp_jax._src.base.shapes import Numbers, Point, Rows
from gdp_jax._src.model.problem import Problem
from gdp_jax._src.model.problem.squares import joined
from gdp_jax._src.points.catalogue.descents import descend
from gdp_jax._src.points.survey.scales import calibrated
from gdp_jax._src.points.survey.survey import scatter
from gdp_jax._src.search.default.adapters import Zeros
from gdp_jax._src.search.default.claims import NONE_FOUND
from gdp_jax._src.search.default.schedule import search
from gdp_jax._src.search.driver.options import Options
from gdp_jax._src.search.driver.task import Call
from gdp_jax._src.search.entrances import vectors
from gdp_jax._src.search.results.result import Result, subset

KINDS = ("all", "regular", "degenerate")
_SAMPLES, _STEPS, _LOWEST = 32, 30, 4
"""The equations are weighed at so many places; and again at the lowest few ends of descents from those."""
_ROUNDINGS = 64
"""At a root, the residuals are within this many times what its error and its rounding would make of them."""
_MEANING = "A listed root is the one place nearby where the sum of squares is least, and there every equation holds to rounding."


def _weighted(call: Call, weights: np.ndarray) -> Call:
    def values(xp: ModuleType, x: Point, factors: Numbers, *args: Numbers) -> Numbers:
        return factors * joined(call.f(x, *args), xp)

    def jacobian(x: Point, factors: Numbers, *args: Numbers) -> Numbers:
        return factors[:, None] * vectors.own_jacobian(call.f, x, *args).reshape(len(factors), -1)

    return call._replace(
        f=vectors.like(call.f, values, jacobian), args=(weights, *call.args), kind=0
    )


def _steepness(problem: Problem, x: Rows, weights: np.ndarray) -> np.ndarray:
    """For each equation, how much it usually changes across the box, as that is seen from these places."""
    box, (values, jacobians) = problem.box, vectors.linearised(problem, x)
    sizes = (
        np.fmax(
            np.abs(values), np.abs(jacobians * (box.width * box.own_scale(x))[:, None]).max(axis=2)
        )
        / weights
    )
    sound = [each[np.isfinite(each) & (each > 0)] for each in sizes.T]
    return np.array(
        [
            np.quantile(each, 0.25) if len(each) else 1 / weight
            for each, weight in zip(sound, weights, strict=True)
        ]
    )


@np.errstate(all="ignore")
def _balanced(call: Call, options: Options | None) -> tuple[Call, Problem]:
    """The call with equations of like steepness where they are nearest to zero, and its problem."""
    weights = np.ones(count := vectors.count(call))
    for is_near in False, True, True:
        problem = vectors.as_residuals(_weighted(call, weights), options)
        if count < problem.dimension:
            raise ValueError(
                f"F returns {count} real number(s) for {problem.dimension} unknown(s), so any roots fill a curve or a "
                "surface: add equations, or fix unknowns with equal bounds"
            )
        with problem.settings():
            problem = calibrated(problem)
            x = scatter(problem.box, np.random.default_rng(0), _SAMPLES)
            if is_near:
                ends = descend(problem, x, _STEPS, rival=np.inf)
                x = ends.x[np.argsort(ends.value, kind="stable")[:_LOWEST]]
        most = np.sqrt(np.finfo(x.dtype).max)
        old, weights = (
            weights,
            vectors.powers_of_two(1 / _steepness(problem, x, weights)).clip(
                1 / most**1.9, most**1.9
            ),
        )
        if is_near and np.ptp(np.log2(weights / old)) <= 4:
            break
    return (call := _weighted(call, weights)), vectors.as_residuals(call, options)


def _size(problem: Problem, weights: np.ndarray, places: Rows) -> np.ndarray:
    """The norm of F at rows of flat vectors."""
    return np.hypot.reduce(
        vectors.linearised(problem, places[:, problem.box.free])[0] / weights, axis=1
    )


def as_plain_roots(result: Result, kind: str | int) -> Result:
    """Roots that are no equilibria, of one kind."""
    kinds = np.where(result.kind == "degenerate", "degenerate", "regular")
    every = dataclasses.replace(
        result, kind=kinds, index=0 * result.index, eigenvalues=np.empty((len(result), 0))
    )
    chosen, number = every.select(kind), result.number_posterior
    number = dataclasses.replace(number, support=number.support - number.support[0] + len(chosen))
    if len(chosen) or chosen.proved:
        return dataclasses.replace(chosen, number_posterior=number)
    message = " ".join([chosen.message.replace(NONE_FOUND, "").strip(), NONE_FOUND])
    return dataclasses.replace(chosen, number_posterior=number, complete=False, message=message)


def overdetermined(call: Call, options: Options | None) -> Result:
    """The roots of any number of real equations in a finite box."""
    checks.check_choice("kind, for a system that has no stability,", call.kind, KINDS)
    weighted, problem = _balanced(call, options)
    box, (weights, *_) = problem.box, weighted.args
    grain = problem.objective.coarsest_eps * np.max(np.abs([box.lower, box.upper]) / box.width)
    level = len(weights) * max(problem.tolerances.half_precision, _ROUNDINGS * grain) ** 2
    result = search("roots", weighted, options, question=Zeros(level=level))[0]

    x, error = result.vectors[:, box.free], result.error[:, box.free]
    values, jacobians = vectors.linearised(problem, x)
    blur = np.matvec(
        np.abs(np.nan_to_num(jacobians)), error + problem.objective.coarsest_eps * np.abs(x)
    )
    is_root = np.hypot.reduce(values, axis=1) <= _ROUNDINGS * np.hypot.reduce(blur, axis=1)
    sizes = np.hypot.reduce(values / weights, axis=1)
    notes = [result.message, *[_MEANING] * bool(is_root.any() and result.unique.any())]
    for row in np.flatnonzero(~is_root)[:1]:
        notes.append(
            f"F comes within {sizes[row]:.2g} of zero at {box.show(x[row])}, which is more than rounding: "
            "if its data are not exact, use least_squares."
        )
    result = dataclasses.replace(
        result,
        fun=sizes.astype(result.fun.dtype),
        grad_norm=sizes,
        message=" ".join(notes),
        landscape=functools.partial(_size, problem, weights),
    )
    order = np.lexsort((*x.T[::-1], *box.to_unit(x).round(6).T[::-1]))
    return as_plain_roots(subset(result, order[is_root[order]]), call.kind)
