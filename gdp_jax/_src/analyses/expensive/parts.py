"""The box in parts, each with its own GP, so that a wall, a penalty or a narrow hump spoils nothing else.

Calls that one GP explains make a part. The others are grouped by place, and each group is parted in turn. A place
belongs to the part of its nearest call. Most smooth functions make one part.

Reference: Kim, Mallick and Holmes, Journal of the American Statistical Association 100, 653 (2005).
"""

import functools
from typing import Literal, NamedTuple

import numpy as np
from scipy import spatial

from gdp_jax._src.analyses.expensive import fits, gaps
from gdp_jax._src.analyses.expensive.fits import Fit
from gdp_jax._src.analyses.expensive.surrogate import Surrogate, choose_noisy
from gdp_jax._src.analyses.expensive.warps import Warp
from gdp_jax._src.base.numerics import take
from gdp_jax._src.bayes import gp

State = Literal["smooth", "flat", "unresolved", "failed"]
_FIRST_CALLS, _SPARE_CALLS = (5, 2), 4
"""The calls for each dimension before a first fit, without gradients and with; and a few more."""
_REFITS = (6, 3)
"""A GP is fitted again once its data have grown by one of this many parts: if exact, and if noisy."""
_SURPRISE = 1e-4
"""It is fitted again at once if it gives a new call less than this chance."""
_MOST_PEELINGS, _NEGLIGIBLE = 3, 1e-3
"""Calls that never come to agree are the tail of a hump, and flat, if they span less than this share of all."""


class Part(NamedTuple):
    """Some calls, and what they say."""

    calls: np.ndarray
    state: State
    low: np.ndarray
    side: np.ndarray
    """Of a cube round it, as shares of the box."""
    surrogate: Surrogate | None

    def to_box(self, x: np.ndarray) -> np.ndarray:
        """From its own unit cube to that of the box."""
        return self.low + self.side * x


class Partition:
    """The parts of the box."""

    def __init__(self, data: gp.Observations, parts: list[Part]) -> None:
        self.data, self.parts = data, parts
        self._calls = np.concatenate([part.calls for part in parts])
        self._owners = np.repeat(np.arange(len(parts)), [len(part.calls) for part in parts])
        self._tree = spatial.KDTree(data.inputs[self._calls])

    def owners(self, x: np.ndarray) -> np.ndarray:
        """The number of the part that holds each place."""
        return self._owners[self._tree.query(x)[1]]

    def shows(self, x: np.ndarray, indices: np.ndarray) -> np.ndarray:
        """Whether the call nearest to each minimum is below all its neighbours, and to each maximum above them."""
        inputs, values = self.data.inputs[self._calls], self.data.values[self._calls]
        pairs, nearest = gaps.neighbours(inputs), self._tree.query(x)[1]
        signs = (indices == 0) * 1 - (indices == x.shape[1])
        rises = np.diff(values[pairs])[:, 0] * signs[:, None]
        return (signs != 0) & ~((pairs[:, 0] == nearest[:, None]) & (rises <= 0)).any(axis=1)

    def values(self, x: np.ndarray) -> np.ndarray:
        """The estimate of f, which is the nearest call's value where there is no GP."""
        values, owners = self.data.values[self._calls[self._tree.query(x)[1]]], self.owners(x)
        for number, (_, _, low, side, surrogate) in enumerate(self.parts):
            if surrogate:
                own = (x[owners == number] - low) / side
                values[owners == number] = surrogate.values(surrogate.posterior, own)
        return values


class Parter:
    """Parts a campaign's calls. It remembers its fits, and the same calls always give the same parts."""

    def __init__(self, model: gp.Model, noise: bool | float, seed: tuple[int, ...]) -> None:
        self._model, self._noise, self._seed = model, noise, seed
        self._noises = fits.Noises(bool(noise), np.inf)
        self._fits: dict[bytes, Fit] = {}
        self._kept: dict[bytes, np.ndarray] = {}
        self._chains: dict[bytes, tuple[Warp, np.ndarray]] = {}

    @staticmethod
    def _design_size(data: gp.Observations) -> int:
        return _FIRST_CALLS[data.gradients is not None] * data.inputs.shape[1] + _SPARE_CALLS

    def _first(self, data: gp.Observations, calls: np.ndarray, is_noisy: bool) -> np.ndarray:
        """Those of the calls that were there when a fit was last due."""
        size = self._design_size(data)
        while (grown := size + size // _REFITS[is_noisy] + 1) <= len(calls):
            size = grown
        return calls[:size]

    def _fit(self, data: gp.Observations, calls: np.ndarray) -> Fit:
        if (key := calls.tobytes()) not in self._fits:
            self._fits[key] = fits.likeliest(take(data, calls), self._model, self._noises)
        return self._fits[key]

    def _agreeing(self, data: gp.Observations, calls: np.ndarray) -> np.ndarray:
        """Those that one GP explains. A call that is not checked goes with the nearest that is."""
        if (key := calls.tobytes()) not in self._kept:
            checked = take(data, calls[fits.checked_calls(take(data, calls))])
            is_kept = fits.agreeing(checked, self._fit(data, calls), self._model, self._noises)
            nearest = spatial.KDTree(checked.inputs).query(data.inputs[calls])[1]
            self._kept[key] = calls[is_kept if len(is_kept) == len(calls) else is_kept[nearest]]
        return self._kept[key]

    def _fitted_calls(self, data: gp.Observations, calls: np.ndarray) -> np.ndarray:
        """The first calls, if they agree and foresee the later ones; and else all."""
        first = self._first(data, calls, bool(self._noise))
        if len(first) == len(calls) or fits.is_constant(take(data, first)):
            return calls
        fit, seen = self._fit(data, first), calls[fits.checked_calls(take(data, calls))]
        forecasts = fit.validation(take(data, seen), self._model.kernel).forecasts(fit.noise)
        is_surprise = (forecasts.chances[seen > first[-1]] < _SURPRISE).any()
        return calls if is_surprise or len(self._agreeing(data, first)) < len(first) else first

    def _core(self, data: gp.Observations, calls: np.ndarray) -> tuple[np.ndarray, State]:
        """The calls that make one part."""
        if len(calls) < fits.fewest_calls(data):
            is_plateau = len(calls) > 1 and fits.is_constant(take(data, calls))
            return calls, "flat" if is_plateau else "unresolved"
        stages = [calls]
        while len(stages) <= _MOST_PEELINGS:
            if fits.is_constant(take(data, stages[-1])):
                return stages[-1], "flat"
            fitted = self._fitted_calls(data, stages[-1])
            if len(kept := self._agreeing(data, fitted)) == len(fitted):
                break
            stages.append(kept)
        spans = [np.ptp(data.values[stage]) for stage in stages]
        if len(stages) > 2 and spans[2] < _NEGLIGIBLE * spans[1] < _NEGLIGIBLE**2 * spans[0]:
            return stages[1], "flat"
        return stages[-1], "smooth"

    def _part(self, data: gp.Observations, calls: np.ndarray, state: State) -> Part:
        x, others = data.inputs[calls], np.delete(data.inputs, calls, axis=0)
        reach = spatial.distance.cdist(x, others).min(axis=1, initial=1)[:, None]
        low, high = (x - reach).min(axis=0).clip(0, 1), (x + reach).max(axis=0).clip(0, 1)
        side = np.maximum(high - low, np.finfo(float).eps)
        if state != "smooth":
            return Part(calls, state, low, side, None)
        own, fit = take(data, calls), self._fit(data, self._fitted_calls(data, calls))
        if fit.is_noisy:
            # The priors of the chains speak of the whole box.
            first, noise = self._first(data, calls, True), self._noise or True
            if (key := first.tobytes()) not in self._chains:
                random = np.random.default_rng([*self._seed, len(first)])
                self._chains[key] = choose_noisy(take(data, first), self._model, noise, random)
            surrogate = Surrogate(own, self._model, noise, *self._chains[key], fit, others)
            return Part(calls, state, 0 * low, np.ones_like(low), surrogate)
        slopes = None if own.gradients is None else own.gradients * side
        own, fit = (
            gp.Observations((x - low) / side, own.values, slopes),
            fit._replace(scales=fit.scales / side),
        )
        return Part(
            calls,
            state,
            low,
            side,
            Surrogate(own, self._model, False, *fit[:2], fit, (others - low) / side),
        )

    def partition(self, data: gp.Observations) -> Partition | None:
        """Of all the calls so far, in the unit cube. It is None if too few have succeeded."""
        is_sound = np.isfinite(data.values)
        if is_sound.sum() < self._design_size(data):
            return None
        if (most := fits.most_noise(take(data, is_sound))) != self._noises.most:
            self._noises, self._fits, self._kept = self._noises._replace(most=most), {}, {}
        pairs = functools.cache(lambda: gaps.neighbours(data.inputs))
        waiting, groups = [np.flatnonzero(is_sound)], list[tuple[np.ndarray, State]]()
        while waiting:
            groups.append(self._core(data, calls := waiting.pop()))
            if len(rest := np.setdiff1d(calls, groups[-1][0])):
                waiting += gaps.clusters(pairs(), rest)
        if not is_sound.all():
            # A lone failure may be chance, and says nothing of its surroundings.
            failed = gaps.clusters(pairs(), np.flatnonzero(~is_sound))
            groups += [(calls, "failed") for calls in failed if len(calls) > 1]
        owned = np.isin(np.arange(len(is_sound)), np.concatenate([calls for calls, _ in groups]))
        data = data._replace(inputs=np.where(owned[:, None], data.inputs, np.inf))
        return Partition(data, [self._part(data, *group) for group in groups])
