"""A NumPyro model as a log density on a box. NumPyro is imported only when this is used."""

import dataclasses
import functools
import importlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gdp_jax._src.analyses.posterior.widening import widened
from gdp_jax._src.base.hardware import Hardware
from gdp_jax._src.base.shapes import Function
from gdp_jax._src.model.problem import Problem
from gdp_jax._src.model.problem.guessed import BoxedDensity
from gdp_jax._src.model.problem.placement import placed
from gdp_jax._src.search.results.exports import optional_package

Sites = dict[str, Any]
_PRIOR_DRAWS, _TAIL, _MARGIN = 4_000, 0.0025, 0.25
"""The box leaves out this share of the priors' draws at each end, and is then widened by this share of its side."""
_ALIKE = 0.25
"""Entries of a site get one range if theirs differ by less than this share, so that they can be exchanged."""
_WIDEST = 1e6
"""A prior that reaches further each side of 0 is only vague. The data then say how far the box must reach."""
_IMPROPER_REACH = 10.0
"""A prior that cannot be drawn from is taken to span this far each side of 0, when unconstrained."""


@dataclasses.dataclass(frozen=True, eq=False)
class NumPyroModel:
    """A model and its data. x is a dict with the unconstrained value of each latent site."""

    log_density: Callable[[Sites], Array]
    """The log of the joint density at x, with the Jacobian of the constraints. Its integral is the evidence."""
    lower: Sites
    """A corner of a box that holds nearly all of the prior, and any heavy modes that were found beyond it."""
    upper: Sites
    """The opposite corner."""
    _constrain: Callable[[Sites], Sites] = dataclasses.field(repr=False)

    def constrain(self, x: Sites) -> Sites:
        """x in the model's own terms, with its deterministic sites. x may have leading axes, as draws do."""
        if not isinstance(x, dict) or x.keys() != self.lower.keys():
            raise ValueError(f"x must be a dict with the sites {sorted(self.lower)}")
        function, name = self._constrain, next(iter(self.lower))
        for _ in range(np.ndim(x[name]) - np.ndim(self.lower[name])):
            function = jax.vmap(function)
        return function({site: jnp.asarray(x[site], float) for site in x})


def _prior_draw(numpyro: Any, model: Callable[[], object], key: Array) -> Sites:
    """One draw of the latent sites, unconstrained."""
    to_support = numpyro.distributions.biject_to

    def is_latent(site: Sites) -> bool:
        return site["type"] == "sample" and not site["is_observed"]

    def drawn(site: Sites) -> Array | None:
        if (
            site["type"] == "param"
            or site["type"] == "plate"
            and site["args"][1] not in (None, site["args"][0])
        ):
            raise ValueError(
                f"site {site['name']!r} is a param or a subsample: give it a prior, or use all the data"
            )
        if not is_latent(site):
            return None
        law, own, shape = site["fn"], site["kwargs"]["rng_key"], site["kwargs"]["sample_shape"]
        if site["value"] is not None:
            raise ValueError(
                f"site {site['name']!r} has been given a value, as by substitute: use condition, "
                "which makes it observed"
            )
        if law.support.is_discrete:
            raise ValueError(
                f"site {site['name']!r} is discrete: sum it out, as MixtureSameFamily does"
            )
        try:
            return law.sample(own, shape)
        except NotImplementedError:
            free = to_support(law.support).inverse_shape(shape + law.shape())
            return to_support(law.support)(
                _IMPROPER_REACH * jax.random.uniform(own, free, minval=-1)
            )

    handlers = numpyro.handlers
    trace = handlers.trace(handlers.substitute(handlers.seed(model, key), substitute_fn=drawn))
    sites = (site for site in trace.get_trace().values() if is_latent(site))
    return {s["name"]: to_support(s["fn"].support).inv(s["value"]) for s in sites}


def _range(name: str, draws: np.ndarray) -> np.ndarray:
    """The lower and the upper bounds of a site, along the first axis."""
    if not np.isfinite(draws).any(axis=0).all():
        raise ValueError(f"the prior of site {name!r} gave no finite draw: check its parameters")
    ends = np.nanquantile(np.where(np.isfinite(draws), draws, np.nan), [_TAIL, 1 - _TAIL], axis=0)
    side, entries = ends[1] - ends[0], ends.reshape(2, -1)
    if ends.size and np.ptp(entries, axis=1).max() < _ALIKE * side.min():
        ends[0], ends[1] = entries[0].min(), entries[1].max()
    ends = ends + _MARGIN * (ends - ends[::-1])
    is_vague = (ends[0] < -_WIDEST) & (ends[1] > _WIDEST)
    return np.where(is_vague, ends.clip(-_WIDEST, _WIDEST), ends)


def _round_the_modes(log_density: Function, lower: Sites, upper: Sites) -> tuple[Sites, Sites]:
    """The box, widened to hold the modes to which the data have drawn the posterior."""
    problem = placed(
        Hardware.current(), None, lambda: Problem.create(log_density, lower, upper), lambda p: p
    )
    box = problem.box
    with problem.settings():
        corners = widened(log_density, box, np.tile(box.full_lower < box.full_upper, (2, 1)))
    return box.layout.unflatten(corners[0]), box.layout.unflatten(corners[1])


def from_numpyro(model: Callable[..., object], /, *args: Any, **kwargs: Any) -> NumPyroModel:
    """The log density of a NumPyro model, and a box for it, ready for `maximize` and `sample`.

    Args:
        model: A function with `numpyro.sample` statements, whose latent sites are continuous.
        args, kwargs: Its arguments, such as the data.
    """
    numpyro, util = optional_package("numpyro"), importlib.import_module("numpyro.infer.util")
    if not callable(model):
        raise TypeError(f"model must be a function, not {type(model).__name__}")
    draw = functools.partial(_prior_draw, numpyro, functools.partial(model, *args, **kwargs))
    draws = jax.jit(jax.vmap(draw))(jax.random.split(jax.random.key(0), _PRIOR_DRAWS))
    if not draws:
        raise ValueError("the model has no latent site: every numpyro.sample in it is observed")
    ranges = {name: _range(name, np.asarray(site, float)) for name, site in draws.items()}
    lower, upper = ({name: ends[side] for name, ends in ranges.items()} for side in (0, 1))

    def log_density(x: Sites) -> Array:
        return -util.potential_energy(model, args, kwargs, x)

    constrain = functools.partial(util.constrain_fn, model, args, kwargs, return_deterministic=True)
    lower, upper = _round_the_modes(log_density, lower, upper)
    own = NumPyroModel(log_density, lower, upper, constrain)
    low, high = jax.tree.map(np.copy, (lower, upper))
    guessed = BoxedDensity(log_density, low, high, own.constrain)
    return dataclasses.replace(own, log_density=guessed)
