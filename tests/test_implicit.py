"""`follow`, and its derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gdp_jax as gdp


def test_follow_gives_the_gradient_of_a_barrier():
    def well(x, tilt):
        return (x**2 - 1) ** 2 + tilt * x

    @jax.jit
    def barrier(tilt):
        return well(gdp.follow(well, 0.0, (tilt,)), tilt) - well(
            gdp.follow(well, 1.0, (tilt,)), tilt
        )

    _, top, bottom = np.sort(np.roots([4, 0, -4, 0.3]))
    assert jax.grad(barrier)(0.3) == pytest.approx(top - bottom)
    x = jax.vmap(lambda tilt: gdp.follow(well, 1.0, (tilt,)))(
        jnp.array([0.3 - 1e-5, 0.3 + 1e-5, 2.0])
    )
    assert jax.grad(lambda tilt: gdp.follow(well, 1.0, (tilt,)))(0.3) == pytest.approx(
        (x[1] - x[0]) / 2e-5
    )
    assert np.isnan(x[2])
