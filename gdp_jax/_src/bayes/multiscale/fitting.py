"""Fit a given choice of components: tune them, drop the lines that do not pay, and score the rest."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from gdp_jax._src.bayes.multiscale import components as prior
from gdp_jax._src.bayes.multiscale import noise, tuning
from gdp_jax._src.bayes.multiscale.components import Component
from gdp_jax._src.bayes.multiscale.counts import Counts
from gdp_jax._src.bayes.multiscale.regression import Parameters, Regression, Rows

_LINE_COST, SCALE_COST = 2.5, 2.0
"""Log prior odds against a line, beyond those against its place; and against another global scale."""
_SETTLED = 0.3
"""Tuning has settled if no global component's log length or log amplitude moved by more."""
_PROGRESS = 0.2
"""A change is kept if it adds this to the log posterior for each component."""
_COUNT_TUNINGS, _MOST_SCORINGS, _SCORED = 2, 8, 0.05
"""For counts, tuning and Fisher scoring take turns. The last is a change in a working value, in standard deviations."""
_ABOVE = 1.2
"""Noise within this factor of the least is taken to be that."""
_OVERLAP, _ALIKE = 2, 3
"""Lines can stand in for each other if they are within this many tapers, and differ in width by less
than this factor."""


class Model(NamedTuple):
    """Components with their tuned parameters, and how they fit."""

    components: tuple[Component, ...]
    rows: Rows
    noise: float
    """The log of the factor by which the noise exceeds what the rows' weights say."""
    fitted: np.ndarray
    score: float
    """The log posterior of this choice of components."""
    is_settled: bool = False
    """Whether tuning it again, on new knots, is unlikely to help."""

    def is_better_than(self, other: "Model") -> bool:
        """Whether its score is higher by more than further tuning might give."""
        return self.score > other.score + _PROGRESS * len(other.components)

    @property
    def scaled_rows(self) -> Rows:
        """The rows, weighted by the noise that was learnt."""
        return self.rows._replace(weights=self.rows.weights * np.exp(-2 * self.noise))

    @property
    def residuals(self) -> Rows:
        """Those rows, less the fit."""
        return self.scaled_rows._replace(y=self.rows.y - self.fitted)


@dataclasses.dataclass(frozen=True)
class Fitter:
    """Data, and the steps that fit components to them."""

    x: np.ndarray
    y: np.ndarray
    deviations: np.ndarray | None
    """Each row's noise, if it is known."""
    least_noise: float
    is_late: Callable[[], bool]
    tick: Callable[[], object]
    counts: Counts | None = None
    correlation: float = 0.0

    @functools.cached_property
    def finest(self) -> float:
        """The least spacing of a global component's knots: that of the data."""
        gaps = np.diff(self.x)
        return max(float(np.median(gaps[gaps > 0])), 0.5 / np.count_nonzero(gaps))

    def learns_noise(self, rows: Rows) -> bool:
        """Whether the level of the noise is open: it was not given, and is above the least."""
        is_above = np.median(rows.weights) * (_ABOVE * self.least_noise) ** 2 < 1
        return self.deviations is None and bool(is_above)

    def weighted(self, fitted: np.ndarray, is_used: np.ndarray) -> Rows:
        """The rows, with the noise that was given or else that which shows round this curve."""
        deviations = self.deviations
        if deviations is None:
            x, residuals = self.x[is_used], (self.y - fitted)[is_used]
            deviations = np.ones(len(self.x))
            deviations[is_used] = noise.deviations(x, residuals, fitted[is_used], self.least_noise)
        counts = self.counts.counts if self.counts else None
        return Rows(self.x, self.y, is_used / deviations**2, self.correlation, counts)

    def _regridded(self, old: Component) -> Component:
        """The component, on new knots if its length scale has moved far from what the old ones suit."""
        if old.is_local:
            return old
        new = prior.everywhere(old.amplitude, min(old.length, 1), self.finest)
        change = abs(np.log(new.spacing / old.spacing)) + abs(np.log(new.size / old.size)) / 2
        return new if change > _SETTLED else old

    def tuned(
        self,
        components: Sequence[Component],
        rows: Rows,
        log_noise: float,
        kept: int = 0,
        is_stiff: bool = False,
    ) -> Model:
        """The best model of these components. Lines that do not pay go, but for the last `kept`.

        If `is_stiff`, no global length scale may shrink, so that new lines are not pre-empted.
        """
        self.tick()
        start = components[0], *map(self._regridded, components[1:])
        for _ in range(_COUNT_TUNINGS if self.counts else 1):
            regression = Regression(start, rows)
            best, height = tuning.most_probable(
                regression, log_noise, self.learns_noise(rows), is_stiff, self.is_late
            )
            if height == -np.inf:
                return Model(start, rows, log_noise, 0 * self.y, -np.inf)
            tuned, mean = best.applied_to(start), regression.condition(best)[0].mean()
            if self.counts:
                start, (regression, rows, mean, gain) = tuned, self._scored(regression, rows, best)
                height += gain
        fitted, gains = regression.basis.function(mean)(self.x), regression.gains(best)
        if self.counts:
            height += (excess := rows.weights @ self.counts.excess(fitted, rows.y))
            for line, number in enumerate(np.flatnonzero([each.is_local for each in tuned])):
                rest = regression.basis.function(mean * (regression.owner != number))(self.x)
                gains[line] += excess - rows.weights @ self.counts.excess(rest, rows.y)
        if idle := _idle(tuned, gains, kept):
            others = [each for number, each in enumerate(tuned) if number not in idle]
            return self.tuned(others, rows, best.noise, kept, is_stiff)
        moved = np.subtract(best[:2], Parameters.of(start, log_noise)[:2])
        is_settled = np.abs(moved[:, [not each.is_local for each in tuned]]).max() < _SETTLED
        return Model(tuned, rows, best.noise, fitted, height - sum(map(_cost, tuned)), is_settled)

    def _scored(
        self, regression: Regression, rows: Rows, parameters: Parameters
    ) -> tuple[Regression, Rows, np.ndarray, float]:
        """Fisher scoring: the regression, its working rows, its mean, and the change in its log evidence."""
        assert self.counts is not None
        factor, first = regression.condition(parameters)
        last = first
        for _ in range(_MOST_SCORINGS):
            working = self.counts.working(regression.basis.function(factor.mean())(self.x))
            if np.abs(working - rows.y).max() * self.counts.spread < _SCORED:
                break
            regression = Regression(regression.components, rows := rows._replace(y=working))
            factor, last = regression.condition(parameters)
        return regression, rows, factor.mean(), last - first

    def reweighted(self, model: Model) -> Model:
        """The model, tuned again with the noise that its residuals show."""
        rows = model.rows
        # A fit to few rows can leave no residuals.
        if self.deviations is None and len(self.y) > tuning.FEW_ROWS:
            rows = self.weighted(model.fitted, rows.weights > 0)
        return self.tuned(model.components, rows, model.noise)


def _cost(component: Component) -> float:
    return _LINE_COST - np.log(min(component.width, 1)) if component.is_local else SCALE_COST


def _are_rivals(one: Component, other: Component) -> bool:
    is_near = abs(one.centre - other.centre) <= _OVERLAP * (one.taper + other.taper)
    return is_near and 1 / _ALIKE < one.taper / other.taper < _ALIKE


def _idle(components: Sequence[Component], gains: np.ndarray, kept: int) -> list[int]:
    """The numbers of the lines to drop. Of rivals only the worst goes, as each hides the other's worth."""
    lines = np.flatnonzero([each.is_local for each in components])
    costs = np.array([_cost(each) for each in components if each.is_local])
    profits = (gains - costs)[: len(lines) - kept]
    gone: list[int] = []
    for number in lines[np.argsort(profits)[: np.count_nonzero(profits < 0)]]:
        if not any(_are_rivals(components[number], components[other]) for other in gone):
            gone.append(number)
    return gone
