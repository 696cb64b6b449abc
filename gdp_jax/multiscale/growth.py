"""Choose the components: add what the residuals ask for, and keep what the evidence pays for.

A few lines and an even ripple can explain the same data, and whichever comes first hides the other.
So the model is grown twice, once with lines first and once with ripples first.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from gdp_jax.multiscale import components as prior
from gdp_jax.multiscale import noise, tuning
from gdp_jax.multiscale.components import Component
from gdp_jax.multiscale.regression import Regression, Rows
from gdp_jax.multiscale.scans import Scan, steepest_edge
from gdp_jax.multiscale.turns import Turns
from gdp_jax.numerics import take

_WORTH_TRYING = 3.5
"""Standard errors by which a bump must stand out for the evidence to be asked about it."""
_LINE_COST, _SCALE_COST = 2.5, 2.0
"""Log prior odds against a line, beyond those against its place; and against another global scale."""
_SETTLED = 0.3
"""Tuning has settled if no global component's log length or log amplitude moved by more."""
_PROGRESS = 0.2
"""A change is kept if it adds this to the log posterior for each component."""
_MOST_SCALES, _MOST_EDGES, _MOST_ROUNDS = 3, 4, 24
"""Each global component, and each edge, widens the front of the factorisation."""
_SHARPER = (1, 3, 9)
"""An edge is tried at its width in the fit over each of these, as the fit blurs it."""
_ABOVE = 1.2
"""Noise within this factor of the least is taken to be that."""
_MANY_CROSSINGS, _EVEN = 32, 4.5
"""The second is a kurtosis: a wave has 1.5, a stationary GP 3, and sparse lines far more."""
_CATCHING_UP = 4
"""A growth is given up if it is further behind the other than this many of its last gains."""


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


def _cost(component: Component) -> float:
    return _LINE_COST - np.log(min(component.width, 1)) if component.is_local else _SCALE_COST


@dataclasses.dataclass(frozen=True)
class Grower:
    """Data, and the steps that fit a model to them."""

    x: np.ndarray
    y: np.ndarray
    deviations: np.ndarray | None
    """Each row's noise, if it is known."""
    least_noise: float
    is_late: Callable[[], bool]
    tick: Callable[[], object]

    @property
    def finest(self) -> float:
        """The least spacing of a global component's knots: that of the data."""
        gaps = np.diff(self.x)
        return max(float(np.median(gaps[gaps > 0])), 0.5 / np.count_nonzero(gaps))

    def learns_noise(self, rows: Rows) -> bool:
        """Whether the level of the noise is open: it was not given, and is above the least."""
        return (
            self.deviations is None
            and np.median(rows.weights) * (_ABOVE * self.least_noise) ** 2 < 1
        )

    def _weighted(self, fitted: np.ndarray, is_used: np.ndarray) -> Rows:
        deviations = self.deviations
        if deviations is None:
            x, residuals = self.x[is_used], (self.y - fitted)[is_used]
            deviations = np.ones(len(self.x))
            deviations[is_used] = noise.deviations(x, residuals, fitted[is_used], self.least_noise)
        return Rows(self.x, self.y, is_used / deviations**2)

    def _smooth(self) -> list[Component]:
        """The trend, and a baseline as the prior expects it."""
        return [prior.trend(), prior.everywhere(1.0, tuning.BASELINE[0], self.finest)]

    def _regridded(self, component: Component) -> Component:
        if component.is_local:
            return component
        new = prior.everywhere(component.amplitude, min(component.length, 1), self.finest)
        return (
            new
            if abs(np.log(new.spacing / component.spacing))
            + abs(np.log(new.size / component.size)) / 2
            > _SETTLED
            else component
        )

    def tuned(
        self,
        components: Sequence[Component],
        rows: Rows,
        log_noise: float,
        kept: int = 0,
        is_stiff: bool = False,
    ) -> Model:
        """The best model of these components. Lines that do not pay go, but for the last `kept`."""
        self.tick()
        components = [components[0], *map(self._regridded, components[1:])]
        regression = Regression(components, rows)
        best, height = tuning.most_probable(
            regression, log_noise, self.learns_noise(rows), is_stiff, self.is_late
        )
        if height == -np.inf:
            return Model(tuple(components), rows, log_noise, 0 * self.y, -np.inf)
        before, components = (
            components,
            [
                each._replace(amplitude=amplitude, length=length * each.spacing)
                for each, amplitude, length in zip(components, *np.exp(best[:2]), strict=True)
            ],
        )
        lines = [number for number, each in enumerate(components) if each.is_local]
        profits = regression.gains(best) - [_cost(components[number]) for number in lines]
        profits[len(profits) - kept :] = np.inf
        if idle := _idle([components[number] for number in lines], profits):
            gone = {lines[number] for number in idle}
            rest = [each for number, each in enumerate(components) if number not in gone]
            return self.tuned(rest, rows, best.noise, kept, is_stiff)
        fitted = regression.basis.function(regression.condition(best)[0].draws(1, None)[:, 0])(
            self.x
        )
        changes = [
            np.log([new.length / old.length, new.amplitude / old.amplitude])
            for old, new in zip(before, components, strict=True)
            if not new.is_local
        ]
        score, is_settled = height - sum(map(_cost, components)), np.abs(changes).max() < _SETTLED
        return Model(tuple(components), rows, best.noise, fitted, score, is_settled)

    def reweighted(self, model: Model) -> Model:
        """The model, tuned again with the noise that its residuals show."""
        rows = model.rows
        if len(self.y) > tuning.FEW_ROWS:  # A fit to fewer can leave no residuals.
            rows = self._weighted(model.fitted, rows.weights > 0)
        return self.tuned(model.components, rows, model.noise)

    def retuned(self, model: Model) -> Model:
        """The model, tuned further if it has not settled."""
        return model if model.is_settled else self.reweighted(model)

    def with_lines(self, model: Model) -> Model:
        """The model with a local component on each bump of its residuals."""
        bumps = Scan(model.residuals).bumps(_WORTH_TRYING)
        if not len(bumps.centre):
            return model
        lines = [prior.line(*bump) for bump in zip(*bumps, strict=True)]
        return self.tuned([*model.components, *lines], model.rows, model.noise, is_stiff=True)

    def with_scale(self, model: Model) -> Model:
        """The model with one more global component, at the scale of its residuals' ripples."""
        gain, length, amplitude = Scan(model.residuals).ripples()
        if gain < _SCALE_COST or sum(not each.is_local for each in model.components) > _MOST_SCALES:
            return model
        detail = prior.everywhere(amplitude, length, self.finest)
        return self.tuned([*model.components, detail], model.rows, model.noise)

    def with_edge(self, model: Model) -> Model:
        """The model with an edge in place of the lines and the short scales that have been imitating it."""
        edges = [each for each in model.components if each.is_edge]
        found = steepest_edge(self.x, model.fitted, [each.centre for each in edges])
        if found is None:
            return model
        centre, width, height = found
        local = [each for each in model.components if each.is_local]
        kept = [
            each
            for each in local
            if each.is_edge or abs(each.centre - centre) > 3 * (each.taper + width)
        ]
        tried = (
            self.tuned(
                [
                    *self._smooth(),
                    *kept,
                    prior.edge(centre, max(width / k, self.finest / 2), height),
                ],
                model.rows,
                model.noise,
                is_stiff=True,
            )
            for k in _SHARPER
        )
        return max(tried, key=lambda each: each.score)

    def without_scale(self, model: Model) -> Model:
        """The best model that has one global component fewer, if it has two."""
        scales = [each for each in model.components[1:] if not each.is_local]
        others = (
            [c for c in model.components if c is not gone] for gone in scales if len(scales) > 1
        )
        models = (
            self.tuned(sorted(rest, key=lambda c: c.is_local), model.rows, model.noise)
            for rest in others
        )
        return max(models, key=lambda each: each.score, default=model)

    def _grown(
        self, model: Model, moves: Sequence[Callable[[Model], Model]], rival: float
    ) -> Model:
        """Make the first move that helps, until none does."""
        for _ in range(_MOST_ROUNDS):
            tried = (move(model) for move in moves if not self.is_late())
            better = next((new for new in tried if new.is_better_than(model)), None)
            if better is None:
                break
            model, last = self.reweighted(better), model
            if rival - model.score > _CATCHING_UP * (max(model.score, better.score) - last.score):
                break
        return model

    def grow(self) -> Model:
        """The better of the two growths."""
        rows = self._weighted(0 * self.y, np.ones(len(self.y), bool))
        rows = self._weighted(0 * self.y, ~noise.outliers(rows))
        stiff = self.tuned(self._smooth(), rows, 0.0, is_stiff=True)
        moves = self.retuned, self.with_lines, self.without_scale
        best = self._grown(self.reweighted(stiff), (self.with_scale, *moves), -np.inf)
        moves = self.with_lines, self.retuned, self.with_scale, self.without_scale
        if not _is_even(best.fitted - stiff.fitted):
            best = max(best, self._grown(stiff, moves, best.score), key=lambda model: model.score)
        for _ in range(_MOST_EDGES):
            if self.is_late() or (edged := self.with_edge(best)) is best:
                break
            if edged.score < best.score - len(self.y):  # It misses by more than the noise.
                break
            edged = self._grown(edged, moves, best.score)
            if not edged.is_better_than(best):
                break
            best = edged
        return best

    def looking_at(self, model: Model, turns: Turns) -> Model:
        """The model with a local component on each turn, whether or not the evidence asks for it."""
        lines = []
        for low, high, index in zip(*turns, strict=True):
            own = take(model.residuals, slice(*np.searchsorted(self.x, [low, high + 1e-15])))
            lines.append(_best_line(own, 2 * index - 1))
        return self.tuned([*model.components, *lines], model.rows, model.noise, len(lines))


def _is_even(detail: np.ndarray) -> bool:
    """Whether a curve crosses zero often, and is about as large everywhere. Lines would then not pay."""
    crossings = np.count_nonzero(np.diff(detail > 0))
    return crossings > _MANY_CROSSINGS and np.mean(detail**4) < _EVEN * np.mean(detail**2) ** 2


def _best_line(residuals: Rows, sign: int) -> Component:
    """A line for a stretch that rises and then falls, or the reverse."""
    span = np.ptp(residuals.x)
    width = span / 6
    centres = residuals.x[0] + span * np.linspace(0.1, 0.9, 17)
    shapes = np.exp(-(((residuals.x - centres[:, None]) / width) ** 2) / 2)
    errors = (shapes**2 @ residuals.weights + 1e-300) ** -0.5
    scores = sign * shapes @ (residuals.weights * residuals.y) * errors
    best = scores.argmax()
    return prior.line(centres[best], width, max(scores[best], _WORTH_TRYING) * errors[best])


def _idle(lines: Sequence[Component], profits: np.ndarray) -> list[int]:
    """The lines to drop. Of overlapping ones only the worst goes, as each may hide the other's worth."""
    gone: list[int] = []
    for number in np.argsort(profits)[: np.count_nonzero(profits < 0)]:
        own = lines[number]
        if all(
            abs(own.centre - lines[other].centre) > 2 * (own.taper + lines[other].taper)
            or not 1 / 3 < own.taper / lines[other].taper < 3
            for other in gone
        ):
            gone.append(number)
    return gone
