"""A search answers for what `f(x, *args)` computes at the moment of the call."""

import dataclasses
import functools
import subprocess
import sys
import types

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray

import gdp_jax as gdp
from gdp_jax import gp, samplers
from gdp_jax._src.base.numerics import max_abs
from gdp_jax.catalogue import polish
from helpers import QUICK, compilations, with_devices

CENTRE = 1.0


def where(f, *args, low=-5, high=5):
    """The only stationary point."""
    result = gdp.find(f, low, high, args=args, options=QUICK)
    assert len(result) == 1 and result.complete, result
    return result.x[0]


@dataclasses.dataclass
class Model:
    data: np.ndarray
    label: str = "mean"


def scan_body(total, x):
    return total + (x - CENTRE) ** 2, None


def scanned(x):
    return jax.lax.scan(scan_body, 0 * x, jnp.stack([x, x]))[0]


def test_edits_are_seen(monkeypatch):
    settings, model = types.ModuleType("settings"), Model(np.ones(3))
    for centre in 1.0, 2.0:
        settings.centre, model.data[:] = centre, centre
        monkeypatch.setitem(globals(), "CENTRE", centre)
        assert where(lambda x: (x - settings.centre) ** 2) == pytest.approx(centre)
        assert where(lambda x, m: jnp.sum((x - m.data) ** 2), model) == pytest.approx(centre)
        assert where(scanned) == pytest.approx(centre)


def test_a_jitted_function_keeps_what_it_was_compiled_with(monkeypatch):
    f = jax.jit(lambda x: (x - CENTRE) ** 2)
    assert f(jnp.ones((), float)) == 0
    monkeypatch.setitem(globals(), "CENTRE", 2.0)
    assert f(jnp.asarray(where(f))) == pytest.approx(0)


@pytest.mark.parametrize("mode", ["jvp", "vjp"])
def test_an_edit_that_only_a_custom_derivative_reads_is_seen(mode):
    state = {}
    if mode == "jvp":
        f = jax.custom_jvp(lambda x: x**2)
        f.defjvp(lambda x, t: (f(x[0]), 2 * (x[0] - state["centre"]) * t[0]))
    else:
        f = jax.custom_vjp(lambda x: x**2)
        f.defvjp(lambda x: (x**2, x), lambda x, t: (2 * (x - state["centre"]) * t,))
    for state["centre"] in 1.0, 2.0:
        result = gdp.find(f, -5, 5, options=QUICK)
        assert result.x == pytest.approx([state["centre"]]) and "disagrees" in result.message
    with compilations() as names:
        assert gdp.find(f, -5, 5, options=QUICK).x == pytest.approx([2])
    assert names == []


MASKED = np.ma.masked_equal([1.0, 1.0, -999.0], -999.0)
DATA = np.array([1.0, np.e, np.e**2])
ARGUMENTS = {
    "negative power": (lambda x, n: (x - 1) ** 2 + 10**-n * x**2, 1, 1 / 1.1),
    "identity of True": (lambda x, flag: (x - (1 if flag is True else 2)) ** 2, True, 1),
    "masked": (lambda x, y: (x - y.mean()) ** 2, MASKED, 1),
    "NumPy on data": (lambda x, y: jnp.sum((x - np.log(y)) ** 2), DATA, 1),
    "mask": (lambda x, y: jnp.sum((x - y[y < 2]) ** 2), DATA, 1),
    "mask of JAX data": (lambda x, y: jnp.sum((x - y[0][y[0] < 2]) ** 2), [jnp.arange(3.0)], 0.5),
    "values of a Series": (lambda x, y: jnp.sum((x - y.values) ** 2), pd.Series([1.0, 2]), 1.5),
    "a bare Series": (lambda x, y: jnp.sum((x - y) ** 2), pd.Series([1.0, 2]), 1.5),
    "strings": (lambda x, s: (x - (s == "a").sum()) ** 2, np.array(["a", "b", "a"]), 2),
    "traced index": (lambda x, y: (x - y[jnp.argmin(x + y)]) ** 2, DATA, 1),
    "number as an array": (lambda x, a: (x - a.astype(float)) ** 2, 2, 2),
    "Dataset": (lambda x, d: (x - d.y.values.mean()) ** 2, xarray.Dataset({"y": ("t", [1, 3])}), 2),
    "key": (lambda x, k: (x - 1 + 0 * jax.random.normal(k)) ** 2, jax.random.key(0), 1),
}


@pytest.mark.parametrize("name", ARGUMENTS)
def test_args_mean_what_they_mean_in_python(name):
    f, argument, truth = ARGUMENTS[name]
    for _ in range(2):
        assert where(f, argument) == pytest.approx(truth)


def test_python_integers_do_not_overflow_in_float32():
    with jax.enable_x64(False):
        assert where(lambda x, n: (x - n * (n - 1) / 1e10) ** 2, 100_000) == pytest.approx(0.99999)


def test_an_open_archive(tmp_path):
    np.savez(tmp_path / "data.npz", y=[1.0, 2.0])
    with np.load(tmp_path / "data.npz") as archive:
        assert where(lambda x: jnp.sum((x - archive["y"]) ** 2)) == pytest.approx(1.5)


def test_a_conversion_that_would_change_f_is_refused():
    def f(x, y):
        return jnp.sum(np.ones(2) @ np.eye(2) * jnp.asarray(x - y) ** 2) + x * y.std()

    with pytest.raises(TypeError, match="changes its value"):
        where(f, pd.Series([1.0, 2.0]))


def test_new_data_compile_nothing_wherever_they_are_read():
    def f(x, model, rate, steps):
        def step(total, y):
            return total + jax.lax.cond(y > 0, lambda: rate * (x - y) ** 2, lambda: 0 * x), None

        scale = jnp.linalg.cholesky(jnp.eye(2) * rate)[0, 0] * steps
        return scale * jax.lax.scan(step, 0 * x, model.data)[0]

    assert where(f, Model(np.ones(3)), 0.5, 3) == pytest.approx(1)
    with compilations() as names:
        assert where(functools.partial(f), Model(np.arange(3.0)), 0.7, 4) == pytest.approx(1.5)
    assert names == []


def test_count_and_the_papers_algorithm_see_edits():
    settings = types.SimpleNamespace()
    counting = gdp.Options(particles=64, moves=4)
    sampling = gdp.paper.Options(samples=400, chains=2, burn_in=0, stages=1, length_scales=1.0)
    for settings.rate, points in (1.0, 1), (3.0, 3):

        def f(x):
            return jnp.sin(settings.rate * x)

        assert gdp.count(f, 0, 3, options=counting).estimate == pytest.approx(points, rel=0.25)
        peaks = gdp.paper.optimize(f, 0, 2, "maximum", options=sampling)
        assert peaks.x == pytest.approx([np.pi / 2 / settings.rate], abs=0.05)


def test_a_checkpoint_notices_an_edit_that_is_too_narrow_to_probe(tmp_path):
    def f(x, centre):
        return x**2 - jnp.exp(-(((x - centre) / 1e-5) ** 2))

    search = functools.partial(gdp.find, f, -1, 1, options=QUICK, checkpoint=tmp_path / "c.npz")
    assert len(search(args=(0.37,))) == len(search(args=(0.37,)))
    with pytest.raises(ValueError, match="f or args"):
        search(args=(0.38,))


def test_traced_data_are_refused():
    with pytest.raises(TypeError, match="traced"):
        jax.jit(lambda a: where(lambda x: (x - a) ** 2))(1.0)


def test_a_maximum_within_f_keeps_nan_in_large_batches():
    """f is NaN below 0, where a maximum that drops NaN would give it a minimum at -1."""

    def f(x):
        return (x**2 - 1) ** 2 + jnp.max(jnp.append(jnp.ones(63), 1e-3 * jnp.sqrt(jnp.sign(x))))

    assert gdp.find(f, -2, 2, "minimum", options=QUICK).x == pytest.approx([1])


def test_the_size_of_a_vector_keeps_nan_in_large_batches():
    rows = np.ones((4096, 4))
    rows[::3, 1] = np.nan
    np.testing.assert_array_equal(jax.jit(jax.vmap(max_abs))(rows), rows.max(axis=1))


def test_strict_settings():
    def f(x):
        return jnp.sum((x**2 - 1.0) ** 2)

    sampling = gdp.paper.Options(samples=400, chains=2, burn_in=0, stages=1)
    with (
        jax.numpy_rank_promotion("raise"),
        jax.numpy_dtype_promotion("strict"),
        jax.debug_nans(True),
    ):
        result = gdp.find(f, [-2, -2], [2, 2], options=gdp.Options(gp=gp.Exact()))
        assert len(result) == 9 and result.plot().has_data()
        assert gdp.count(f, [-2], [2], options=gdp.Options(particles=64, moves=4)).low <= 3
        assert len(gdp.paper.optimize(f, [-2], [2], options=sampling)) == 2
        assert len(gdp.find_expensive(lambda x: np.sin(x[0]), [0], [6], 12)) == 2
        assert gdp.follow(f, jnp.array([0.9])) == pytest.approx([1])
        assert polish(f, jnp.array([0.9]), -2.0, 2.0)[0] == pytest.approx([1])
        starts, moves = jnp.zeros((4, 2)), samplers.mixture(0.5)
        assert samplers.run_chains(jax.random.key(0), lambda x: -f(x), starts, moves, 9).draws.any()


def test_data_sharded_over_a_mesh():
    job = """
import jax, jax.numpy as jnp, gdp_jax as gdp
from jax.sharding import AxisType, NamedSharding, PartitionSpec
jax.config.update("jax_enable_x64", True)
def search(y):
    f, options = lambda x, y: jnp.sum((x - 2 * y) ** 2), gdp.Options(refinement=False)
    assert abs(gdp.find(f, -9, 9, args=(y,), options=options).x - 7).max() < 1e-12
for kind in AxisType.Auto, AxisType.Explicit:
    mesh = jax.make_mesh((2,), ("rows",), (kind,))
    y = jax.device_put(jnp.arange(8.0), NamedSharding(mesh, PartitionSpec("rows")))
    search(y)
    with jax.set_mesh(mesh):
        search(y)
"""
    run = subprocess.run([sys.executable, "-c", job], env=with_devices(2), capture_output=True)
    assert run.returncode == 0, run.stderr.decode()
