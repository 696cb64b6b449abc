"""Every kernel lowers for accelerators, by the branches that they take."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gdp_jax as gdp
from experiments.problems.scalar import example_2, himmelblau
from gdp_jax import pure
from gdp_jax._src.base.hardware import Hardware
from gdp_jax._src.base.parallel.workers import ShareMap
from gdp_jax._src.bayes.samplers.chains import Walk
from gdp_jax._src.model.programs import inspection
from gdp_jax._src.points.solvers import lbfgs, pool, resident
from gdp_jax._src.search.driver.task import Call, set_up
from helpers import QUICK, accelerator, kernel_calls

BOX = ([-5, -5], [5, 5])
SHORT = gdp.paper.Options(samples=200, burn_in=10, stages=2, length_scales=2.0)


@pytest.fixture(autouse=True)
def gpu():
    with accelerator(width=2).assumed():
        yield


def assert_lowers(function, *arguments):
    assert not Hardware.current().is_cpu
    traced = jax.jit(function).trace(*arguments)
    for platform in "cuda", "tpu":
        text = traced.lower(lowering_platforms=(platform,)).as_text()
        products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
        assert "callback" not in text and all("HIGHEST" in line for line in products)


def search_and_connect():
    result = gdp.find(jnp.cos, 1, 10, options=gdp.Options(gp=gdp.gp.Exact()))
    assert result.proved and len(gdp.connect(jnp.cos, result).edges) == 1


def infer():
    x = np.linspace(0, 6, 48)
    y = np.sin(x) + np.random.default_rng(0).normal(0, 0.05, 48)
    assert len(gdp.infer(x, y)) == len(gdp.infer(x, y, model=gdp.gp.Exact())) == 2
    assert len(gdp.infer(np.column_stack([x, x * 5 % 1]), y + (x * 5 % 1 - 0.5) ** 2)) == 2


def sample():
    assert gdp.sample(jnp.cos, gdp.maximize(jnp.cos, 1, 10, options=QUICK)).reliable


SEARCHES = {
    "find": (search_and_connect, 7),
    "paper": (lambda: gdp.paper.optimize(example_2, [-10], [10], options=SHORT), 8),
    "infer": (infer, 5),
    "sample": (sample, 3),
    "expensive": (lambda: gdp.find_expensive(lambda x: np.sin(x[0]), [0], [6], 12), 1),
}


@pytest.mark.parametrize("name", SEARCHES)
def test_every_kernel_of_a_search(monkeypatch, name):
    (search, least), calls = SEARCHES[name], kernel_calls(monkeypatch)
    search()
    assert len(calls) >= least
    for kernel, arguments in calls.items():
        assert_lowers(kernel.function, *arguments)


def test_the_gps_own_algebra():
    def fitted(x, y):
        seen = gdp.gp.Observations(x, y)
        return gdp.gp.condition(seen, gdp.gp.fit_length_scales(seen)).gradient(x[0])

    assert_lowers(fitted, np.zeros((16, 2)), np.zeros(16))


def test_runs_on_a_manifold():
    cluster = Call(
        lambda x: jnp.sum(jnp.sin((x[1:] - x[:-1]) ** 2 @ jnp.ones(3))),
        *np.multiply.outer([-1, 1], np.ones((3, 3))),
        symmetry=gdp.symmetry.Rigid(),
        constraint=lambda x: jnp.sum((x[0] - x[2]) ** 2) - 1,
    )
    problem, starts = set_up("find", cluster, None, QUICK).problem, np.ones((4, 12))
    share = pool.open_pool(starts, 4), pool.Queue(starts, np.int32(4), np.int32(9)), pool.Limits()
    for kernel, row in (resident._drain, share), (lbfgs.descend, (starts[0, :9], *np.ones(2))):
        assert_lowers(ShareMap(problem.evaluator.of_row(kernel)).function, (problem.frame, 5), row)


def test_the_pure_searches():
    assert_lowers(lambda key: pure.find(himmelblau, *BOX, key=key), 0)
    options = gdp.paper.Options(samples=200, burn_in=10, stages=2)
    assert_lowers(lambda key: pure.optimize(himmelblau, *BOX, key=key, options=options), 0)
    assert_lowers(lambda key: pure.roots(jax.grad(himmelblau), *BOX, key=key), 0)


def test_cheap_chains_have_only_loops_of_fixed_length(monkeypatch):
    calls = kernel_calls(monkeypatch)
    gdp.paper.optimize(example_2, [-10], [10], options=SHORT)
    ((kernel, arguments),) = [pair for pair in calls.items() if isinstance(pair[1][1], Walk)]
    used = inspection.primitives(jax.make_jaxpr(kernel.function)(*arguments).jaxpr)
    assert "scan" in used and not used & {"while", "cond"}
