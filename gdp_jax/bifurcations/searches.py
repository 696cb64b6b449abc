"""The searches for roots that a diagram rests on, under one budget."""

import dataclasses
import time
from typing import NamedTuple

import numpy as np

from gdp_jax.bifurcations.family import Family
from gdp_jax.driver.endings import Ending
from gdp_jax.driver.options import Options
from gdp_jax.numerics import stack_rows
from gdp_jax.problem.problem import Undefined
from gdp_jax.search.find import roots
from gdp_jax.shapes import Arguments, Function, Key, PerRow, PerRowBools, Rows

_LEAST_EVALUATIONS, _LEAST_SECONDS = 100, 1e-3
"""What a search gets once the budget is spent."""


class Found(NamedTuple):
    """Roots, as unit places."""

    unit: Rows
    error: PerRow
    is_regular: PerRowBools
    isolated: PerRowBools
    inward: Rows
    """For a root on a face, the way into the box that it bounds; else zero."""


class Searches:
    """They keep account of how sure they all were."""

    def __init__(self, family: Family, key: Key, options: Options) -> None:
        self._family, self._key, self._options = family, key, options
        self._start, self.evaluations = time.monotonic(), 0
        self.doubts: list[str] = []
        """A sentence on each search that was not complete."""
        self.unresolved = np.empty((0, 2, family.dimension + 1))
        """The unit boxes that their proofs left."""

    def _remaining(self) -> Options:
        options, spent = self._options, time.monotonic() - self._start
        if options.max_seconds:
            options = dataclasses.replace(
                options, max_seconds=max(options.max_seconds - spent, _LEAST_SECONDS)
            )
        if options.max_evaluations:
            left = max(options.max_evaluations - self.evaluations, _LEAST_EVALUATIONS)
            options = dataclasses.replace(options, max_evaluations=left)
        return options

    def _roots(
        self, what: str, f: Function, corners: Rows, args: Arguments, axis: int | None
    ) -> Found:
        """Those of a system in a unit box, whose coordinate `axis`, if any, is not among its unknowns."""
        family, places = self._family, self._family.place(corners)
        own = np.flatnonzero(np.arange(corners.shape[1]) != axis)

        def unit(y: np.ndarray) -> np.ndarray:
            whole = np.broadcast_to(corners[0], (*y.shape[:-1], corners.shape[1])).copy()
            whole[..., own] = (y - family.box.lower[own].astype(float)) / family.box.width[own]
            return whole

        try:
            result = roots(
                f,
                places[0, own],
                places[1, own],
                args=(*args, *family.args),
                key=self._key,
                options=self._remaining(),
            )
        except Undefined:
            if axis is None:
                raise
            none = np.empty(0, bool)
            return Found(corners[:0], np.empty(0), none, none, corners[:0])
        if result.status == Ending.INTERRUPTED:
            raise KeyboardInterrupt
        self.evaluations += result.n_values
        self.unresolved = np.concatenate([self.unresolved, unit(result.unresolved)])
        if not result.complete:
            self.doubts.append(f"The search for {what} is not complete: {result.message}")
        error = (result.error / family.box.width[own]).max(axis=1)
        x = unit(result.vectors)
        return Found(x, error, result.kind != "degenerate", result.isolated, np.zeros(x.shape))

    def folds(self) -> Found:
        """The places where the Jacobian by x is singular."""
        return self._roots(
            "folds and crossings", self._family.at_folds, self._family.walls, (), None
        )

    def across(self, corners: Rows, axis: int, place: float) -> Found:
        """The roots in a unit box at which one coordinate is at this place."""
        family, flat = self._family, corners.copy()
        flat[:, axis] = place
        value = family.place(flat)[0, axis].astype(family.box.lower.dtype)
        what = f"roots at {family.box.layout.names()[axis]} = {value:.6g}"
        return self._roots(
            what, family.on_face, flat, (np.arange(flat.shape[1]) - axis, value), axis
        )

    def on_faces(self, corners: Rows) -> Found:
        """The roots on all faces of a unit box."""
        parts = []
        for (side, axis), place in np.ndenumerate(corners):
            found = self.across(corners, axis, place)
            found.inward[:, axis] = 1 - 2 * side
            parts.append(found)
        return stack_rows(parts)
