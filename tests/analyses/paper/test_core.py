"""The one core, with its parts replaced."""

import dataclasses
import functools

import blackjax
import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import gdp_jax as gdp
from experiments.problems import scalar
from gdp_jax import gp, pure, samplers
from gdp_jax._src.analyses.paper import driven
from gdp_jax._src.base.parallel import Team
from helpers import accelerator, interrupt_at, interrupted

BOX = [-2.0], [2.0]
PLACES = np.linspace(-2, 2, 5)[:, None]
GOOD = gdp.paper.Options(
    samples=600,
    chains=3,
    resample=40,
    burn_in=20,
    thin=2,
    stages=2,
    gradient_bound=3.0,
    schedule=lambda stage: 2 / stage,
    log_density=gp.Posterior.log_density,
    design=PLACES,
    length_scales=0.25,
)
replace = functools.partial(dataclasses.replace, GOOD)


def wave(x):
    return jnp.sin(3 * x[0])


def density_in_numpy(x, inputs, values, scale, jitter):
    """The Student t of the gradient at zero, under the paper's prior, with the linear mean integrated out."""
    offsets = inputs[:, None] - inputs
    gram = np.exp(-((offsets / scale) ** 2) / 2) + 1 + np.outer(inputs, inputs)
    inverse = np.linalg.inv(gram + jitter * np.eye(len(inputs)))
    offsets = x[:, None] - inputs
    cross = -offsets / scale**2 * np.exp(-((offsets / scale) ** 2) / 2) + inputs
    variance = 1 / scale**2 + 1 - np.einsum("ni,ij,nj->n", cross, inverse, cross)
    freedom, squares = 0.2 + len(inputs), 0.2 + values @ inverse @ values
    return stats.t.logpdf(
        0, freedom, cross @ inverse @ values, (variance * squares / freedom) ** 0.5
    )


class Core(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True)
    def test_a_stage_changes_the_weights_as_numpy_does(self):
        options = replace(resample=4, schedule=lambda stage: 2.5)
        first = self.variant(lambda key: pure.init(wave, *BOX, "all", key=key, options=options))(0)
        run = self.variant(lambda key, run: pure.step(key, run, options))(1, first)
        x, known = np.asarray(run.vectors[:, 0]), np.isfinite(run.data.values)
        inputs, values = np.asarray(run.data.inputs[known, 0]), np.asarray(run.data.values[known])
        taught = run.chosen[run.grad_norms[run.chosen] < 2.5]
        assert len(taught) and run.passed.tolist() == [len(taught), 0]
        assert_array_equal(inputs, [*PLACES[:, 0], *x[taught]])
        assert_allclose(values, np.sin(3 * inputs), atol=1e-14)
        before = density_in_numpy(x, inputs[:5], values[:5], 0.25, 0)
        after = density_in_numpy(x, inputs, values, 0.25, 0)
        assert_allclose(first.log_density, before, atol=1e-5)
        assert_allclose(run.log_weights, after - before, atol=1e-4)
        assert gdp.refinement.effective_sample_size(run.log_weights) < 0.9 * len(x)
        assert first.grad_norm == run.grad_norms.min()


def test_the_estimate_is_the_best_sample_that_has_passed():
    options, box = replace(resample=4, schedule=lambda stage: 2.5), ([-1.0], [0.0])
    first = pure.init(wave, *box, options=options)
    run = pure.step(1, first, options)
    passed = run.chosen[run.grad_norms[run.chosen] < 2.5]
    assert first.fun == run.values.min() < run.fun == run.values[passed].min()


def test_the_race_draws_by_the_weights():
    options = replace(samples=3, chains=3, resample=1)
    run = pure.init(wave, *BOX, options=options)
    run = dataclasses.replace(run, log_weights=jnp.log(jnp.array([0.1, 0.0, 0.9])))
    chosen = jax.vmap(lambda key: pure.step(key, run, options).chosen[0])(jnp.arange(2000))
    assert_allclose(np.bincount(chosen) / 2000, [0.1, 0, 0.9], atol=0.025)


@pytest.mark.parametrize(
    "move",
    [samplers.additive(1.0), functools.partial(blackjax.mala, step_size=0.2)],
    ids=["sweep", "blackjax"],
)
def test_any_move_samples_any_density_within_the_prior(move):
    """x³ curves up only where x > 0, and has a slope below 12 only up to 2."""
    options = replace(
        samples=8000,
        chains=40,
        thin=10,
        move=move,
        gradient_bound=12.0,
        log_density=lambda posterior, x: -x @ x / 2,
        single_optimum=True,
    )
    x = pure.optimize(lambda x: x**3, -5, 5, options=options, x0=1.0).samples
    assert stats.kstest(x[::4], stats.truncnorm(0, 2).cdf).pvalue > 0.002
    result = gdp.paper.optimize(lambda x: x**3, -5, 5, x0=1.0, options=options)
    assert_allclose(result.chains[..., 0], x.reshape(40, -1)[:8], rtol=1e-9)


@dataclasses.dataclass(frozen=True)
class Narrow(gp.SquaredExponential):
    factor: float = 1.0

    def blocks(self, offset):
        value, slope, curvature = super().blocks(offset * self.factor)
        return value, slope * self.factor, curvature * self.factor**2


def test_real_numbers_can_be_swept_and_learnt():
    def run(step_size, bound, factor):
        options = replace(
            step_size=step_size,
            gradient_bound=bound,
            model=gp.Exact(Narrow(factor)),
            schedule=gdp.refinement.Schedule("logarithmic", bound, bound),
            stages=1,
        )
        found = pure.optimize(wave, [-bound], [2.0], options=options)
        return found.log_density.mean(), found

    sweep = jax.jit(jax.vmap(jax.grad(run, 2, has_aux=True)))
    factors = jnp.array([1.0, 0.5])
    slopes, runs = sweep(jnp.array([0.01, 1.0]), jnp.array([0.5, 2.0]), factors)
    assert runs.acceptance[0] > 0.8 > 0.5 > runs.acceptance[1]
    assert_allclose(runs.grad_norms.max(axis=1), [0.5, 2], rtol=0.1)
    for x, factor, slope in zip(np.asarray(runs.vectors[..., 0]), factors, slopes, strict=True):
        ahead, behind = (
            density_in_numpy(x, PLACES[:, 0], np.sin(3 * PLACES[:, 0]), 0.25 / (factor + h), 0)
            for h in (1e-5, -1e-5)
        )
        assert slope == pytest.approx((ahead - behind).mean() / 2e-5, rel=1e-3)
    assert (optax.sgd(0.1).update(slopes, optax.sgd(0.1).init(factors))[0] * slopes < 0).all()


def test_observed_gradients_and_a_fixed_coordinate():
    def f(x):
        return jnp.sin(3 * x["a"]) * x["b"]

    box, inputs = ({"a": -2, "b": 2}, {"a": 2, "b": 2}), np.hstack([PLACES, 0 * PLACES + 2])
    sines, cosines = np.sin(3 * PLACES), np.cos(3 * PLACES)
    options = replace(
        design=gp.Observations(inputs, 2 * sines[:, 0], np.hstack([6 * cosines, sines]))
    )
    run = pure.optimize(f, *box, options=options, x0={"a": -0.5, "b": 2})
    known = np.isfinite(run.data.values)
    assert known.sum() == 10 and (run.samples["b"] == 2).all() and run.fun < -1.99
    assert_allclose(run.data.gradients[known], 6 * np.cos(3 * run.data.inputs[known]), atol=1e-12)
    result = gdp.paper.optimize(f, *box, x0={"a": -0.5, "b": 2}, options=options)
    assert_allclose(result.chains[..., 0].ravel(), run.samples["a"])
    assert [stage.gp_points for stage in result.stages] == [5, 5, 10]


def test_a_poorer_well_does_not_become_the_estimate_by_passing_a_stage():
    options = replace(stages=1, gradient_bound=0.5, schedule=lambda stage: 0.5, step_size=2.0)

    def estimates(shift):
        first = pure.init(lambda x: wave(x - shift) + x[0] / 10, *BOX, options=options)
        runs = (
            dataclasses.replace(
                first, log_weights=jnp.where(side * first.samples[:, 0] > 0, 0, -np.inf)
            )
            for side in (-1, 1)
        )
        return jnp.concatenate([pure.step(0, run, options).best for run in runs])

    best, slopes = jax.jvp(estimates, (0.0,), (1.0,))
    assert_allclose(best, [-0.535, -0.535], atol=0.05)
    assert_allclose(slopes, [1, 1])


def test_only_proposals_that_need_the_hessian_get_one():
    theta, args = scalar.example_5_data(10, 0)
    options = gdp.paper.Options(samples=800, burn_in=0, single_optimum=True, length_scales=5.0)
    box = [-10] * 10, [10] * 10
    short, long = (
        gdp.paper.optimize(scalar.example_5, *box, args=args, x0=theta, options=each)
        for each in (options, dataclasses.replace(options, thin=20))
    )
    gradients, hessians = long.n_gradients - short.n_gradients, long.n_hessians - short.n_hessians
    assert gradients >= 2 * 800 * 10 and 0 < hessians < gradients / 10


def test_chains_that_do_not_fit_at_once_take_turns():
    options = replace(chains=5, single_optimum=True)
    whole = pure.optimize(wave, *BOX, options=options, x0=[-0.5]).vectors
    with accelerator(memory=8000).assumed():
        assert_allclose(pure.optimize(wave, *BOX, options=options, x0=[-0.5]).vectors, whole)


def test_a_stage_moves_nothing_to_the_host_that_grows_with_the_samples(monkeypatch):
    moved, get, gather = [], jax.device_get, Team.gather_arrays

    def spy(function):
        return lambda *given: moved.append(optax.tree.size(given[-1])) or function(*given)

    def guarded(method):
        def call(*given):
            with (
                monkeypatch.context() as patch,
                jax.transfer_guard_device_to_host("disallow"),
            ):
                patch.setattr(jax, "device_get", spy(get))
                patch.setattr(Team, "gather_arrays", spy(gather))
                answer = method(*given)
            state = answer if isinstance(answer, driven.State) else answer[0]
            assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(state.shard))
            return answer

        return call

    for name in "resample", "reweigh":
        monkeypatch.setattr(driven.Shards, name, guarded(getattr(driven.Shards, name)))
    for samples in 600, 6000:
        gdp.paper.optimize(wave, *BOX, options=replace(samples=samples))
    assert len(moved) == 12 and moved[:6] == moved[6:] and max(moved) < 600


def test_a_checkpoint_knows_the_users_functions(tmp_path, monkeypatch):
    def run(step_size, power=1, **more):
        options = replace(
            samples=1500,
            move=samplers.additive(step_size),
            log_density=lambda posterior, x: power * posterior.log_density(x),
        )
        return gdp.paper.optimize(wave, *BOX, options=options, **more)

    with monkeypatch.context() as patch:
        interrupt_at(1, patch)
        interrupted(run, 0.5, checkpoint=tmp_path / "c.npz")
    for other in (0.6, 1), (0.5, 2):
        with pytest.raises(ValueError, match="differs in log_density or move"):
            run(*other, checkpoint=tmp_path / "c.npz")
    assert_array_equal(run(0.5, checkpoint=tmp_path / "c.npz").chains, run(0.5).chains)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"log_density": "printed"}, "log_density must be a function"),
        ({"log_density": lambda posterior, x: x}, "must return a scalar"),
        ({"move": 0.1}, "move must be a name"),
        ({"move": lambda log_density: log_density}, "init and step"),
        ({"move": samplers.additive(), "step_size": 0.1}, "has its own"),
        ({"step_size": [0.1, 0.2]}, "1 step sizes"),
        ({"step_size": 0}, "step_size must be positive"),
        ({"schedule": lambda stage: 1 - stage}, r"schedule\(1\) must be positive"),
        ({"design": np.zeros((4, 3))}, r"design of shape \(n, 1\)"),
    ],
)
def test_bad_parts(change, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        pure.optimize(wave, *BOX, options=replace(**change), x0=[-0.5])
