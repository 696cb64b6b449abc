"""Posteriors for several draws of the hyperparameters, which together integrate them out."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gdp_jax._src.analyses.inference import hyperparameters
from gdp_jax._src.analyses.inference.chains import HyperparameterChains
from gdp_jax._src.analyses.inference.hyperparameters import SCALE_PRIOR, Sample
from gdp_jax._src.base.numerics import stack_rows, take
from gdp_jax._src.base.parallel import Team
from gdp_jax._src.base.weights import effective_sample_size, systematic_resample
from gdp_jax._src.bayes import gp
from gdp_jax._src.bayes.gp.draws import Chance

_FIRST_ROWS, _MOST_ROWS = {1: 128}, 512
_ROWS_IN_MORE_DIMENSIONS = 256
"""The chains see this many observed numbers, as each of their moves costs the cube of it."""
_ROWS_PER_SCALE = 2.0
"""With fewer cells than this to a length scale, pooling blurs the function, so the cells are halved."""
_LARGEST_EXACT = 400
_MEMBERS, _MEMBERS_FOR_MANY_ROWS, _MANY_ROWS = 16, 8, 5_000
_LEAST_SHARE = 0.3
"""Weights are flattened to keep this share of the members in play."""


class Ensemble(NamedTuple):
    """Equally weighted posteriors, stacked along a first axis."""

    members: gp.Posterior
    central: gp.Posterior
    """The one whose hyperparameters are the most typical."""
    length_scales: np.ndarray
    """Those of the central one."""
    kernel: gp.Kernel

    @property
    def size(self) -> int:
        """The number of members."""
        return len(self.members.scale)

    def with_chances(self, draws: int, random: np.random.Generator) -> tuple[gp.Posterior, Chance]:
        """The members, each with the random numbers for its share of this many drawn functions."""
        members = (take(self.members, number) for number in range(self.size))
        chances = (Chance.of(member, self.kernel, draws // self.size, random) for member in members)
        return self.members, stack_rows([take(chance, np.newaxis) for chance in chances])


class Fitted(NamedTuple):
    """An ensemble, and how it was made."""

    ensemble: Ensemble
    chains: HyperparameterChains
    z: np.ndarray
    """The hyperparameters of the central member."""
    model: gp.Model
    effective_size: float
    """Of the importance weights that brought the chains' draws to all the data."""
    is_blurred: bool
    """Whether the function varies faster than the most cells could show."""


def length_scales(z: np.ndarray, dimension: int) -> np.ndarray:
    """From hyperparameters along the last axis."""
    return np.exp(SCALE_PRIOR[0] + SCALE_PRIOR[1] * z[..., :dimension])


def fit(
    sample: Sample,
    model: gp.Model | None,
    team: Team,
    random: np.random.Generator,
    must_stop: Callable[[], object] = bool,
) -> Fitted:
    """Run the chains on pooled rows, then weigh some of their draws by all the rows."""
    d, kernel = sample.data.inputs.shape[1], model.kernel if model else gp.SquaredExponential()
    each = 1 + d * (sample.data.gradients is not None)
    rows = _FIRST_ROWS.get(d, _ROWS_IN_MORE_DIMENSIONS)
    while True:
        pooled = sample.pooled(rows // each, random)
        chains = hyperparameters.run_chains(pooled, kernel, team, random, must_stop)
        scales = np.median(length_scales(chains.z, d), axis=(0, 1))
        needed = np.prod(np.maximum(_ROWS_PER_SCALE / scales, 1))
        is_blurred = pooled.size < min(needed, sample.size)
        if not is_blurred or rows >= _MOST_ROWS or must_stop():
            break
        rows *= 2
    if model is None:
        is_small = sample.size * each <= max(_LARGEST_EXACT, rows)
        model = gp.Exact(kernel) if is_small else gp.FITC(kernel, rows // each)

    z, before = chains.spaced(_MEMBERS if sample.size <= _MANY_ROWS else _MEMBERS_FOR_MANY_ROWS)
    members, after = team.spread(lambda mine: hyperparameters.condition(sample, model, mine), z)
    if not np.isfinite(after).any():
        raise ValueError(f"{model} could not be factorised on these data: try another model")
    weights = hyperparameters.tempered(after - before, _LEAST_SHARE)
    chosen = systematic_resample(weights, len(z), random)
    deviations = (z[chosen] - np.median(z[chosen], axis=0)) / (z.std(axis=0) + 1e-12)
    middle = chosen[np.argmin(np.sum(deviations**2, axis=1))]
    ensemble = Ensemble(
        take(members, chosen), take(members, middle), length_scales(z[middle], d), kernel
    )
    size = effective_sample_size(np.where(np.isfinite(after), after - before, -np.inf))
    return Fitted(ensemble, chains, z[middle], model, float(size), bool(is_blurred))
