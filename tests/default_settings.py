"""Every public entry point, as a new user meets it: with JAX in float32.

`default_settings.py FOLDER [all]` runs the searches, or everything, with XLA's optimisations on too.
"""

import pathlib
import sys

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose
from scipy import optimize

import gdp_jax as gdp
from gdp_jax import catalogue, gp, plots, refinement, samplers
from gdp_jax._src.front import cli
from gdp_jax.expensive import Campaign
from gdp_jax.scipy import shgo

TURNS = np.sort(np.roots([4, 0, -4, 0.25]))
PAPER = gdp.paper.Options(samples=400, chains=2, burn_in=100, stages=2, length_scales=1.0)


def wells(x):
    return jnp.sum((x**2 - 1) ** 2 + x / 4)


def searches(folder):
    result = gdp.find(wells, [-2], [2], options=gdp.Options(refinement=True))
    assert result.proved and result.x.dtype == np.float64 and not jax.config.jax_enable_x64
    assert_allclose(np.sort(result.x[:, 0]), TURNS, atol=1e-6)
    assert_allclose(gdp.minimize(wells, [-2], [2]).x[:, 0], TURNS[::2], atol=1e-6)
    assert_allclose(gdp.maximize(wells, [-2], [2]).x[:, 0], [2, -2, TURNS[1]], atol=1e-6)
    number = gdp.count(wells, [-2], [2])
    assert number.reliable and number.low <= 3 <= number.high
    network = gdp.connect(wells, result)
    assert np.sort(network.edges).tolist() == [[0, 1]] and plots.disconnectivity(network).has_data()
    result.save(folder / "run.npz")
    assert gdp.load(folder / "run.npz").to_csv() == result.to_csv()
    for draw in plots.landscape, plots.traces, plots.regions, plots.discovery, plots.number:
        assert draw(result).has_data()
    assert_allclose(
        gdp.paper.optimize(wells, [-2], [2], options=PAPER).x[:, 0], TURNS[::2], atol=0.05
    )
    (folder / "model.py").write_text("def f(x): return ((x**2 - 1) ** 2 + x / 4).sum()\n")
    command = ["find", f"{folder / 'model.py'}:f", "--lower", "-2", "--upper", "2", "--float32"]
    assert cli.main([*command, "--out", str(folder / "run.npz")]) == 0
    assert len(gdp.load(folder / "run.npz")) == 3


def on_a_surface():
    def ring(x):
        return x @ x - 2

    box, exchange = ([-2, -2], [2, 2]), gdp.symmetry.Permutation()
    result = gdp.find(lambda x: x[0] * x[1], *box, symmetry=exchange, constraint=ring)
    assert result.multiplicity.tolist() == [2, 1, 1] and result.complete
    assert_allclose(result.fun, [-1, 1, 1], atol=1e-5)


def foreign_functions():
    result = gdp.find(
        gdp.from_numpy(lambda x: np.sin(x)), 0, 7, options=gdp.Options(refinement=False)
    )
    assert_allclose(result.x, [1.5 * np.pi, 0.5 * np.pi], atol=1e-5)
    answer = shgo(optimize.rosen, [(0, 2)] * 2)
    assert answer.success and np.abs(answer.x - 1).max() < 1e-6

    def offset(x, middle):
        return 1e8 + ((x[0] - middle) ** 2 - 1) ** 2 - 0.3 * (x[0] - middle)

    best = np.roots([4, 0, -4, -0.3]).max()
    for middle in 0.0, 1.7e9 + 3:
        assert_allclose(
            shgo(offset, [(middle - 3, middle + 3)], (middle,)).x - middle, best, atol=1e-6
        )
    assert not jax.config.jax_enable_x64


def data():
    x = np.linspace(0, 6, 48)
    result = gdp.infer(x, np.sin(x) + np.random.default_rng(0).normal(0, 0.05, 48))
    assert_allclose(np.sort(result.x), [0.5 * np.pi, 1.5 * np.pi], atol=0.1)
    assert result.plot().has_data()
    assert_allclose(
        gdp.find_expensive(lambda x: np.sin(x[0]), [0], [6], 12).x, [[4.712], [1.571]], atol=0.01
    )
    posterior = gdp.sample(jnp.cos, gdp.maximize(jnp.cos, 0, 2 * np.pi))
    assert_allclose(posterior.log_evidence, np.log(2 * np.pi * np.i0(1)), atol=0.02)
    campaign = Campaign([0], [6])
    campaign.tell(places := campaign.ask(12), np.sin(places))
    assert len(campaign.result()) == 2


def inside_jit():
    found = gdp.pure.find(wells, [-2], [2], capacity=3)
    assert_allclose(np.sort(found.x[:, 0]), TURNS, atol=1e-6)
    assert_allclose(gdp.pure.optimize(wells, [-2], [2], options=PAPER).best, TURNS[0], atol=0.05)
    assert_allclose(gdp.follow(wells, 1.0), TURNS[2], atol=1e-6)
    assert_allclose(catalogue.polish(wells, [1.0], -2, 2)[0], TURNS[2], atol=1e-6)
    low, high = gdp.intervals.enclose(wells, 0.0)(0.9, 1.0).gradient
    assert low < 0 < high < 1


def the_layer_below():
    x, key = gp.design("sobol", 16, [0.0], [3.0]), jax.random.key(0)
    seen = gp.Observations(x, np.sin(x[:, 0]))
    posterior = gp.condition(seen, gp.fit_length_scales(seen))
    assert_allclose(posterior.gradient([1.0])[0], np.cos(1), atol=0.05)
    assert plots.derivative(posterior, 0, 3).has_data()
    chains = samplers.run_chains(
        key, lambda x: -x @ x / 2, jnp.zeros((8, 1)), samplers.additive(2.0), 2000
    )
    assert abs(chains.draws.std() - 1) < 0.1 and samplers.r_hat(chains.draws) < 1.05
    assert_allclose(refinement.effective_sample_size(np.zeros(5)), 5, rtol=1e-6)


def data_that_were_jitted_in_float32():
    values = np.array([0.1, 0.7, 0.3])

    def misfit(x):
        return jnp.sum((x - values) ** 2)

    (jitted := jax.jit(misfit))(np.ones(1))
    assert_allclose(shgo(misfit, [(-1, 1)]).x, values.mean(), rtol=1e-14)
    assert jitted(np.ones(1)).dtype == np.float32


OTHERS = on_a_surface, foreign_functions, data, inside_jit, the_layer_below

if __name__ == "__main__":
    assert not (jax.config.jax_enable_x64 or jax.config.read("jax_disable_most_optimizations"))
    searches(pathlib.Path(sys.argv[1]))
    for part in OTHERS if sys.argv[2:] == ["all"] else ():
        part()
    data_that_were_jitted_in_float32()
