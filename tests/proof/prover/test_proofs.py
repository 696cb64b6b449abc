"""Proofs that no point is left: what they find, what they leave, and what they say."""

import functools
import json
import pathlib

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from jax.experimental.ode import odeint
from scipy import interpolate

import gdp_jax as gdp
from experiments.problems import scalar
from experiments.soundness import false_proofs
from gdp_jax._src.front import cli
from gdp_jax._src.proof.prover import attempt, boxes, sweeps
from gdp_jax._src.proof.prover.forecasts import Forecast
from gdp_jax._src.search.default import scheduler
from helpers import assert_same, interrupt_at, interrupted, mostly_slow

SQUARE = ([-1, -1], [1, 1])
BRIEF = gdp.Options(refinement=False)
INSIST = gdp.Options(refinement=False, proof=True)


def covers(result, x):
    return boxes.within(np.array([x, x]), result.unresolved).any()


@pytest.mark.parametrize("make", [scalar.vincent_problem, scalar.rotated_problem])
def test_a_proved_catalogue_is_the_true_one(make):
    case = make(3)
    result = gdp.find(case.f, case.lower, case.upper, options=BRIEF)
    assert case.faults(result) == {} and result.proved and result.complete and result.unique.all()
    assert result.unresolved.shape == (0, 2, 3) and "; proved" in str(result)
    assert result.number_posterior.probability.tolist() == [1] and result.error.max() < 1e-10
    saddles = gdp.find(case.f, case.lower, case.upper, kind=1, options=BRIEF)
    assert saddles.proved and len(saddles) == (case.indices == 1).sum()


@pytest.mark.parametrize("d", mostly_slow([2, 3, 4], 4))
def test_hidden_wells_are_found(d):
    for seed in range(3):
        args = scalar.wells_data(d, seed)
        result = gdp.find(scalar.wells, [-1] * d, [1] * d, args=args, options=BRIEF)
        gaps = np.abs(scalar.planted_points(*args)[:, None] - result.x).max(axis=2).min(axis=1)
        assert result.proved and gaps.max() < 1e-9


@pytest.mark.parametrize("d", mostly_slow([1, 2, 3], 1, 2))
def test_no_proof_is_false_on_planted_points(d):
    proved, false = np.sum([false_proofs.try_landscape(seed, d) for seed in range(8)], axis=0)
    assert false == 0 and proved >= 3


def test_a_periodogram():
    t, y = scalar.periodogram_data()
    result = gdp.find(scalar.periodogram, 50, 52, args=(t, y), options=BRIEF)
    grid = np.linspace(50, 52, 100_000)
    signs = np.sign(np.diff(scalar.periodogram(grid[:, None], t, y, np)))
    turns = grid[1:-1][signs[1:] != signs[:-1]]
    assert result.proved and np.abs(turns - 50.79476).min() < 1e-4
    np.testing.assert_allclose(np.sort(result.x), turns, atol=1e-4)


def test_a_spline():
    curve = interpolate.CubicSpline(np.arange(1000.0), np.random.default_rng(0).normal(size=1000))
    result = gdp.find(scalar.spline, 0, 999, args=(curve.x, curve.c), options=BRIEF)
    assert result.proved
    np.testing.assert_allclose(
        np.sort(result.x), np.sort(curve.derivative().roots(extrapolate=False))
    )


def test_a_degenerate_point_is_left_in_a_small_box():
    case = scalar.SMALL["Example 3"]()
    result = gdp.find(case.f, case.lower, case.upper)
    assert result.complete and not result.proved and covers(result, [0, 0])
    assert result.unique.tolist() == (result.kind != "degenerate").tolist()
    assert (
        "proved apart from 1 small box" in str(result)
        and np.ptp(result.unresolved, axis=1).max() < 1e-3
    )
    assert "unresolved" in [text.get_text() for text in result.plot().get_legend().texts]
    plt.close("all")


UNPROVABLE = {
    "ring": (lambda x: (x @ x - 0.25) ** 2, [0.3, 0.4]),
    "underflow": (lambda x: -jnp.exp(-900 * x @ x), [0.9, 0.9]),
    "NaN gradient": (
        lambda x: jnp.where(x[0] > 0, jnp.sqrt(x[0]), 0) + (x + 0.5) @ (x + 0.5),
        [-0.5, -0.5],
    ),
    "held value": (lambda x: x @ x + x[0] * jax.lax.stop_gradient(jnp.sin(9 * x[0])), [0, 0]),
}


@pytest.mark.parametrize("name", UNPROVABLE)
def test_what_bounds_cannot_decide_is_left_unresolved(name):
    f, place = UNPROVABLE[name]
    result = gdp.find(f, *SQUARE, options=BRIEF)
    # Forward mode gives the gradient where JAX's usual one is NaN, and the point is then listed.
    is_listed = (np.abs(result.x - place).max(axis=1) < 1e-9)[result.unique].any()
    assert is_listed or (not result.proved and covers(result, place)), result


def test_places_where_f_is_undefined_hold_no_points():
    """The gradient, x - 1 / x, is also zero at -1."""
    result = gdp.find(lambda x: x**2 / 2 - jnp.log(x), -2, 2, options=BRIEF)
    assert result.x.tolist() == [1] and result.unique.all() and not covers(result, [-1])


def test_minima_on_faces_are_proved_and_bounded():
    def f(x):
        return jnp.cos(4 * x[0]) + x[0] / 2 + (x[1] - x[0] / 2) ** 2 * jnp.sign(2.0 - x[0])

    inner = (-np.pi - np.arcsin(1 / 8) + np.array([0, 2 * np.pi])) / 4
    result = gdp.minimize(f, [-1, -0.2], [1.75, 1], options=BRIEF)
    assert (
        result.proved and result.unique.all() and result.on_boundary.tolist() == [True, False, True]
    )
    assert result.x[:, 0] == pytest.approx([*inner, 1.75], abs=0.03) and result.x[0, 1] == -0.2
    assert 0 <= result.fun[0] - result.bound < 1e-9
    peaks = gdp.maximize(f, [-1, -0.2], [1.75, 1], options=BRIEF)
    grid = np.stack(np.meshgrid(np.linspace(-1, 1.75, 300), np.linspace(-0.2, 1, 300)), -1)
    assert peaks.proved and 0 <= peaks.bound - jax.vmap(f)(grid.reshape(-1, 2)).max() < 1e-3


@pytest.mark.parametrize("f", [lambda x: abs(x - 0.3), lambda x: jnp.where(x < 0.3, 2, -0.3) + x])
def test_a_minimum_at_a_kink_or_a_jump_is_not_cleared(f):
    result = gdp.minimize(f, -1, 1, options=BRIEF)
    assert not result.proved and covers(result, [0.3]) and -1e-9 < result.bound <= 0


@pytest.mark.parametrize(("d", "slack"), [(5, 0.1), pytest.param(30, 300, marks=pytest.mark.slow)])
@pytest.mark.usefixtures("optimised")
def test_the_least_value_is_bounded_where_the_minima_are_too_many(d, slack):
    options = gdp.Options(refinement=False, max_evaluations=200_000 if d == 5 else 40_000)
    result = gdp.minimize(scalar.rastrigin, [-5.12] * d, [5.12] * d, options=options)
    assert not result.proved and -10 * d - slack < result.bound <= -10 * d
    assert "too many boxes" in result.message


def eigenvalue(x):
    return jnp.linalg.eigvalsh(jnp.array([[x, 1], [1, -x]]))[1]


def test_an_operation_with_no_rule_is_named():
    result = gdp.find(eigenvalue, -1, 2, options=BRIEF)
    assert (
        result.complete
        and not result.proved
        and "no bound for eigenvalues (`eigh`)" in result.message
    )
    assert "searched, not proved" in str(result) and result.unresolved.tolist() == [[[-1], [2]]]
    with pytest.raises(ValueError, match="proof=True, but f uses `eigh`"):
        gdp.find(eigenvalue, -1, 2, options=INSIST)


def test_loops_that_cannot_be_bounded_cost_only_the_proof():
    def adaptive(x):
        return (odeint(lambda y, t, a: -a * y, 1.0, jnp.array([0.0, 1.0]), x)[1] - np.exp(-1)) ** 2

    def simulated(x):
        keys = jax.random.split(jax.random.key(0), 3)
        return jax.lax.scan(
            lambda c, k: (c + (x - 1) ** 2 * jax.random.uniform(k), None), 0 * x, keys
        )[0]

    for f, verdict in (adaptive, "Not proved"), (simulated, "Proved"):
        result = gdp.find(f, 0, 2, options=BRIEF)
        assert result.x == pytest.approx([1]) and result.message.startswith(verdict)


def test_a_costly_proof_gives_way_and_steers_unless_it_is_insisted_on(monkeypatch, tmp_path):
    monkeypatch.setattr(scheduler, "_PROOF_SECONDS", 1e-5)
    monkeypatch.setattr(attempt, "_SWEEP_EFFORT", (1e4, 5e8))
    monkeypatch.setattr(attempt, "_FEWEST_PASSES", 0)
    monkeypatch.setattr(attempt, "_STEERING_EFFORT", 3e6)
    monkeypatch.setattr(attempt, "_STEERING_SWEEPS", 12)
    args = scalar.wells_data(4, 1)
    search = functools.partial(gdp.find, scalar.wells, [-1] * 4, [1] * 4, args=args)
    planted = scalar.planted_points(*args)

    def missed(result):
        return planted[np.abs(planted[:, None] - result.x).max(axis=2).min(axis=1) > 1e-9]

    steered = search(options=BRIEF, checkpoint=tmp_path / "c.npz")
    assert (
        not steered.proved
        and "too many boxes" in steered.message
        and len(steered.unresolved) <= 256
    )
    assert all(covers(steered, x) for x in missed(steered))
    assert len(missed(steered)) < len(
        missed(search(options=gdp.Options(refinement=False, proof=False)))
    )
    assert search(options=INSIST, checkpoint=tmp_path / "c.npz").proved


def test_a_forecast_that_was_far_too_low_is_caught_early(monkeypatch):
    """This proof takes ten times the limit."""
    true, efforts = attempt.forecast, []

    def too_low_at_first(prover, *rest):
        efforts.append(prover.problem.meter.totals()[0])
        return Forecast(np.ones(2)) if len(efforts) == 1 else true(prover, *rest)

    monkeypatch.setattr(attempt, "forecast", too_low_at_first)
    monkeypatch.setattr(scheduler, "_PROOF_SECONDS", 0.05)
    monkeypatch.setattr(attempt, "_PILOT_EFFORT", 1e7)
    case = scalar.rotated_problem(6)
    result = gdp.find(case.f, case.lower, case.upper, options=BRIEF)
    assert "too many boxes" in result.message and case.faults(result) == {}
    assert efforts[1] - efforts[0] < 3_000


def test_a_proof_resumes_and_holds_few_boxes_at_once(tmp_path, monkeypatch):
    monkeypatch.setattr(attempt, "_ROUND_EFFORT", 1e7)
    monkeypatch.setattr(attempt, "_SWEEP_EFFORT", (5e5, 2e6))
    case = scalar.vincent_problem(3)
    search = functools.partial(gdp.find, case.f, case.lower, case.upper, options=BRIEF)
    interrupt_at(3, monkeypatch)
    partial = interrupted(search, checkpoint=tmp_path / "c.npz")
    assert partial.status == "interrupted" and not partial.proved and partial.unique.any()
    unseen = case.points[np.setdiff1d(np.arange(1331), case.nearest(partial.x)[1])]
    assert all(covers(partial, x) for x in unseen)
    with np.load(tmp_path / "c.npz") as saved:
        assert len(saved["ledger.attempt.proof.open.floor"]) < 1000
    resumed = search(checkpoint=tmp_path / "c.npz")
    assert resumed.proved and case.faults(resumed) == {}
    assert_same(resumed, search())


def test_an_insisted_proof_keeps_to_the_budget():
    case = scalar.rotated_problem(6)
    options = gdp.Options(proof=True, refinement=False, max_evaluations=50_000)
    result = gdp.find(case.f, case.lower, case.upper, options=options)
    assert result.n_values <= 50_000 and result.status == "evaluations" and not result.proved


def test_the_answer_does_not_depend_on_the_number_of_cores(monkeypatch):
    case, results = scalar.rotated_problem(4), []
    for cores in 1, 3:
        monkeypatch.setattr(sweeps, "host_cores", lambda cores=cores: cores)
        results.append(gdp.find(case.f, case.lower, case.upper, options=BRIEF))
    assert results[0].proved and case.faults(results[0]) == {}
    assert_same(*results)


def test_the_command_has_the_switch(capsys):
    objective = f"{pathlib.Path(scalar.__file__)}:example_1"
    for flag, proved in ("--proof", True), ("--no-proof", False):
        assert cli.main(["find", objective, "--lower", "-9", "--upper", "9", "--json", flag]) == 0
        assert json.loads(capsys.readouterr().out)["proved"] is proved
