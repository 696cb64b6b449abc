"""Work inside a user's transformations."""

import jax
import jax.numpy as jnp
import numpy as np

from gdp_jax._src.base.mapping import held_fixed


def test_vmap_runs_only_so_many_at_once_however_it_is_nested():
    def work(a, b):
        return held_fixed(lambda: jnp.sin(a * b + np.arange(3.0)), 4)

    def widest(jaxpr):
        inner = (
            each for step in jaxpr.eqns for each in jax.extend.core.jaxprs_in_params(step.params)
        )
        own = [step.outvars[0].aval.size for step in jaxpr.eqns if step.primitive.name == "sin"]
        return max([0, *own, *map(widest, inner)])

    both, a = jax.vmap(jax.vmap(work, (0, None)), (None, 0)), np.arange(9.0)
    for rows in 2, 9:
        expected = np.sin(a[:, None, None] * a[:rows, None] + np.arange(3))
        np.testing.assert_allclose(both(a[:rows], a), expected, atol=1e-14)
        assert widest(jax.make_jaxpr(both)(a[:rows], a).jaxpr) == 4 * 3
    assert jax.grad(lambda a: work(a, 2.0).sum())(1.0) == 0
