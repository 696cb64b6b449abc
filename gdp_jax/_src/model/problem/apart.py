"""f at one place at a time, for an adaptive solver on a CPU. Side by side, every place would wait for the stiffest."""

from collections.abc import Callable, Sequence

import jax
import numpy as np

from gdp_jax._src.base.parallel.workers import ShareMap, in_threads
from gdp_jax._src.model.problem.evaluator import Derivatives, Evaluator, Query
from gdp_jax._src.model.problem.objective import Frame, Objective, by_differences


def _compiled(objective: Objective, function: Callable) -> ShareMap:
    return objective.keep((ShareMap, function), lambda: ShareMap(function))


def raw_first_order(objective: Objective, frame: Frame, x: np.ndarray) -> Sequence[np.ndarray]:
    """As the objective's own, on the host."""
    call = _compiled(objective, objective.raw_first_order).on_first_device()
    return jax.device_get(call.one(frame, x))


def _is_safe_in_threads(objective: Objective, frame: Frame, x: np.ndarray) -> bool:
    """The Hessian may batch what the gradient does not, so it is the one to ask."""
    highest = objective.derivatives if objective.has_hessian else objective.raw_first_order
    return _compiled(objective, highest).on_first_device().is_safe_in_threads(frame, np.array(x))


def _at(objective: Objective, frame: Frame, order: int, x: np.ndarray) -> Sequence[np.ndarray]:
    """Derivatives in units of the box. Differences reuse the first order, so the solver is compiled once."""
    sides = jax.device_get(frame.without_data())

    def first(place: np.ndarray) -> Sequence[np.ndarray]:
        return objective.first_order(sides, raw_first_order(objective, frame, place))

    if order == 1:
        return first(x)
    if objective.has_hessian:
        return jax.device_get(
            _compiled(objective, objective.derivatives).on_first_device().one(frame, x)
        )

    def gradients(places: np.ndarray) -> Sequence[np.ndarray]:
        return [np.array(part) for part in zip(*map(first, places), strict=True)][:2]

    value, gradient, hessian = by_differences(gradients, sides, x)
    return value, gradient, objective.field.tidied(hessian * sides.width)


@np.errstate(all="ignore")
def answers(
    evaluator: Evaluator,
    frame: Frame,
    query: Query,
    order: int,
    threads: int,
    is_late: Callable[[], bool],
) -> Derivatives:
    """To a query whose last axis holds the places. Once it `is_late`, the Hessians that are left are NaN."""
    objective, (d, count) = evaluator.objective, query.x.shape
    shapes = [(), (d,), (d, d)][: 1 + order + (order == 1 and evaluator.gives_model)]
    parts, rows = (
        [np.full((*shape, count), np.nan, query.x.dtype) for shape in shapes],
        iter(range(count)),
    )

    @np.errstate(all="ignore")
    def work() -> None:
        for row in rows:
            if order == 1 or not is_late():
                for part, found in zip(
                    parts, _at(objective, frame, order, np.array(query.x[:, row])), strict=False
                ):
                    part[..., row] = query.sign[row] * found

    is_shared = min(threads, count) > 1 and _is_safe_in_threads(objective, frame, query.x[:, 0])
    in_threads([work] * (min(threads, count) if is_shared else 1))
    return Derivatives(query.x, *parts)
