"""The searches for roots that a diagram rests on, under one budget."""

import dataclasses
import time
from typing import NamedTuple

import numpy as np

from gdp_jax._src.analyses.bifurcations.family import Family
from gdp_jax._src.base.numerics import stack_rows
from gdp_jax._src.base.parallel.signals import Request
from gdp_jax._src.base.shapes import Key, PerRow, PerRowBools, Rows
from gdp_jax._src.model.problem.problem import Undefined
from gdp_jax._src.search.default import claims
from gdp_jax._src.search.default.schedule import search
from gdp_jax._src.search.driver.endings import Ending
from gdp_jax._src.search.driver.options import Options
from gdp_jax._src.search.driver.task import Call

_LEAST_EVALUATIONS, _LEAST_SECONDS = 100, 1e-3
"""With less than this left, the budget is spent."""
_STARTS = 64
"""Of the places that bounds leave on a face where no sample was defined."""


class Found(NamedTuple):
    """Roots."""

    z: Rows
    z_error: Rows
    is_regular: PerRowBools
    isolated: PerRowBools
    inward: Rows
    """For a root on a face, the way into the box that it bounds; else zero."""

    def as_units(self, family: Family) -> tuple[Rows, PerRow]:
        """The unit places, and their errors."""
        unit = family.ruler.unit(self.z)
        return unit, (self.z_error / family.ruler.rates(unit)).max(axis=1)


class Searches:
    """They keep account of how sure they all were."""

    def __init__(
        self, family: Family, key: Key, options: Options, request: Request, start: float
    ) -> None:
        self._family, self._key, self._options, self._request = family, key, options, request
        self._deadline, self.evaluations = start + (options.max_seconds or np.inf), 0
        self.doubts: list[str] = []
        """A sentence on each search that was not complete, and on any early end."""
        self.unresolved = np.empty((0, 2, family.dimension + 1))
        """The boxes that their proofs left."""

    def is_late(self) -> bool:
        """Whether all work must stop, which is then a doubt."""
        is_late = bool(self._request.number) or time.monotonic() > self._deadline
        advice = (Ending.INTERRUPTED if self._request.number else Ending.SECONDS).advice()
        if is_late and advice not in self.doubts:
            self.doubts.insert(0, advice)
        return is_late

    def _remaining(self) -> Options | None:
        """The options for the next search, unless the budget is spent."""
        most, seconds = self._options.max_evaluations, self._deadline - time.monotonic()
        if self.is_late():
            return None
        if most and self.evaluations > most - _LEAST_EVALUATIONS:
            self.doubts.append(Ending.EVALUATIONS.advice())
            return None
        return dataclasses.replace(
            self._options,
            max_evaluations=most and most - self.evaluations,
            max_seconds=max(seconds, _LEAST_SECONDS) if seconds < np.inf else None,
            dtype=self._family.box.lower.dtype,
        )

    def _roots(self, what: str, call: Call, corners: Rows, own: np.ndarray) -> Found:
        """Those of a system whose unknowns are the coordinates `own` of a box."""
        family, no, nowhere = self._family, np.empty(0, bool), corners[:0].astype(float)

        def whole(y: np.ndarray, rest: np.ndarray) -> np.ndarray:
            z = np.broadcast_to(rest, (*y.shape[:-1], len(rest))).astype(float)
            z[..., own] = y
            return z

        if not (options := self._remaining()):
            return Found(nowhere, nowhere, no, no, nowhere)
        try:
            result, doubts = search("roots", call, options)
        except Undefined:
            # Samples can miss a narrow domain, which bounds cannot.
            places = family.suspects(corners, self.is_late)
            if call.x0 is None and places is not None and len(places):
                x0 = places[:: 1 + len(places) // _STARTS, own]
                return self._roots(what, call._replace(x0=x0), corners, own)
            if own.all():
                raise
            if places is None or len(places):
                self.unresolved = np.concatenate([self.unresolved, corners[None]])
            return Found(nowhere, nowhere, no, no, nowhere)
        self.evaluations += result.n_values
        self.unresolved = np.concatenate([self.unresolved, whole(result.unresolved, corners[0])])
        # Most faces have no root. The diagram as a whole must not be empty without a proof.
        if set(doubts) - {claims.NONE_FOUND}:
            self.doubts.append(f"The search for {what} is not complete: {result.message}")
        z, error = whole(result.vectors, corners[0]), whole(result.error, 0 * corners[0])
        return Found(z, error, result.kind != "degenerate", result.isolated, np.zeros(z.shape))

    def folds(self) -> Found:
        """The places where the Jacobian by x is singular."""
        family = self._family
        call = Call(family.at_folds, family.outer[0], family.outer[1], family.args, self._key)
        return self._roots(
            "folds and crossings", call, family.outer, np.ones(len(call.lower), bool)
        )

    def across(self, corners: Rows, axis: int, value: float) -> Found:
        """The roots in a box at which one coordinate has this value."""
        family, order = self._family, np.arange(corners.shape[1]) - axis
        flat = family.problem.real(np.where(order == 0, value, corners))
        args = order, flat[0, axis], *family.args
        call = Call(family.on_face, flat[0, order != 0], flat[1, order != 0], args, self._key)
        what = f"roots at {family.box.layout.names()[axis]} = {value:.6g}"
        return self._roots(what, call, flat, order != 0)

    def on_faces(self, corners: Rows) -> Found:
        """The roots on all faces of a box."""
        parts = []
        for (side, axis), value in np.ndenumerate(corners):
            found = self.across(corners, axis, value)
            found.inward[:, axis] = 1 - 2 * side
            parts.append(found)
        return stack_rows(parts)
