"""A costly test that the target is not zero, made only for proposals that would otherwise be accepted.

To refuse the moves of a reversible kernel that leave a set gives a chain on the target within that set.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gdp_jax._src.base.mapping import varying
from gdp_jax._src.base.shapes import Bools, Vectors


class Support(NamedTuple):
    """The test of one place, and how to run it for many chains."""

    test: Callable[[Array], Array]
    lanes: int | None = 1
    """The proposals that need it are gathered, and tested so many at a time. With None all are
    tested, which spares a GPU a loop whose length it must tell the host."""

    def tests(self, needed: Bools) -> Bools:
        """The proposals that `holds` will test."""
        return needed | (self.lanes is None)

    def holds(self, needed: Bools, x: Vectors) -> Bools:
        """Which rows of x are `needed`, and pass."""
        if (lanes := self.lanes) is None:
            return needed & jax.vmap(self.test)(x)

        def test_some(carry: tuple[Bools, Bools]) -> tuple[Bools, Bools]:
            left, passed = carry
            rows = (
                jnp.flatnonzero(left, size=lanes, fill_value=jnp.argmax(left))
                if lanes > 1
                else jnp.argmax(left)[None]
            )
            return left.at[rows].set(False), passed.at[rows].set(jax.vmap(self.test)(x[rows]))

        carry = varying((needed, jnp.zeros_like(needed)))
        return jax.lax.while_loop(lambda carry: carry[0].any(), test_some, carry)[1]
