"""Narrow a box by the linear forms of the gradient's components, each of which must be able to vanish in it.

Any sum of those conditions holds too, so the weights of the sums need no care for rounding.
Reference: Neumaier, Interval Methods for Systems of Equations (1990), chapter 4.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from gdp_jax._src.proof.intervals.bounds import Form, above, below, centre_and_radius, eps, tiny

Weighing = Callable[[Array, Array, Array], Array]


def _inverse(matrix: Array) -> Array:
    """Gauss-Jordan with partial pivoting. The rows come out in the order of the pivots."""
    d = len(matrix)
    table, unused = jnp.hstack([matrix, jnp.eye(d, dtype=matrix.dtype)]), jnp.ones(d, bool)
    for _ in range(d):
        column, table = table[:, 0], table[:, 1:]
        is_pivot = jnp.arange(d) == jnp.argmax(jnp.where(unused, abs(column), -1))
        row = (jnp.where(is_pivot, 1 / column, 0)[:, None] * table).sum(axis=0)
        table = table - (column - is_pivot)[:, None] * row
        unused &= ~is_pivot
    return table


def _solved(matrix: Array, right: Array) -> Array:
    """M⁻¹ times the columns of `right`, for a positive definite M, which needs no pivots."""
    table = jnp.hstack([matrix, right])
    for k, is_pivot in enumerate(np.eye(len(matrix), dtype=matrix.dtype)):
        column, table = table[:, 0], table[:, 1:]
        table = table - (column - is_pivot)[:, None] * (table[k] / column[k])
    return table


def by_inverse(centre: Array, slopes: Array, slack: Array) -> Array:
    """Rows that sum the conditions so that one side of the box stands out, which suits a small box."""
    return _inverse(slopes[:, : len(centre)])


def by_least_squares(centre: Array, slopes: Array, slack: Array) -> Array:
    """Those, and rows for a large box, which give little weight to a condition with much slack.

    The last of them aims to show that the conditions cannot all hold.
    """
    spread = (slopes[:, None] * slopes).sum(axis=2) + jnp.diag(slack**2)
    aims = jnp.hstack([slopes[:, : len(centre)], centre[:, None]])
    return jnp.vstack([by_inverse(centre, slopes, slack), _solved(spread, aims).T])


def _combinations(
    weigh: Weighing, centre: Array, slopes: Array, slack: Array, binds: Array
) -> tuple[Array, ...]:
    """The conditions |centre + slopes · e| ≤ slack that bind, and sums of them, with any further symbols in the slack."""
    (d, symbols), size = slopes.shape, abs(slopes).sum(axis=1)
    usable = binds & jnp.isfinite(centre + size + slack) & (size > 0)
    slack = above(slack + 2 * (d + 4) * eps() * (abs(centre) + size + slack))
    centre, slack = jnp.where(usable, centre, 0), jnp.where(usable, slack, 0)
    slopes, scale = jnp.where(usable[:, None], slopes, 0), jnp.where(usable, 1 / size, 0)
    # A condition that does not bind stands in as one with much slack, and gets no weight.
    scaled = jnp.where(usable[:, None], slopes * scale[:, None], jnp.eye(d, symbols))
    weights = weigh(centre * scale, scaled, slack * scale + ~usable / eps() ** 0.25) * scale
    centre = jnp.concatenate([centre, (weights * centre).sum(axis=1)])
    slopes = jnp.vstack([slopes, (weights[:, :, None] * slopes).sum(axis=1)])
    slack = jnp.concatenate([slack, (abs(weights) * slack).sum(axis=1)])
    floor = 4 * (symbols + 2) ** 2 * tiny()
    return centre, slopes[:, :d], above(slack + abs(slopes[:, d:]).sum(axis=1), 4 + symbols, floor)


def _allowed(centre: Array, slopes: Array, slack: Array) -> tuple[Array, Array, Array]:
    """The range of each e that the conditions leave, and whether one of them can never hold."""
    total = above(slack + abs(slopes).sum(axis=1), 4 + len(centre))
    is_sound = jnp.isfinite(total + centre)
    others = (total + 4 * eps() * (total + abs(centre)))[:, None] - abs(slopes)
    aim, tells = -centre[:, None] * jnp.sign(slopes), is_sound[:, None] & (slopes != 0)
    least = jnp.where(tells, (aim - others) / abs(slopes), -1).max(axis=0)
    most = jnp.where(tells, (aim + others) / abs(slopes), 1).min(axis=0)
    is_impossible = (is_sound & (abs(centre) > total)).any()
    return jnp.maximum(below(least), -1), jnp.minimum(above(most), 1), is_impossible


def narrowed(
    weigh: Weighing, form: Form, binds: Array, corners: Array, part: Array
) -> tuple[Array, Array]:
    """What is left of a `part` of the box over which the form holds, and whether nothing is."""
    assert form.slopes is not None
    (centre, radius), d = centre_and_radius(*corners), len(binds)
    least = jnp.maximum(below((part[0] - centre) / radius, error=4 * eps()), -1)
    most = jnp.minimum(above((part[1] - centre) / radius, error=4 * eps()), 1)
    middle, reach = centre_and_radius(least, most)
    own, symbols = form.slopes[:, :d], form.slopes[:, d:]
    rounding = (d + 4) * (eps() * (abs(form.centre) + abs(own).sum(axis=1)) + tiny())
    conditions = form.centre + (own * middle).sum(axis=1), jnp.hstack([own * reach, symbols])
    least, most, is_impossible = _allowed(
        *_combinations(weigh, *conditions, form.slack + rounding, binds)
    )
    lower = below(centre + radius * (middle + reach * least), error=8 * eps() * radius)
    upper = above(centre + radius * (middle + reach * most), error=8 * eps() * radius)
    return jnp.stack([jnp.maximum(part[0], lower), jnp.minimum(part[1], upper)]), is_impossible
