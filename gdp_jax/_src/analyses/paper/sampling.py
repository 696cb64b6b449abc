"""Step (1): chains on the posterior, of which each device runs its share."""

import functools
from collections.abc import Hashable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gdp_jax._src.analyses.paper.prior import Samples, Target
from gdp_jax._src.base.hardware import Hardware
from gdp_jax._src.base.mapping import by_batch, in_batches
from gdp_jax._src.base.shapes import Number
from gdp_jax._src.bayes import gp
from gdp_jax._src.bayes.refinement.shards import DeviceShards
from gdp_jax._src.bayes.samplers import chains
from gdp_jax._src.bayes.samplers.chains import Kernel, Walk
from gdp_jax._src.bayes.samplers.support import Support
from gdp_jax._src.model.problem.objective import Costed

_CPU_TURN, _ACCELERATOR_TURN = 500, 1e7
"""The numbers that a device could compute in the time of one turn of a loop whose length is not fixed."""
_SHARE_OF_A_MOVE = 0.25
"""A turn of Hessians may also take this share of the time of all chains' gradients."""
_MEASURED_AT_ONCE = 250_000
"""The numbers computed for one batch of samples on a CPU."""


class Division(NamedTuple):
    """How one device works through its chains."""

    shards: DeviceShards
    """Of the chains."""
    draws: int
    """Of each chain."""
    lanes: int
    """The chains that run at once, which bounds the memory."""
    hessians: int | None
    """As `Support.lanes`."""
    measured: int
    """The samples at which f is evaluated at once."""

    @classmethod
    def of(
        cls, f: Costed, dimension: int, own: range, draws: int, devices: int, axis: Hashable | None
    ) -> "Division":
        """That of the chains `own` among so many devices."""
        hardware, rows = Hardware.current(), max(-(-len(own) // devices), 1)
        fit = hardware.lanes_that_fit(f.lane_bytes(1) + chains.noise_bytes(dimension))
        groups = -(-rows // fit)
        lanes = -(-rows // groups)
        turn = _CPU_TURN if hardware.is_cpu else _ACCELERATOR_TURN
        hessians = max(turn, _SHARE_OF_A_MOVE * lanes * f.costs[1]) / f.costs[2]
        hessians = int(np.clip(hessians, 1, min(lanes, hardware.lanes_that_fit(f.lane_bytes(2)))))
        measured = _MEASURED_AT_ONCE * hardware.width // f.costs[1]
        return cls(
            DeviceShards(own.stop, rows, axis, own.start),
            draws,
            lanes,
            None if hessians == lanes and not hardware.is_cpu else hessians,
            int(np.clip(measured, 1, min(fit, draws * lanes))),
        )

    @property
    def of_samples(self) -> DeviceShards:
        """The shards of the samples, which are numbered chain after chain."""
        own, draws = self.shards, self.draws
        return DeviceShards(own.total * draws, own.rows * draws, own.axis, own.first * draws)


def first_draw(burn_in: int, thin: int) -> int:
    """Its number, which is negative if there is a burn-in."""
    return -burn_in // thin


def advance(
    target: Target,
    posterior: gp.Posterior,
    division: Division,
    key: jax.Array,
    walk: Walk,
    first: Number,
    length: int,
) -> Walk:
    """Take this device's chains through `length` draws, from number `first`."""
    settings = target.settings
    kernel = Kernel.of(settings.mover, functools.partial(target.log_posterior, posterior))
    support, plan = Support(target.fits, division.hessians), settings.plan

    def run(group: tuple[jax.Array, Walk]) -> Walk:
        return chains.advance(kernel, *group, first, length, plan.burn_in, plan.thin, support)

    whole = division.shards.keys(key), walk
    fits = division.lanes == division.shards.rows
    return run(whole) if fits else by_batch(run, whole, division.lanes)


def measure(target: Target, division: Division, draws: jax.Array, with_gradients: bool) -> Samples:
    """The draws (chains, draws, d) as samples."""

    def one(x: jax.Array) -> Samples:
        sample = target.measure(x)
        return sample._replace(x=None, gradient=sample.gradient if with_gradients else None)

    x = jnp.reshape(draws, (-1, draws.shape[-1]))
    return in_batches(one, x, division.measured)._replace(x=x)
