"""Send a system of equations to the adapter that its shape needs."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable

import numpy as np

from gdp_jax._src.base import checks
from gdp_jax._src.model.problem.system import NotSquare
from gdp_jax._src.search.default.adapters import QUESTIONS, SystemRoots, Zeros
from gdp_jax._src.search.default.schedule import search
from gdp_jax._src.search.driver.options import Options
from gdp_jax._src.search.driver.task import Call
from gdp_jax._src.search.entrances import complex_unknowns
from gdp_jax._src.search.entrances.conserved import conserved, stacked
from gdp_jax._src.search.entrances.overdetermined import KINDS, as_plain_roots, overdetermined
from gdp_jax._src.search.entrances.unbounded import anywhere, reach_of
from gdp_jax._src.search.results.result import Result


def _of_any_shape(call: Call, options: Options | None) -> Result:
    return anywhere(Zeros(), call, options, lambda finite: overdetermined(finite, options))


def _real(call: Call, options: Options | None) -> Result:
    with contextlib.suppress(NotSquare):
        return anywhere(
            QUESTIONS["roots"], call, options, lambda finite: search("roots", finite, options)[0]
        )
    return _of_any_shape(call, options)


def _size(field: Callable[[np.ndarray], np.ndarray], places: np.ndarray) -> np.ndarray:
    return np.hypot.reduce(field(places).reshape(len(places), -1), axis=1)


def _complex(call: Call, options: Options | None) -> Result:
    checks.check_choice("kind, for complex unknowns,", call.kind, KINDS)
    real, layout = complex_unknowns.in_pairs(call._replace(kind="all"))
    is_fixed = (real.lower == real.upper).reshape(-1, 2)
    if (is_fixed[:, 0] != is_fixed[:, 1]).any():
        # On a line, both parts of an equation must still vanish.
        result = _of_any_shape(real, options)
    else:
        result = _real(real, options)
    assert result.landscape
    result = dataclasses.replace(
        result, layout=layout, landscape=functools.partial(_size, result.landscape)
    )
    return as_plain_roots(result, call.kind)


def _conserving(call: Call, options: Options | None) -> Result:
    reach = reach_of(Zeros(), stacked(call), options)
    flow = conserved(call := reach.within(call) if reach else call, options)
    square = call._replace(f=flow.field, constraint=None)
    result = search("roots", square, options, question=SystemRoots(tangents=flow.tangents))[0]
    return reach.answer(result) if reach else result


def roots_of(call: Call, options: Options | None) -> Result:
    """The result of `roots`."""
    if complex_unknowns.has_complex_bounds(call):
        return _complex(call, options)
    return _real(call, options) if call.constraint is None else _conserving(call, options)
