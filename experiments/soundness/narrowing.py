"""A kernel that tests the stronger contraction on any function, for `reading` and `soundness`.

It asks where in a box the value, or the gradient, is what it is at one place of that box. That place must be left.
"""

import jax.numpy as jnp
import numpy as np

from gdp_jax._src.proof.intervals import arithmetic, backward
from gdp_jax._src.proof.intervals.bounds import PARTIAL, Bounds, form_of
from gdp_jax._src.proof.intervals.enclosures import evaluated_on
from gdp_jax._src.proof.provers import linear


def round_a_place(order):
    def kernel(objective, frame, _, corners):
        shares = (np.arange(1, corners.shape[1] + 1) * 0.382 % 1).astype(corners.dtype)
        place = jnp.clip(corners[0] * (1 - shares) + corners[1] * shares, *corners)
        at_place = evaluated_on(objective, frame, place, place, order, linear=False).outputs
        value, there = at_place[0], at_place[-1]
        found = evaluated_on(objective, frame, *corners, order, linear=True, sharing=True)
        binds = (
            (there.state < PARTIAL) & (value.state < PARTIAL) & jnp.isfinite(there.high - there.low)
        )
        wanted = backward.Ends(
            jnp.where(binds, there.low, -np.inf), jnp.where(binds, there.high, np.inf)
        )
        part = jnp.stack(backward.narrowed(found.block, found.slots, wanted))
        if order:
            form = form_of(arithmetic.subtract(found.outputs[1], Bounds(*there[:3])))
            part, is_empty = linear.narrowed(linear.by_least_squares, form, binds, corners, part)
            part = jnp.where(is_empty, np.nan, part)
        return place, wanted, part

    return kernel


KERNELS = {order: round_a_place(order) for order in (0, 1)}


def is_lost(place, part):
    return ~((part[:, 0] <= place) & (place <= part[:, 1])).all(axis=1)
