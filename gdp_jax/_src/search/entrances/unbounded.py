"""Infinite bounds: choose a finite box from f's own scales, search that, and then speak for what lies beyond it."""

import bisect
import dataclasses
import re
from collections.abc import Callable

import jax
import numpy as np

from gdp_jax._src.base import checks
from gdp_jax._src.base.hardware import Hardware
from gdp_jax._src.base.parallel import Team
from gdp_jax._src.model.geometry.quotient import Quotient
from gdp_jax._src.model.geometry.setup import on_surface
from gdp_jax._src.model.problem import Problem
from gdp_jax._src.model.problem.box import flat_bounds
from gdp_jax._src.model.problem.evaluator import Evaluator
from gdp_jax._src.model.problem.precision import in_precision
from gdp_jax._src.model.problem.space import Space
from gdp_jax._src.points.catalogue.number import NumberPosterior
from gdp_jax._src.proof.prover import attempt
from gdp_jax._src.proof.prover.far import FarField
from gdp_jax._src.proof.prover.statement import statement_of
from gdp_jax._src.proof.tape.operations import NoRule
from gdp_jax._src.search.default.adapters import Zeros
from gdp_jax._src.search.default.claims import NONE_FOUND
from gdp_jax._src.search.default.report import UNSEEN_IF_COMPLETE, UNSEEN_OTHERWISE
from gdp_jax._src.search.driver.options import Options
from gdp_jax._src.search.driver.question import Question
from gdp_jax._src.search.driver.task import Call
from gdp_jax._src.search.entrances import rays
from gdp_jax._src.search.results.result import Result, subset

_LEAST_OCTAVES, _MOST_OCTAVES = -4, 40
"""The box beyond which a proof leaves nothing is sought between these powers of two times the reach of the rays."""
_MARGINS = {"overflows": 1, "restless": 16, "settles": 64, "constrained": 2**20}
"""Where there is no such box, the factors on that reach. Rays do not show the scales of constraints."""
_OUTER = 0.25
"""A point beyond this share of the way to a face that was chosen suggests that there are others past it."""
_OF_THE_FIRST = r" (Nothing in the box beats|A bound holds|The data do not identify) .*?\.(?= |$)"
"""The sentences of a message that speak of its first point."""
_FALLING, _LAST_READINGS = 0.9, 4
"""f has no lower bound if each of its last falls along a ray is at least this share of the one before."""


@dataclasses.dataclass(frozen=True)
class Reach:
    """A finite box for a call that has none, and what is known of the rest of the space."""

    problem: Problem
    """In a box that only stands in, as bounds on f do not depend on it."""
    walls: np.ndarray
    """(2, d): the user's bounds."""
    corners: np.ndarray
    scales: rays.Scales
    far: FarField | None
    holds_all: bool
    """Whether it is proved that no point lies beyond the corners."""

    @property
    def centre(self) -> np.ndarray:
        return _centre(self.walls)

    def within(self, call: Call) -> Call:
        """The call in the finite box."""
        box = self.problem.box
        lower, upper = map(box.layout.unflatten, box.embed(self.corners))
        return call._replace(lower=lower, upper=upper)

    def _is_above(self, level: float) -> bool:
        """If there is no point beyond the corners, f is least there on their faces, or far out."""
        farther = _corners(self.walls, 2.0**_MOST_OCTAVES * self.scales.reach)
        tried = [self.corners, *[farther] * self.holds_all]
        with self.problem.settings():
            return bool(self.far and any(self.far.is_above(corners, level) for corners in tried))

    def _on_the_fall(self, result: Result, is_on_a_face: bool) -> list[str]:
        """A sentence, if f is better far out than at any listed optimum."""
        sign, values = self.problem.sign, self.scales.lowest
        values = values[
            : None
            if np.isfinite(values[-1])
            else np.flatnonzero(values < np.inf).max(initial=0) + 1
        ]
        best = sign * result.fun[0] if len(result) else np.inf
        if self.problem.constraint or not values[-1] < best:
            return ["f is best on a face of that box, so it may have no best value."] * is_on_a_face
        with np.errstate(invalid="ignore"):
            falls = -np.diff(values[-_LAST_READINGS:])
            is_unbounded = (
                values[-1] == -np.inf
                or (falls > 0).all()
                and (falls[1:] >= _FALLING * falls[:-1]).all()
            )
        way = self.problem.box.show(self.scales.way / np.abs(self.scales.way).max())
        if is_unbounded:
            return [
                f"f is unbounded {'below' if sign > 0 else 'above'}, as along the direction {way}."
            ]
        return [
            f"Far out along the direction {way}, f tends to {sign * values[-1] + 0:.6g}, which beats every listed point."
        ]

    def answer(self, result: Result, within: float | None = None) -> Result:
        """The result in the finite box, as one for the user's bounds."""
        box, is_endless, sign = self.problem.box, np.isinf(self.walls), self.problem.sign
        notes, bounded = [], not len(result.best_seen)
        if len(result.best_seen):
            level = sign * result.best.fun
            is_held = ((result.vectors[:, None, box.free] == self.corners) & is_endless).any(
                axis=(1, 2)
            )
            result, is_best_held = subset(result, ~is_held), bool(is_held[:1].any())
            if is_best_held:
                result = dataclasses.replace(
                    result, message=re.sub(_OF_THE_FIRST, "", result.message)
                )
            bounded = not is_best_held and self._is_above(level)
            notes = [] if bounded else self._on_the_fall(result, is_best_held)
        holds_all = self.holds_all or (
            bounded and within is not None and self._is_above(level + within)
        )
        # With `within`, what is listed depends on the best value.
        holds_all &= bounded or within is None
        shares = (result.vectors[:, None, box.free] - self.centre) / (
            self.corners - self.centre + ~is_endless
        )
        is_doubtful = not holds_all and (
            self.scales.is_restless or (is_endless & (shares > _OUTER)).any() or not len(result)
        )
        extent = f"from {box.show(self.corners[0])} to {box.show(self.corners[1])}"
        if holds_all:
            grounds = f"The box searched runs {extent}, and it is proved that nothing wanted lies beyond it."
        else:
            grounds = (
                f"Not proved for the whole space: all that follows speaks only of the box {extent}."
            )
            notes += ["There may well be more points beyond it."] * bool(
                is_doubtful and len(result)
            )
            notes += [NONE_FOUND] * (not len(result))
        if holds_all and result.is_global and not bounded:
            notes.append("It is not proved that f is no better far out.")
        slabs = [self.walls.copy() for _ in np.argwhere(is_endless)]
        for slab, (side, axis) in zip(slabs, np.argwhere(is_endless), strict=True):
            slab[1 - side, axis] = self.corners[side, axis]
        complete = result.complete and not is_doubtful
        number = result.number_posterior
        number = dataclasses.replace(
            number, support=number.support - number.support[0] + len(result)
        )
        if not holds_all and result.complete:
            number = NumberPosterior.beyond(
                len(result), UNSEEN_IF_COMPLETE if complete else UNSEEN_OTHERWISE, 1
            )
        return dataclasses.replace(
            result,
            proved=result.proved and holds_all,
            complete=complete,
            is_global=result.is_global and bounded,
            bound=result.bound if bounded else -sign * np.inf,
            unresolved=np.concatenate(
                [result.unresolved, box.embed(np.array(slabs))[: 0 if holds_all else None]]
            ),
            number_posterior=number,
            unbounded=box.embed(is_endless, False),
            message=" ".join(dict.fromkeys([grounds, result.message, *notes])),
        )


def _centre(walls: np.ndarray) -> np.ndarray:
    """The place nearest to zero, or the middle of a finite side."""
    with np.errstate(invalid="ignore"):
        return np.where(np.isfinite(walls).all(axis=0), walls.mean(axis=0), np.clip(0, *walls))


def _corners(walls: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """The walls, with those that are infinite at this reach, and clear of the rounding of the centre."""
    centre, most = _centre(walls), np.sqrt(np.finfo(walls.dtype).max)
    reach = np.clip(reach, np.abs(centre) / 16, max(most, 2 * np.abs(centre).max()))
    return np.where(np.isinf(walls), centre + np.array([[-1], [1]]) * reach, walls).astype(
        walls.dtype
    )


def _stand_in(question: Question, call: Call) -> tuple[Problem, np.ndarray, np.ndarray]:
    """A problem in some finite box; its walls as the user gave them; and the user's starts."""
    layout, low, high = flat_bounds(call.lower, call.upper)
    for i in np.flatnonzero((low == np.inf) | (high == -np.inf)):
        raise ValueError(
            f"the bounds of coordinate {layout.names()[i]} hold no number: lower is {low[i]}, upper is {high[i]}"
        )
    walls = np.stack([low, high]).astype(jax.dtypes.canonicalize_dtype(float))
    lower, upper = map(
        layout.unflatten, np.where(np.isinf(walls), _corners(walls, np.ones(len(low))), [low, high])
    )
    problem = Problem.create(
        call.f,
        lower,
        upper,
        call.args,
        sign=question.sign,
        make_space=call.space,
        sort=question.sort,
        walls_hold=question.walls_hold,
    )
    box, space = problem.box, problem.space
    if space.cluster_shape or (box.open & np.isinf(walls[:, box.free])).any():
        raise ValueError(
            "a periodic coordinate needs finite bounds, and so does a cluster that moves rigidly"
        )
    starts = dataclasses.replace(box, open=True).points("x0", call.x0)
    if isinstance(space, Quotient) and space.is_constrained:
        problem = on_surface(problem, space, call.args)
    return problem, walls[:, box.free], starts


def _far_field(problem: Problem, walls: np.ndarray, options: Options) -> FarField | None:
    if (
        options.proof is False
        or problem.bridge
        or (attempt.is_too_large(problem) and not options.proof)
    ):
        return None
    try:
        statement = statement_of(problem)
        return (
            FarField(problem, statement, walls.astype(float), _centre(walls).astype(float))
            if statement.first
            else None
        )
    except NoRule:
        return None


def _reach(question: Question, call: Call, options: Options, is_constrained: bool) -> Reach:
    with Hardware.current().for_small_work().used():
        problem, walls, starts = in_precision(
            options.dtype, lambda: _stand_in(question, call), lambda made: made[0]
        )
    with problem.settings():
        plain = dataclasses.replace(
            problem, evaluator=Evaluator.of(problem.objective), space=Space(problem.box)
        )
        centre, far = _centre(walls), _far_field(problem, walls, options)
        scales = rays.scales(plain, walls, centre)
        least = 2 * np.abs(starts - centre).max(axis=0, initial=0)
        # A symmetry must take the box onto itself.
        if problem.space.symmetry:
            scales, least = (
                scales._replace(reach=np.full_like(least, scales.reach.max())),
                np.full_like(least, least.max()),
            )

        def corners(factor: float) -> np.ndarray:
            return _corners(walls, np.maximum(factor * scales.reach, least))

        def holds_all(octaves: int) -> bool:
            return bool(
                far
                and not is_constrained
                and far.has_no_point(
                    corners(2.0**octaves).astype(float), isinstance(question, Zeros)
                )
            )

        if holds_all(_MOST_OCTAVES):
            octaves = bisect.bisect(
                range(_MOST_OCTAVES), False, key=lambda n: holds_all(n + _LEAST_OCTAVES)
            )
            octaves = octaves + _LEAST_OCTAVES if octaves < _MOST_OCTAVES else _MOST_OCTAVES
            return Reach(problem, walls, corners(2.0**octaves), scales, far, True)
    cases = {
        "constrained": problem.constraint or is_constrained,
        "overflows": scales.overflows,
        "restless": scales.is_restless,
    }
    margin = _MARGINS[next(filter(cases.get, cases), "settles")]
    return Reach(problem, walls, corners(margin), scales, None if is_constrained else far, False)


def reach_of(
    question: Question, call: Call, options: Options | None, is_constrained: bool = False
) -> Reach | None:
    """That of a call, unless its box is finite. It `is_constrained` if there are constraints that the call does not hold."""

    def find() -> Reach | None:
        if not np.isinf(flat_bounds(call.lower, call.upper)[1:]).any():
            return None
        checks.check_type("options", chosen := Options() if options is None else options, Options)
        return _reach(question, call, chosen, is_constrained)

    return Team(call.comm).agree(find)


def anywhere(
    question: Question, call: Call, options: Options | None, solve: Callable[[Call], Result]
) -> Result:
    """What `solve` gives for a call in a finite box, for one whose bounds may be infinite."""
    if not (reach := reach_of(question, call, options)):
        return solve(call)
    return reach.answer(solve(reach.within(call)), call.within)
