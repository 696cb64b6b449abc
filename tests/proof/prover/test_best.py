"""The proof of the best optimum, and the search for those near it."""

import json

import jax.numpy as jnp
import numpy as np
import pytest

import gdp_jax as gdp
from experiments.benchmarks.best_fits import multistart
from experiments.problems.scalar import himmelblau
from experiments.problems.statistical_models import MODELS
from gdp_jax._src.front import cli
from helpers import QUICK, assert_same

BRIEF = gdp.Options(refinement=False)


def ripples(x, scale=1.0):
    """Minima near each point of whole numbers, with values near the square of its length."""
    return scale * jnp.sum(x**2 + 20 * jnp.sin(np.pi * x) ** 2)


def test_the_best_is_proved_where_the_rest_are_too_many():
    result = gdp.minimize(ripples, [-50.3] * 4, [60.3] * 4, within=1.5, options=BRIEF)
    assert sorted(np.abs(result.x).round().sum(axis=1)) == [0] + [1] * 8
    assert result.is_global and result.proved and result.complete and result.n_values < 1e5
    assert "within 1.5 of the best" in result.message


@pytest.mark.parametrize("scale", [1e-20, 1e20])
@pytest.mark.parametrize(("within", "count"), [(0, 1), (1.5, 5), (2.5, 9), (np.inf, 25)])
def test_within_lists_just_those_in_any_units(within, count, scale):
    result = gdp.maximize(
        ripples, [-2.3] * 2, [2.3] * 2, (-scale,), within=within * scale, options=BRIEF
    )
    assert len(result) == count and result.proved and result.is_global and result.unique.all()


def test_optima_that_tie_but_for_rounding_are_all_the_best():
    assert len(gdp.minimize(himmelblau, [-5, -5], [5, 5], within=0, options=BRIEF)) == 4


def needle(x, depth):
    return (x @ x) - depth * jnp.exp(-jnp.sum((x - 0.6) ** 2) / 1e-8)


@pytest.mark.parametrize(("depth", "best"), [(0.7201, 0.6), (0.7199, 0)])
def test_a_needle_that_no_run_finds_is_weighed_against_the_best(depth, best):
    result = gdp.minimize(needle, [-1, -1], [1, 1], (depth,), within=0, options=BRIEF)
    assert result.is_global and result.x == pytest.approx(np.full((1, 2), best), abs=1e-6)


def test_nothing_is_global_without_a_proof_or_beside_a_lower_kink():
    assert not gdp.minimize(needle, [-1, -1], [1, 1], (0.5,), options=QUICK).is_global
    kinked = gdp.minimize(lambda x: jnp.minimum(x**2, abs(x - 2) - 0.01), -1, 3, options=BRIEF)
    assert kinked.x == pytest.approx([0]) and not kinked.is_global and "global" not in str(kinked)


def test_a_degenerate_best_is_global_though_the_list_is_not_proved():
    result = gdp.minimize(lambda x: (x @ x - 1) ** 2, [-2, -2], [2, 2], options=BRIEF)
    assert result.is_global and not result.proved
    assert "the first is the proved global minimum" in str(result).splitlines()[0]


@pytest.mark.parametrize(
    "name", ["probit", "autoregression", pytest.param("negative binomial", marks=pytest.mark.slow)]
)
def test_the_best_fit_of_a_likelihood(name):
    result, peer = (
        gdp.minimize(*MODELS[name](), within=10, options=BRIEF),
        multistart(*MODELS[name](), 2),
    )
    assert result.is_global and result.proved and peer - 1e-5 < result.bound <= peer


def test_files_checkpoints_and_the_command(tmp_path, capsys):
    (tmp_path / "f.py").write_text("def f(x):\n    return (x[0] ** 2 - 1) ** 2 + x[0] / 4\n")
    command = ["minimize", f"{tmp_path}/f.py:f", "--lower", "-2", "--upper", "2", "--json"]
    command += ["--out", f"{tmp_path}/out.npz", "--checkpoint", f"{tmp_path}/checkpoint.npz"]
    assert cli.main([*command, "--within", "0.1"]) == 0
    shown, result = json.loads(capsys.readouterr().out), gdp.load(tmp_path / "out.npz")
    assert shown["is_global"] is result.is_global is True and len(shown["x"]) == 1
    assert_same(result, result.select("minimum"))
    assert not result.select("saddle").is_global
    assert cli.main(command) == 2 and "within" in capsys.readouterr().err


@pytest.mark.parametrize("within", [-1, np.nan, "1", True, [1, 2]])
def test_a_bad_within_is_refused(within):
    with pytest.raises((TypeError, ValueError), match="within must be"):
        gdp.minimize(jnp.sin, 0, 1, within=within)
