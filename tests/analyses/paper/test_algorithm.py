"""The paper's algorithm."""

import dataclasses

import numpy as np

import gdp_jax as gdp
from experiments.problems.scalar import example_2, example_3
from gdp_jax import gp
from helpers import compilations

SHORT = gdp.paper.Options(samples=8000, burn_in=1000, thin=4, stages=8)


def test_paper_algorithm_with_independent_draws_and_inducing_points():
    options = gdp.paper.Options(
        sampler="iid",
        samples=4000,
        gradient_bound=0.3,
        stages=3,
        model=gp.FITC(inducing_points=10),
        length_scales=2.0,
    )
    result = gdp.paper.optimize(example_2, [-10], [10], options=options)
    np.testing.assert_allclose(
        np.sort(result.x[:, 0]), np.pi * np.array([-2.5, -0.5, 1.5]), atol=0.01
    )
    draws = result.chains[..., 0]
    assert (np.abs(np.cos(draws)) < 0.3).all() and (np.sin(draws) < 0).all()
    assert abs(np.corrcoef(draws[:, 1:].ravel(), draws[:, :-1].ravel())[0, 1]) < 4 / 4000**0.5


def test_paper_algorithm_with_a_gp_that_grows_without_compiling():
    with compilations() as names:
        result = gdp.paper.optimize(example_2, [-10], [10], options=SHORT)
    np.testing.assert_allclose(
        np.sort(result.x[:, 0]), np.pi * np.array([-2.5, -0.5, 1.5]), atol=0.01
    )
    assert (result.grad_norm > 1e-9).all(), "the estimates are samples, with no polish"
    sizes = {stage.gp_points for stage in result.stages}
    assert len(sizes) >= 4 and sum("_reweigh" in name for name in names) <= 1
    with compilations() as names:
        gdp.paper.optimize(example_2, [-9], [9], key=1, options=SHORT)
    assert names == []


def test_at_the_printed_settings_the_gp_is_inert():
    printed, constant = (
        gdp.paper.optimize(example_3, [-10] * 2, [10] * 2, "maximum", options=options)
        for options in (SHORT, dataclasses.replace(SHORT, log_density=lambda posterior, x: 0.0))
    )
    np.testing.assert_array_equal(printed.chains, constant.chains)
    assert printed.stages[-1].effective_size > 0.99 * SHORT.samples
    np.testing.assert_allclose(printed.x, [[3 / 8, -3 / 4]], atol=0.02)
