"""Interval bounds, held against Arb's exact values at points of their boxes."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from jax.scipy import stats

import gdp_jax as gdp
from experiments.soundness import false_proofs, oracle
from gdp_jax._src.proof.prover import machines
from gdp_jax.intervals import NoRule, enclose

BOXES = 120


@pytest.fixture(params=[64, 32])
def precision(request):
    with jax.enable_x64(request.param == 64):
        yield request.param


@pytest.mark.parametrize("rule", false_proofs.RULES, ids=lambda rule: rule[0])
def test_each_rule(rule, precision):
    checks, failures = false_proofs.check(rule, np.random.default_rng(precision), BOXES)
    assert checks > BOXES and failures == []


@pytest.mark.parametrize("seed", range(8))
def test_random_compositions(seed, precision):
    random = np.random.default_rng([seed, precision])
    expression = oracle.random_expression(random, 3)
    assert false_proofs.check(expression, random, BOXES)[1] == []


def test_each_function_is_as_accurate_as_its_rule_assumes_under_jit(precision):
    """XLA's threads flush subnormal numbers to zero."""
    names, random = list(oracle.UNARY), np.random.default_rng(1)
    places = false_proofs.random_boxes(random, 512, jnp.zeros(()).dtype)[:, :1, 0]
    each = [enclose(oracle.UNARY[name][0], 0.0, order=0) for name in names]
    ranges = jax.jit(jax.vmap(lambda x: [bound(x[0], x[0]).value for bound in each]))(places)
    for name, (lows, highs) in zip(names, np.asarray(ranges, float), strict=True):
        for x, low, high in zip(places, lows, highs, strict=True):
            truth = oracle.exactly((name, false_proofs.X), x).value
            assert not truth.is_finite() or not (truth < low or truth > high), (name, x)


@pytest.mark.parametrize("name", ["sin", "cos"])
def test_waves_are_accurate_beside_their_zeros_and_far_away(name):
    random = np.random.default_rng(0)
    quarters = np.round(10 ** random.uniform(0, 7, 2000)) * np.pi / 2
    x = (quarters + 10 ** random.uniform(-12, 0.2, 2000)) * random.choice([-1, 1], 2000)
    found = jax.vmap(enclose(getattr(jnp, name), 0.0, order=0))(x, x).value
    with mpmath.workprec(200):
        truth = np.array([float(getattr(mpmath, name)(each)) for each in x])
    is_steep = np.abs(truth) < 0.999
    middle = (found.low + found.high) / 2
    np.testing.assert_allclose(middle[is_steep], truth[is_steep], rtol=4 * np.finfo(float).eps)
    assert (found.low <= truth).all() and (truth <= found.high).all()


@pytest.mark.parametrize("side", ["left", "right"])
def test_a_search_in_a_long_table_is_exact_at_its_entries(side):
    random = np.random.default_rng(0)
    table = np.sort(np.minimum(random.integers(-200, 9, 300), 0)).astype(float)
    corners = np.sort(random.integers(-410, 9, (2, 400)) / 2, axis=0)
    bounds = enclose(lambda x: 1.0 * jnp.searchsorted(table, x, side), 0.0, order=0)
    found = jax.vmap(bounds)(*corners).value
    np.testing.assert_allclose(found, np.searchsorted(table, corners, side), atol=1e-9)


def test_the_checks_fail_if_the_padding_is_taken_off(monkeypatch):
    true = machines.Machine.enclose

    def tighter(*given, **settings):
        found = true(*given, **settings)
        return found._replace(ends=found.ends + 1e-15 * np.abs(found.ends) * [[1], [-1]])

    monkeypatch.setattr(machines.Machine, "enclose", tighter)
    rule = ("multiply", false_proofs.X, false_proofs.Y)
    assert len(false_proofs.check(rule, np.random.default_rng(0), BOXES)[1]) > 5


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


def test_an_angle_is_bounded_on_its_cut_and_a_wave_is_undefined_at_infinity():
    angle = enclose(lambda y: jnp.arctan2(y, -1.0), 0.0, order=0)(-0.1, 0.0).value
    assert angle.low < -3.1 and angle.high >= np.pi
    assert not enclose(lambda x, a: x + jnp.cos(a), 0.0, (np.inf,), order=0)(0.0, 1.0).smooth


def test_no_curvature_is_claimed_where_nothing_is_known_of_f():
    """The exponent is too large to be bounded."""
    hessian = enclose(lambda x: x ** np.float64(2**31), 0.0)(1 - 1e-12, 1 + 1e-12).hessian
    assert hessian.low <= 2.0**62 * 0.999 and hessian.high >= 2.0**62


def test_an_operation_with_no_rule_is_named():
    with pytest.raises(NoRule, match="eigh"):
        gdp.intervals.enclose(lambda x: jnp.linalg.eigvalsh(x)[0], np.eye(2))
