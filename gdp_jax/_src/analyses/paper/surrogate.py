"""The GP of Algorithm 1, whose data grow inside arrays of one shape."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gdp_jax._src.analyses.paper.options import Options, Settings
from gdp_jax._src.analyses.paper.prior import Samples
from gdp_jax._src.base.checks import MAX_GP_ROWS
from gdp_jax._src.base.numerics import array_module, power_of_two, real_type, take
from gdp_jax._src.base.shapes import Bools, IntScalar, Numbers, Vector
from gdp_jax._src.bayes import gp
from gdp_jax._src.bayes.refinement.guide import NEW_POINTS

_FEW_DIMENSIONS, _LEAST_ROWS = 10, (64, 32)
"""Spare rows cost little in few dimensions, where the GP also grows the most."""


def given_design(design: Numbers, free: np.ndarray) -> gp.Observations:
    """The user's points or observations in the coordinates that are `free`. Points have None for their values."""
    is_observed = isinstance(design, gp.Observations)
    x = array_module(design).asarray(design.inputs if is_observed else design, float)
    x = x[:, None] if x.ndim == len(free) == 1 else x
    if x.shape[1:] != free.shape or not len(x):
        raise ValueError(f"expected a design of shape (n, {len(free)}), got {x.shape}")
    if not is_observed:
        return gp.Observations(x[:, free], None)
    x, values, gradients, mask = design._replace(inputs=x).checked()
    values = array_module(design).where(mask, values, np.nan)
    return gp.Observations(x[:, free], values, None if gradients is None else gradients[:, free])


class Surrogate(NamedTuple):
    """The design and the points that were learnt since, and the length scales, which stay fixed."""

    data: gp.Observations
    """Rows with no value are empty."""
    length_scales: Vector
    filled: IntScalar
    """The rows up to the last that has been written."""

    @classmethod
    def fit(cls, design: gp.Observations, options: Options, stages: int) -> "Surrogate":
        """The GP of a design, with room for all that it can learn in so many stages."""
        (size, d), scales = design.inputs.shape, options.length_scales
        if scales is None:
            scales = gp.fit_length_scales(design, prior=options.prior, model=options.model)
        xp = array_module(design, scales)
        if (scales := xp.asarray(scales, real_type())).shape not in ((), (d,)):
            raise ValueError(f"expected 1 or {d} length_scales, got {scales.shape}")
        room = NEW_POINTS * stages * (not options.single_optimum)
        if isinstance(options.model, gp.Exact):
            most = MAX_GP_ROWS // (1 if design.gradients is None else 1 + d)
            room = max(min(room, most - size), 0)

        def padded(rows: Numbers, filler: float = 0) -> Numbers:
            spare = xp.full((room, *rows.shape[1:]), filler)
            return xp.concatenate([rows, spare]).astype(real_type())

        data = jax.tree.map(padded, design)._replace(values=padded(design.values, np.nan))
        return cls(data, xp.broadcast_to(scales, d), xp.asarray(size, "int32"))

    def sizes(self) -> list[int]:
        """The numbers of rows to condition on. They double, so that few are compiled and few rows are spare."""
        capacity, d = self.data.inputs.shape[-2:]
        least = _LEAST_ROWS[d > _FEW_DIMENSIONS]
        doublings = (power_of_two(capacity / least)).bit_length()
        return [min(least << times, capacity) for times in range(doublings)]

    def size_for(self, filled: int) -> int:
        """The least of those that holds so many."""
        return next(size for size in self.sizes() if size >= filled)

    def posterior(self, settings: Settings, rows: int) -> gp.Posterior:
        """The posterior given the first `rows`."""
        data, model = take(self.data, slice(rows)), settings.model.whole()
        return gp.condition(data, self.length_scales, prior=settings.prior, model=model)

    def taught(self, samples: Samples, passed: Bools) -> "Surrogate":
        """The GP with the first few new samples among those that `passed`."""
        data, filled, x = self.data, self.filled, samples.x
        is_known = (x[:, None] == data.inputs).all(axis=2) & jnp.isfinite(data.values)
        left, offered = passed & ~is_known.any(axis=1), gp.Observations(x, samples.value)
        offered = offered._replace(gradients=samples.gradient)
        for _ in range(NEW_POINTS):
            row, is_new = jnp.argmax(left), left.any() & (filled < len(data.values))
            place = jnp.where(is_new, filled, len(data.values))
            data = jax.tree.map(
                lambda old, new, place=place: old.at[place].set(new, mode="drop"),
                data,
                take(offered, row),
            )
            filled, left = filled + is_new, left & (x != x[row]).any(axis=1)
        return Surrogate(data, self.length_scales, filled)
