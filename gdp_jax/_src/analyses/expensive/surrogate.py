"""The GP of one part of the box. It sees a cube round that part as the unit cube, and needs JAX in float64."""

import dataclasses
import functools

import jax
import numpy as np
from scipy import optimize, spatial

from gdp_jax._src.analyses.expensive.fits import Fit
from gdp_jax._src.analyses.expensive.validation import PRIOR, most_calls
from gdp_jax._src.analyses.expensive.warps import Warp, warps_for
from gdp_jax._src.analyses.inference import compiled, hyperparameters
from gdp_jax._src.analyses.inference.ensemble import Ensemble, fit
from gdp_jax._src.analyses.inference.hyperparameters import Sample
from gdp_jax._src.analyses.inference.roots import Roots, of_mean
from gdp_jax._src.base.hardware import Hardware, in_float64
from gdp_jax._src.base.numerics import NEVER_ZERO, own_settings, take
from gdp_jax._src.base.parallel import Team
from gdp_jax._src.bayes import gp

_POOLED_ROWS = 128
"""The hyperparameters that only steer the calls are fitted to this many rows."""
_STARTS_PER_DIMENSION = 64
_ACCURACIES = {"noisy": (2e-2, 0.1), "values": (5e-3, 1e-2), "gradients": (5e-4, 5e-3)}
"""What a few hundred calls of each sort can give; and how near to a point one of them must be."""
_FORESEEN = 0.25
"""Each call near a point must be foreseen by the others to within this share of their spread."""
_TURNS = 3.0
"""Standard deviations by which the slope beside a point must have the sign that its kind needs."""
_AGREES = 2.5
"""With noise, they must be foreseen to within this many standard deviations, in root mean square."""
_SIMPLICES, _INSIDE = 3, 1e-9
"""A point lies among the calls if it is this near to the hull of the nearest, which are enough for this many simplices.
Calls that scatter evenly round it then fail about one time in thirty."""
_BEYOND = 30
"""Outside its values a GP is too sure of a slope. Beside a wall, a point's place was wrong by nearly this many standard deviations."""


def _with_noise(data: gp.Observations, warp: Warp, noise: bool | float) -> Sample:
    """The warp scales each value's noise by its slope there."""
    slopes, size = warp.slope(data.values), len(data.values)
    relative = slopes / np.median(slopes)
    deviations = relative if noise is True else noise * slopes
    return Sample(
        take(warp.observations(data), slice(size)),
        deviations,
        relative,
        np.bool_(noise is not True),
    )


def choose_noisy(
    data: gp.Observations, model: gp.Model, noise: bool | float, random: np.random.Generator
) -> tuple[Warp, np.ndarray]:
    """The likeliest warp for noisy values, and typical hyperparameters for it."""
    candidates = []
    for warp in warps_for(data.values):
        sample = _with_noise(data, warp, noise)
        chains = hyperparameters.run_chains(
            sample.pooled(_POOLED_ROWS, random), model.kernel, Team(), random
        )
        z = np.median(chains.z, axis=(0, 1))
        height = hyperparameters.condition(sample, model, z[None])[1][0]
        candidates.append((height + warp.log_jacobians(data).sum(), warp, z))
    return max(candidates, key=lambda candidate: candidate[0])[1:]


@dataclasses.dataclass(frozen=True)
class Surrogate:
    """The posterior given `data`."""

    data: gp.Observations
    model: gp.Model
    noise: bool | float
    warp: Warp
    settings: np.ndarray
    """The length scales or, with noise, the hyperparameters that the chains use."""
    checks: Fit
    """The settings with which the calls are checked against each other."""
    others: np.ndarray
    """The places of the calls that it does not explain."""

    @functools.cached_property
    def posterior(self) -> gp.Posterior:
        """The posterior of the warped f."""
        if self.noise:
            sample = _with_noise(self.data, self.warp, self.noise)
            return take(hyperparameters.condition(sample, self.model, self.settings[None])[0], 0)
        data = self.warp.observations(self.data)
        return gp.condition(data, self.settings, prior=PRIOR, model=self.model)

    def ensemble(self, random: np.random.Generator) -> Ensemble:
        """With noise, the hyperparameters are integrated out. Without, they are taken as known."""
        if self.noise:
            return fit(
                _with_noise(self.data, self.warp, self.noise), self.model, Team(), random
            ).ensemble
        members = take(jax.tree.map(np.asarray, self.posterior), np.newaxis)
        return Ensemble(members, self.posterior, np.asarray(self.settings), self.model.kernel)

    def values(self, posterior: gp.Posterior, x: np.ndarray) -> np.ndarray:
        """The estimate of f."""
        with in_float64(Hardware.current().for_small_work()), own_settings():
            return self.warp.undo(compiled.means(posterior, x))

    def roots(self, posterior: gp.Posterior, random: np.random.Generator) -> Roots:
        """Search the mean from the latest inputs and from a design."""
        count = _STARTS_PER_DIMENSION * self.data.inputs.shape[1]
        return of_mean(posterior, self.data.inputs[::-1][: count // 2], count, random)

    @property
    def accuracy(self) -> tuple[float, float]:
        """As shares of the cube: how well a confirmed point is placed, and how near to it f was called."""
        exact = "values" if self.data.gradients is None else "gradients"
        return _ACCURACIES["noisy" if self.noise else exact]

    def gaps(self, x: np.ndarray) -> np.ndarray:
        """From each place to the nearest call."""
        return spatial.distance.cdist(x, self.data.inputs, "chebyshev").min(axis=1)

    def agreement(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Whether the calls near each place foresee each other and fit the GP, and their errors in standard deviations."""
        data, (count, d) = self.data, self.data.inputs.shape
        told = self.warp.apply(data.values)
        misfits = np.abs(compiled.means(self.posterior, data.inputs) - told)

        @functools.cache
        def forecasts(calls: tuple[int, ...]) -> np.ndarray:
            validation = self.checks.validation(take(data, np.array(calls)), self.model.kernel)
            found = np.zeros((2, count))
            found[:, calls] = validation.forecasts(self.checks.noise)[:2]
            return found

        agrees, scores = np.zeros(len(x), bool), np.zeros(len(x))
        for row, distances in enumerate(spatial.distance.cdist(x, data.inputs, "chebyshev")):
            order = distances.argsort()[: most_calls(data)]
            errors, squares = forecasts(tuple(np.sort(order)))
            near = order[: (distances < self.accuracy[1]).sum() + d + 1]
            scores[row] = np.sqrt(squares[near].mean())
            worst = np.maximum(np.abs(errors), misfits)[near].max()
            agrees[row] = (
                scores[row] < _AGREES if self.noise else worst < _FORESEEN * np.ptp(told[near])
            )
        return agrees, scores

    def _surrounds(self, x: np.ndarray) -> bool:
        """Whether the calls near a place lie on all sides of it."""
        offsets = self.data.inputs - x
        near = offsets[np.abs(offsets).max(axis=1).argsort()[: _SIMPLICES * (len(x) + 1)]]
        mixtures = np.vstack([np.ones(len(near)), near.T])
        return bool(optimize.nnls(mixtures, np.eye(len(mixtures))[0])[1] < _INSIDE)

    def _pinned(self, roots: Roots) -> np.ndarray:
        """The distance to each root's nearest call, plus the Newton step that its own gradient asks for."""
        distances = spatial.distance.cdist(roots.x, self.data.inputs, "chebyshev")
        slopes = np.asarray(self.warp.observations(self.data).gradients)[distances.argmin(axis=1)]
        least = np.abs(np.linalg.eigvalsh(np.nan_to_num(roots.hessian))).min(axis=1)
        return distances.min(axis=1) + np.linalg.norm(slopes, axis=1) / (least + NEVER_ZERO)

    def _turning(self, roots: Roots) -> np.ndarray:
        """In standard deviations, the least by which the slope on any side of each root is what its index needs."""
        curvatures, axes = np.linalg.eigh(np.nan_to_num(roots.hessian))
        steps = np.multiply.outer(np.outer(self.accuracy, [-1, 1]), axes.mT)
        rows = [array.reshape(-1, roots.x.shape[1]) for array in (roots.x[:, None] + steps, steps)]
        slope, deviation = compiled.forecasts(self.posterior, tuple(rows))[2:]
        scores = (slope / (deviation + NEVER_ZERO)).reshape(steps.shape[:-1]) * np.sign(curvatures)
        return scores.max(axis=0).min(axis=(0, 2))

    def confirms(self, roots: Roots) -> np.ndarray:
        """Whether f was called close to each root, the calls there agree, and they pin down its place and its kind."""
        (accuracy, reach), (agrees, scores) = self.accuracy, self.agreement(roots.x)
        # Where the calls are foreseen worse than the GP expects, so is the point.
        doubt = 1 if self.noise else np.maximum(scores, 1)
        errors = 2 * doubt * roots.deviation.max(axis=1)
        if self.data.gradients is None and not self.noise:
            errors *= np.where([self._surrounds(x) for x in roots.x], 1, _BEYOND)
        elif not self.noise:
            # The jitter blurs the GP's slopes even at a call, whose own gradient is exact.
            errors = np.fmin(errors, 2 * self._pinned(roots))
        is_turning = self._turning(roots) > _TURNS * doubt
        is_apart = (
            spatial.distance.cdist(roots.x, self.others, "chebyshev").min(axis=1, initial=1) > reach
        )
        return agrees & is_apart & (self.gaps(roots.x) < reach) & (errors < accuracy) & is_turning
