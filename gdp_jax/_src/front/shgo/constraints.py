"""SciPy's forms of a constraint, as the functions for `constraint=` and `inequality=`."""

import functools
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize, sparse

from gdp_jax._src.base.shapes import Arguments, EitherVector, Function, Key, Numbers, Vector
from gdp_jax._src.model.problem import Box
from gdp_jax._src.model.problem.foreign import Bridge, from_numpy
from gdp_jax._src.model.problem.tracing import Reader, scalar, trace
from gdp_jax._src.search.default.schedule import search
from gdp_jax._src.search.driver.options import Options
from gdp_jax._src.search.driver.task import Call

_LIMITS = {"eq": (0, 0), "ineq": (0, np.inf)}
_ERRORS = 100
"""A root meets a constraint if that holds within so many of its errors."""
_REMEMBERED = 1_024
"""Each entry of a NumPy constraint is differentiated by itself, at the same places as the others."""


def is_traceable(f: Function, box: Box, args: Arguments, reader: Reader = scalar) -> bool:
    """Whether JAX can trace a function."""
    try:
        trace(f, box, args, reader)
    except Exception:
        # A NumPy function may meet a tracer with any error, and will raise a real one again.
        return False
    return True


def _with_limits(given: object) -> tuple[Function, Numbers, Numbers]:
    """A function of x, and the least and the greatest values that one constraint allows it."""
    if isinstance(given, dict):
        if (kind := str(given.get("type")).lower()) not in _LIMITS:
            raise ValueError(
                f"a constraint's type must be 'eq' or 'ineq', not {given.get('type')!r}"
            )
        if not callable(given.get("fun")):
            raise ValueError(f"a constraint's 'fun' must be a function, not {given.get('fun')!r}")
        return lambda x: given["fun"](x, *given.get("args", ())), *_LIMITS[kind]
    if isinstance(given, optimize.NonlinearConstraint):
        return given.fun, given.lb, given.ub
    if isinstance(given, optimize.Bounds):
        return lambda x: x, given.lb, given.ub
    if not isinstance(given, optimize.LinearConstraint):
        raise TypeError(f"constraints must be dictionaries or SciPy's classes, not {given!r}")
    matrix = given.A.toarray() if sparse.issparse(given.A) else given.A
    return lambda x: x @ matrix.T, given.lb, given.ub


class _Part(NamedTuple):
    function: Callable[[Vector], Vector]
    least: np.ndarray
    most: np.ndarray

    def limits(self) -> list[tuple[int, tuple[float, float]]]:
        return list(enumerate(zip(self.least, self.most, strict=True)))


class Constraints:
    """All that a call was given."""

    def __init__(self, given: object, box: Box, lock: AbstractContextManager) -> None:
        self._box, self._lock, self._bridges = box, lock, list[Bridge]()
        listed = given if isinstance(given, list | tuple | None) else [given]
        self._parts = [self._part(*_with_limits(each)) for each in listed or ()]

    def _part(self, function: Function, least: Numbers, most: Numbers) -> _Part:
        size = np.size(function(self._box.full_lower / 2 + self._box.full_upper / 2))
        least, most = (np.broadcast_to(np.asarray(end, float), size) for end in (least, most))
        if not (least <= most).all():
            raise ValueError(
                f"a constraint's lb must not be above its ub, nor NaN: {least} and {most}"
            )

        def in_jax(x: Vector) -> Vector:
            return jnp.ravel(jnp.asarray(function(x), float))

        is_jax = is_traceable(in_jax, self._box, (), lambda f, _, __, x: f(x))
        return _Part(in_jax if is_jax else self._bridged(function, size), least, most)

    def _bridged(self, function: Function, size: int) -> Callable[[Vector], Vector]:
        @functools.lru_cache(_REMEMBERED)
        def remembered(key: bytes) -> np.ndarray:
            with self._lock:
                return np.ravel(function(np.frombuffer(key).copy()))

        def entry(number: int, x: EitherVector) -> float:
            return float(remembered(x.tobytes())[number])

        bridges = [
            Bridge(from_numpy(functools.partial(entry, i)), self._box, ()) for i in range(size)
        ]
        self._bridges += bridges
        entries = [bridge.in_jax() for bridge in bridges]
        return lambda x: jnp.stack([each(x) for each in entries])

    def _joined(self, chosen: Callable[[_Part], list[tuple[int, int, float]]]) -> Function | None:
        """The entries that are chosen from each part, each with a sign and less a limit."""
        wanted = [(part.function, rows) for part in self._parts if (rows := chosen(part))]

        def joined(x: Vector, *_: Arguments) -> Vector:
            values = ((function(x), rows) for function, rows in wanted)
            return jnp.stack(
                [sign * (v[i] - limit) for v, rows in values for i, sign, limit in rows]
            )

        return joined if wanted else None

    @property
    def equations(self) -> Function | None:
        """What must be zero."""
        return self._joined(lambda part: [(i, 1, a) for i, (a, b) in part.limits() if a == b])

    @property
    def inequalities(self) -> Function | None:
        """What must be at most zero."""
        return self._joined(
            lambda part: [
                (i, sign, limit)
                for i, (a, b) in part.limits()
                for sign, limit in ((-1, a), (1, b))
                if a < b and np.isfinite(limit)
            ]
        )

    @property
    def count(self) -> int:
        """The number of equations."""
        return sum(int((part.least == part.most).sum()) for part in self._parts)

    def isolated_places(self, key: Key, options: Options) -> tuple[np.ndarray, str]:
        """The feasible places, where the equations are so many as to leave no surface; and an account of their search."""
        box, equations = self._box, self.equations
        assert equations
        mixture = np.eye(box.dimension, self.count)
        mixture[:, box.dimension :] = np.random.default_rng(0).normal(size=mixture.shape)[
            :, box.dimension :
        ]
        square = box.embed(mixture.T, 0).T
        call = Call(lambda x: square @ equations(x), box.full_lower, box.full_upper, key=key)
        found = search("roots", call, options)[0]
        self.raise_failure()

        def misses(function: Function, x: np.ndarray, error: np.ndarray) -> tuple[Numbers, Numbers]:
            return function(x), _ERRORS * np.abs(jax.jacrev(function)(x)) @ error

        def is_feasible(x: np.ndarray, error: np.ndarray) -> bool:
            miss, slack = misses(equations, x, error + np.finfo(x.dtype).eps * np.abs(x))
            excess, room = misses(self.inequalities, x, error) if self.inequalities else (0, 0)
            return bool(np.all(abs(miss) <= slack) and np.all(excess <= room))

        kept = list(map(is_feasible, found.vectors, found.error))
        text = (
            f"The equations leave {sum(kept)} feasible place(s). Their search says: {found.message}"
        )
        return found.vectors[kept], text

    def raise_failure(self) -> None:
        """Raise what a NumPy constraint raised inside a kernel."""
        for bridge in self._bridges:
            if bridge.failure:
                raise bridge.failure
