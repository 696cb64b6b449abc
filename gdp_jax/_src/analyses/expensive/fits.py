"""The settings under which some calls are likeliest, and the calls that spoil them for the rest.

Reference for taking calls out and putting them back: Hadi, Journal of the Royal Statistical Society B 54, 761 (1992).
"""

from typing import NamedTuple

import numpy as np
from scipy import spatial

from gdp_jax._src.analyses.expensive.validation import (
    JITTER,
    PRIOR,
    Forecasts,
    Validation,
    most_calls,
)
from gdp_jax._src.analyses.expensive.warps import Warp, warps_for
from gdp_jax._src.base.numerics import take
from gdp_jax._src.bayes import gp

_FIT_STEPS = 20
_EXACT = 1e-12
"""The noise with which exact values are checked: the least that a factorisation bears."""
_NOISES = np.append(_EXACT, np.geomspace(1e-8, 10, 10))
_PLAINLY_LIKELIER, _LIKELIER_PER_VALUE = 4.0, 0.1
"""A gain in log likelihood beyond these says noise, and not just a function that is hard to fit."""
_LONGER_SCALES, _PLAIN_SCALES = (2, 4), (0.1, 0.3)
"""Noise makes an exact fit choose short length scales, so these multiples of them are tried, and these shares of the span."""
_SMOOTH_READINGS = ((1.5, _EXACT), (0.3, _EXACT), (0.5, 1e-5), (0.3, 1e-2))
"""Length scales, as shares of the span, and noises, with which to look for calls that agree."""
_WORTH_PARTING, _WORTH_PER_NUMBER = 10.0, 0.5
"""The gain in log likelihood for which calls are set aside. One GP is better wherever it will do."""
_TAKEN_AT_ONCE, _MOST_RETURNS = 1 / 2, 8
_ROUNDINGS = 16
TWIN, _TOO_ALIKE = 1e-7, 300
"""One call is made this near to another, as nothing else tells noise so well from a rough f. Noise that is
this many times their difference is refuted."""


class Noises(NamedTuple):
    """What is known of the noise without a fit."""

    is_declared: bool
    most: float
    """A bound on its standard deviation."""


class Fit(NamedTuple):
    """Settings in the unit cube."""

    warp: Warp
    scales: np.ndarray
    noise: float
    """As a share of the kernel's variance."""
    evidence: float

    @property
    def is_noisy(self) -> bool:
        """Whether the calls are far likelier with noise than without, or were said to have it."""
        return self.noise > _EXACT

    def validation(self, data: gp.Observations, kernel: gp.Kernel) -> Validation:
        """Of any calls, with these settings."""
        return Validation(data, self.warp, kernel, self.scales)


def fewest_calls(data: gp.Observations) -> int:
    """The number that can show a GP to be wrong."""
    return (data.inputs.shape[1] + 1) * (3 if data.gradients is None else 2)


def is_constant(data: gp.Observations) -> bool:
    """Whether the calls differ only by rounding."""
    slopes = 0 if data.gradients is None else np.abs(np.nan_to_num(data.gradients)).max()
    rounding = _ROUNDINGS * np.finfo(float).eps * np.abs(data.values).max()
    return bool(max(np.ptp(data.values), slopes) <= rounding)


def checked_calls(data: gp.Observations) -> np.ndarray:
    """The numbers of as many calls as a check can see: every so many, and those where f is steepest."""
    count, most = len(data.values), most_calls(data)
    if count <= most:
        return np.arange(count)
    gaps, nearest = spatial.KDTree(data.inputs).query(data.inputs, [2])
    steepness = np.abs(data.values - data.values[nearest[:, 0]]) / (gaps[:, 0] + 1e-9)
    steepness[np.linspace(0, count - 1, 3 * most // 4, dtype=int)] = np.inf
    return np.sort(np.argsort(-steepness)[:most])


def _span(data: gp.Observations) -> np.ndarray:
    return np.where((span := np.ptp(data.inputs, axis=0)) > 0, span, 1)


def most_noise(data: gp.Observations) -> float:
    """The largest standard deviation that twin calls allow. Equal values may be rounded, and allow any."""
    pairs = spatial.KDTree(data.inputs).query_pairs(2 * TWIN, np.inf, output_type="ndarray")
    return float(_TOO_ALIKE * np.abs(np.diff(data.values[pairs])).max(initial=0)) or np.inf


def likeliest(data: gp.Observations, model: gp.Model, noises: Noises) -> Fit:
    """The warp and the length scales of greatest likelihood, with noise only if it is plain or was declared."""
    checked, exact, noisy = take(data, checked_calls(data)), [], []

    def trial(warp: Warp, scales: np.ndarray) -> None:
        evidences = Validation(checked, warp, model.kernel, scales).evidences(_NOISES)
        exact.append(Fit(warp, scales, _EXACT, evidences[0]))
        noisy.append(Fit(warp, scales, _NOISES[1 + evidences[1:].argmax()], evidences[1:].max()))

    def best(fits: list[Fit]) -> Fit:
        return max(fits, key=lambda fit: fit.evidence)

    for warp in (warps := warps_for(data.values)):
        scales = gp.fit_length_scales(
            warp.observations(data), prior=PRIOR, model=model, steps=_FIT_STEPS, jitter=JITTER
        )
        trial(warp, np.asarray(scales))
    first = best(exact)
    for longer in _LONGER_SCALES:
        trial(first.warp, longer * first.scales)
    for warp in dict.fromkeys([first.warp, warps[0]]):
        for share in _PLAIN_SCALES:
            trial(warp, share * _span(data))
    rough, smooth = best(exact), best(noisy)
    if noises.is_declared:
        return smooth
    if smooth.evidence < rough.evidence + _PLAINLY_LIKELIER + _LIKELIER_PER_VALUE * len(
        checked.values
    ):
        return rough
    errors = smooth.validation(checked, model.kernel).forecasts(smooth.noise).errors
    level = np.median(np.abs(errors) / smooth.warp.slope(checked.values))
    return smooth if level < noises.most else rough


class _Stage(NamedTuple):
    is_kept: np.ndarray
    seen: Forecasts

    @property
    def score(self) -> float:
        """The log density of all the calls, if those that are set aside may miss by any amount."""
        return float(self.seen.evidence + self.seen.loose_densities[~self.is_kept].sum())


def _peeled(data: gp.Observations, validation: Validation, noise: float, fewest: int) -> _Stage:
    """Take calls out, and from the best stage put back those that the rest foresee.

    They go in the order of their errors; or, as a crowd of calls on one hump vouch for each other, in the order
    of their nearness to the worst, or of their distance from the call that is farthest from it. Those on either
    side of the widest gap in the values go too.
    """

    def stage(is_kept: np.ndarray) -> _Stage:
        return _Stage(is_kept, validation.forecasts(noise, is_kept))

    x, values = data.inputs, np.sort(data.values)
    is_low = data.values <= values[np.diff(values).argmax()]
    stages = [last := stage(np.ones(len(x), bool))]
    stages += [stage(side) for side in (is_low, ~is_low) if side.sum() >= fewest]
    distances = np.linalg.norm(x - x[last.seen.squares.argmax()], axis=1)
    count, far = 1, np.linalg.norm(x - x[distances.argmax()], axis=1)
    while count <= len(x) - fewest:
        errors = np.where(last.is_kept, last.seen.squares, np.inf)
        *_, last = each = [
            stage(key.argsort().argsort() >= count) for key in (distances, -far, -errors)
        ]
        stages += each
        count += 1 + int(_TAKEN_AT_ONCE * min(count, len(x) - count))
    best = max(stages, key=lambda each: each.score)
    for _ in range(_MOST_RETURNS):
        wanted = best.seen.log_densities > best.seen.loose_densities
        if wanted.sum() < fewest or (new := stage(wanted)).score <= best.score:
            break
        best = new
    return best


def agreeing(data: gp.Observations, fit: Fit, model: gp.Model, noises: Noises) -> np.ndarray:
    """Which calls to keep, if without the others they are plainly likelier than all are under this fit."""
    (count, d), every = data.inputs.shape, np.ones(len(data.values), bool)
    fewest, plain = max(fewest_calls(data), count // 4), warps_for(data.values)[0]
    readings = [(fit.warp, fit.scales * longer, fit.noise) for longer in (1, _LONGER_SCALES[-1])]
    readings += [(plain, share * _span(data), noise) for share, noise in _SMOOTH_READINGS]
    trials = (
        _peeled(data, Validation(data, warp, model.kernel, scales), noise, fewest)
        for warp, scales, noise in readings
    )
    best = max(trials, key=lambda trial: trial.score)
    if best.is_kept.all() or best.score < fit.evidence:
        return every
    if is_constant(kept := take(data, best.is_kept)):
        return best.is_kept
    gain = best.score - best.seen.evidence + likeliest(kept, model, noises).evidence - fit.evidence
    numbers = count * (1 + d * (data.gradients is not None))
    return best.is_kept if gain > _WORTH_PARTING + _WORTH_PER_NUMBER * numbers else every
