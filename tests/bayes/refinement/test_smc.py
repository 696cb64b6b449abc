"""The steps of the refinement, against laws that are known, on the host and inside a kernel."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import gdp_jax as gdp
from experiments.problems.scalar import SMALL
from gdp_jax._src.base.parallel import Team
from gdp_jax._src.base.parallel.workers import usage
from gdp_jax._src.bayes.refinement import smc
from gdp_jax._src.bayes.refinement.population import Population, StagePlan
from gdp_jax._src.bayes.refinement.redraw import fit_bins
from gdp_jax._src.bayes.refinement.shards import DeviceShards, RankShards
from gdp_jax._src.bayes.refinement.target import Level
from gdp_jax._src.model.problem import Problem
from gdp_jax._src.points.catalogue.goals import Goal


def two_wells(x):
    return x**4 / 4 - x**2 / 2 + x / 8


def population(size, **more):
    problem = Problem.create(two_wells, -2, 2)
    settings = {"scale": np.ones(1), "guide": None, "hessians": True, "determinant": True}
    return Population(problem, Goal("all", 1), size=size, moves=8, patience=2, **settings, **more)


def test_each_point_draws_equal_mass_with_a_normal_gradient():
    crowd = population(1500)
    last = list(crowd.run(0.6, 60, 3))[-1]
    x = last.sample[:, 0]
    nearest = np.abs(x[:, None] - np.roots([1, 0, -1, 1 / 8])).argmin(axis=1)
    assert last.has_levelled
    np.testing.assert_allclose(np.bincount(nearest) / len(x), 1 / 3, atol=0.06)
    assert np.exp(crowd.state.log_integral) == pytest.approx(3, rel=0.2)
    slopes = 4 * (x**3 - x + 1 / 8) / last.level.tolerance  # In units of the box's side.
    assert stats.kstest(slopes, "norm").statistic < 0.06


def test_stages_that_stay_on_the_device_are_those_of_the_host(monkeypatch):
    pilot = population(101)
    plan = [StagePlan.of(pilot.problem, record) for record in pilot.run(0.6, 4, 3)]
    outcomes = []
    for width in "1", "2":
        monkeypatch.setenv("GDP_JAX_WIDTH", width)
        crowd = population(101, stream=1, plan=plan)
        usage.reset()
        records = list(crowd.run(0.6, 7, 3))
        outcomes.append((records, crowd.state, crowd.problem.meter.local))
    assert usage.visits == 1 and len(records) > len(plan)
    assert [record.level for record in records[:4]] == [step.level for step in plan]
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, 1e-7, 1e-9), *outcomes)


@pytest.mark.parametrize("offset", [0.0, 0.37, 1 - 1e-9])
def test_resampling_copies_each_particle_as_often_as_its_weight_says(offset):
    weights = np.random.default_rng(0).exponential(size=37) * (np.arange(37) % 3 > 0)
    weights /= weights.sum()
    with np.errstate(divide="ignore"):
        log_weights = np.log(weights)
    on_host = RankShards(Team(), 37).resample(offset, log_weights, np.arange(37))
    assert (np.abs(np.bincount(on_host, minlength=37) - 37 * weights) < 1).all()
    # The padding is given great weights, which must not count.
    padded = jnp.append(log_weights, jnp.full(3, 9.0))
    in_kernel = jax.jit(DeviceShards(37, 40).resample)(offset, padded, jnp.arange(40))
    np.testing.assert_array_equal(in_kernel[:37], on_host)


def test_bins_are_equally_likely_and_never_empty():
    unit = np.column_stack([np.random.default_rng(0).beta(2, 5, 4000), np.full(4000, 0.3)])
    smooth, collapsed = fit_bins(unit)
    assert np.abs(stats.beta.cdf(smooth, 2, 5) - np.linspace(0, 1, len(smooth))).max() < 0.03
    assert (np.diff(collapsed) > 0).all() and collapsed[[0, -1]].tolist() == [0, 1]


@pytest.mark.parametrize("heat", [0, 1e-4, 0.5, 0.995, 1])
def test_onward_levels_heat_fully_before_they_cool(heat):
    level = Level(np.float64(heat), np.float64(2))
    heats, log_tolerances = smc.onward(level, False, level)
    assert (np.diff(heats) >= 0).all() and heat <= heats[0] and heats[-1] <= 1
    assert (heats[-1] == 1) == (heat != 1e-4)
    assert (log_tolerances < 2).all() if heat == 1 else (log_tolerances == 2).all()


def test_a_noisy_count_of_few_points_does_not_deny_complete():
    """Its exponential walls take some thirty stages, after which the count can be three times off."""
    case = SMALL["Example 4"]()
    for key in range(8):
        result = gdp.find(case.f, case.lower, case.upper, key=key, options=gdp.Options(proof=False))
        assert result.complete, result.message


def test_particles_close_in_without_the_determinant_in_many_dimensions():
    """There the integral is far below one from the first stage, though a point lies under it."""
    problem = Problem.create(lambda x: jnp.sum(x**2) / 2, -np.ones(12), np.ones(12))
    settings = {"scale": np.ones(12), "guide": None, "hessians": False, "determinant": False}
    crowd = Population(problem, Goal("all", 12), size=256, moves=32, **settings)
    last = list(crowd.run(0.5, 12, 0))[-1]
    assert last.level.tolerance < 0.3
    assert np.std(2 * last.sample) == pytest.approx(last.level.tolerance, rel=0.15)
