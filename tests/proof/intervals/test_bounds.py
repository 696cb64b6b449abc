"""Interval bounds, held against Arb's exact values at points of their boxes."""

import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats

import gdp_jax as gdp
from experiments.soundness import false_proofs, oracle
from gdp_jax._src.model.problem import objective
from gdp_jax._src.proof.intervals import bounds
from gdp_jax.intervals import NoRule, enclose
from helpers import mostly_slow

BOXES = 120


@pytest.fixture(params=[64, 32])
def precision(request):
    with jax.enable_x64(request.param == 64):
        yield request.param


@pytest.mark.parametrize("rule", false_proofs.RULES, ids=lambda rule: rule[0])
def test_each_rule(rule, precision):
    checks, failures = false_proofs.check(rule, np.random.default_rng(precision), BOXES, [False])
    assert checks > BOXES and failures == []


@pytest.mark.parametrize("seed", mostly_slow(range(8), 0, 1, 2))
def test_random_compositions(seed, precision):
    random = np.random.default_rng([seed, precision])
    expression = oracle.random_expression(random, 3)
    assert false_proofs.check(expression, random, BOXES, [False])[1] == []


def test_compiled_bounds_in_full_blocks(precision, optimised):
    x, y = false_proofs.X, false_proofs.Y
    mixed = ("subtract", ("multiply", ("sin", x), ("exp", y)), ("divide", ("log", x), 3.0))
    checks, failures = false_proofs.check(
        mixed, np.random.default_rng(0), 1024, [True], [false_proofs.linear_bounds]
    )
    assert checks > 1000 and failures == []


def test_every_compiled_function_is_as_accurate_as_its_rule_assumes(precision, optimised):
    names, random = list(oracle.UNARY), np.random.default_rng(1)
    boxes = false_proofs.random_boxes(random, 4096, jnp.zeros(()).dtype)[:, :1, 0]
    each = [enclose(oracle.UNARY[name][0], 0.0, order=0) for name in names]
    # XLA has two ways to emit code, and the tests otherwise use the quicker.
    is_quicker = "use_fusion_emitters=false" in os.environ["XLA_FLAGS"]
    ranges = jax.jit(
        jax.vmap(lambda x: [bound(x[0], x[0]).value for bound in each]),
        compiler_options={"xla_cpu_use_fusion_emitters": True} if is_quicker else None,
    )(boxes)
    for name, (low, high) in zip(names, np.asarray(ranges, float), strict=True):
        for i in range(0, len(boxes), 8):
            truth = oracle.exactly((name, false_proofs.X), boxes[i]).value
            assert not truth.is_finite() or not (truth < low[i] or truth > high[i]), (
                name,
                boxes[i],
            )


@pytest.mark.clears_caches
def test_the_checks_fail_without_the_padding(monkeypatch):
    monkeypatch.setattr(bounds, "eps", lambda: 0.0)
    monkeypatch.setattr(objective, "_cache", type(objective._cache)())
    jax.clear_caches()
    try:
        rule = ("multiply", false_proofs.X, false_proofs.Y)
        assert len(false_proofs.check(rule, np.random.default_rng(0), BOXES, [False])[1]) > 5
    finally:
        jax.clear_caches()


DENSITIES = {
    "normal": lambda p, y: stats.norm.logpdf(y, *p),
    "t": lambda p, y: stats.t.logpdf(y, p[1], p[0]),
    "gamma": lambda p, y: stats.gamma.logpdf(y, p[0], scale=p[1]),
    "beta": lambda p, y: stats.beta.logpdf(y, *p),
    "Poisson": lambda p, y: stats.poisson.logpmf(jnp.round(9 * y), p[0] * p[1]),
    "negative binomial": lambda p, y: stats.nbinom.logpmf(jnp.round(9 * y), p[1], p[0] / 2),
    "probit": lambda p, y: stats.norm.logcdf(y, *p),
    "normal share": lambda p, y: stats.norm.cdf(y, *p),
    "Laplace": lambda p, y: stats.laplace.logpdf(y, *p),
    "multivariate normal": lambda p, y: stats.multivariate_normal.logpdf(p, y[:2], np.eye(2) + 0.5),
    "solve": lambda p, y: jnp.linalg.solve(np.array([[1.0, 3], [2, 1]]), p) ** 2,
}


@pytest.mark.parametrize("name", DENSITIES)
def test_common_densities_have_bounds_that_shrink_onto_their_derivatives(name):
    def f(p, y):
        return DENSITIES[name](p, y).sum()

    x, y = np.array([1.3, 2.1]), np.array([0.2, 0.5, 0.7])
    found = enclose(f, x, (y,))(x - 1e-7, x + 1e-7)
    truths = jax.jit(lambda x: [each(x, y) for each in (f, jax.grad(f), jax.hessian(f))])(x)
    for (low, high), truth in zip(found[:3], truths, strict=True):
        assert (low <= truth).all() and (truth <= high).all()
        assert (high - low < 1e-3).all()
    assert found.smooth and found.defined and not found.undefined


def test_a_function_that_shares_a_special_name_keeps_its_own_meaning():
    @jax.jit
    def ndtr(x):
        return 5 * x

    low, high = enclose(ndtr, 0.0, order=0)(1.0, 2.0).value
    assert (low, high) == pytest.approx((5, 10))


def test_bounds_say_where_f_is_undefined_or_rough():
    bound = jax.vmap(enclose(lambda x: jnp.log(x["a"]) + jnp.floor(x["a"]), {"a": 0}, order=0))
    found = bound({"a": jnp.array([-2, -1, 0.5, 1.2])}, {"a": jnp.array([-1, 0.5, 1.5, 1.8])})
    assert found.undefined.tolist() == [True, False, False, False] and found.gradient is None
    assert found.defined.tolist() == [False, False, True, True]
    assert found.smooth.tolist() == [False, False, False, True]


def test_an_operation_with_no_rule_is_named():
    with pytest.raises(NoRule, match="eigh"):
        gdp.intervals.enclose(lambda x: jnp.linalg.eigvalsh(x)[0], np.eye(2))
