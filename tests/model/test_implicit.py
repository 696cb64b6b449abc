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


@pytest.mark.parametrize(("start", "unit"), [(1e-9, 1), (1e9, 1), (1e16, 1), (0.3, 1e-20)])
def test_follow_finds_no_root_where_there_is_none(start, unit):
    assert np.isnan(gdp.follow(lambda x: (x / unit) ** 2 + 1, start * unit, root=True))


def test_follow_reaches_a_root_at_zero_and_a_degenerate_point():
    assert abs(gdp.follow(lambda x: jnp.exp(x) - 1, 1e-9, root=True)) < 1e-15
    assert abs(gdp.follow(lambda x: x**4, 1.0)) < 1e-7
