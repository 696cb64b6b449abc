"""Fits and their errors, against closed forms and SciPy."""

import json

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import gdp_jax as gdp
from experiments.problems import fits
from gdp_jax import plots
from gdp_jax._src.front import cli
from helpers import QUICK, TESTS, assert_same, interrupt_at, interrupted

T = np.linspace(0, 4, 12)
DESIGN = np.column_stack([T**0, T, np.sin(T)])
Y = DESIGN @ [1, -2, 0.5] + np.random.default_rng(0).normal(0, 0.1, len(T))
BOX = [-9] * 3, [9] * 3


def linear(b, y=Y):
    return DESIGN @ b - y


def ordinary(design, y):
    estimate, (total,), *_ = np.linalg.lstsq(design, y)
    return estimate, total / (len(y) - design.shape[1]) * np.linalg.inv(design.T @ design)


@pytest.mark.parametrize(
    "residuals",
    [
        linear,
        lambda b: {"early": linear(b)[:5], "late": list(linear(b)[5:].reshape(7, 1))},
        lambda b: linear(b)[:6] + 1j * linear(b)[6:],
        gdp.from_numpy(lambda b: np.asarray(linear(b))),
        gdp.from_numpy(linear, jac=lambda b: DESIGN),
    ],
    ids=["array", "pytree", "complex", "NumPy", "NumPy with a Jacobian"],
)
def test_a_linear_model_has_its_closed_form(residuals):
    fit, (estimate, covariance) = gdp.least_squares(residuals, *BOX), ordinary(DESIGN, Y)
    assert len(fit) == 1 and fit.complete and fit.best.fun == fit.fun[0]
    assert_allclose(fit.best.x, estimate, rtol=1e-7)
    assert_allclose(fit.covariance[0], covariance, rtol=1e-6)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_errors_follow_the_units(unit):
    scale = np.array([unit, 1, 1 / unit])
    fit = gdp.least_squares(lambda b: unit * linear(b / scale), -9 * scale, 9 * scale)
    assert_allclose(fit.standard_errors[0] / scale, np.sqrt(np.diag(ordinary(DESIGN, Y)[1])))


def test_a_likelihood_has_its_information_and_any_other_f_says_that_it_has_none():
    def log_likelihood(p):
        return -jnp.sum((Y - p["mean"]) ** 2) / (2 * p["sd"] ** 2) - len(Y) * jnp.log(p["sd"])

    box = {"mean": -20, "sd": 0.1}, {"mean": 20, "sd": 30}
    fit = gdp.maximize(log_likelihood, *box, likelihood=True)
    assert_allclose(fit.standard_errors, Y.std() / np.sqrt([[len(Y), 2 * len(Y)]]))
    assert fit.best.x["sd"] == pytest.approx(Y.std()) and "log likelihood" in fit.summary()
    plain = gdp.maximize(log_likelihood, *box)
    assert "no errors" in plain.summary()
    with pytest.raises(ValueError, match="likelihood=True"):
        _ = plain.standard_errors


@pytest.mark.parametrize("likelihood", [False, True])
def test_what_is_not_identified_is_named_and_the_rest_keep_their_errors(likelihood):
    def residuals(p):
        return linear(jnp.stack([p["a"] * p["b"], p["slope"], p["wave"]]))

    box = ({"a": low, "b": low, "slope": side, "wave": side} for low, side in ((0.2, -9), (5, 9)))
    covariance = ordinary(DESIGN, Y)[1]
    if likelihood:
        fit = gdp.minimize(
            lambda p: jnp.sum(residuals(p) ** 2) / 2, *box, likelihood=True, options=QUICK
        )
        covariance = np.linalg.inv(DESIGN.T @ DESIGN)
    else:
        fit = gdp.least_squares(residuals, *box)
    assert "do not identify a, b," in fit.message and fit.summary().count("not identified") == 2
    assert_allclose(
        fit.standard_errors[0], [np.inf, np.inf, *np.sqrt(np.diag(covariance))[1:]], rtol=1e-6
    )


def test_a_bound_that_holds_is_marked_and_a_constraint_is_obeyed():
    fit = gdp.least_squares(linear, [-9, -1.5, -9], BOX[1])
    estimate, covariance = ordinary(DESIGN[:, ::2], Y + 1.5 * T)
    assert_allclose(fit.standard_errors[0], np.insert(np.sqrt(np.diag(covariance)), 1, np.nan))
    assert "at lower bound" in fit.summary() and "A bound holds x[1]" in fit.message
    tied = gdp.least_squares(linear, *BOX, constraint=lambda b: b[0] - 2 * b[2], options=QUICK)
    ways = np.array([[0, 2], [1, 0], [0, 1]])
    assert_allclose(tied.covariance[0], ways @ ordinary(DESIGN @ ways, Y)[1] @ ways.T, rtol=1e-6)


def test_fewer_residuals_than_parameters_fit_exactly_and_have_no_errors():
    fit = gdp.least_squares(lambda b: linear(b)[:2], *BOX)
    assert fit.best.fun < 1e-20 and np.isinf(fit.standard_errors[0]).all()
    assert "only 2 residuals for 3 parameters" in fit.message and not fit.complete


@pytest.mark.parametrize(
    ("residuals", "cause"),
    [
        (lambda b: b[:0], "no numbers"),
        (lambda b: None, "no numbers"),
        (lambda b: b > 0, "True and False"),
        (lambda b: jnp.nan * b, "NaN or infinite at all"),
    ],
)
def test_bad_residuals_are_named(residuals, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        gdp.least_squares(residuals, *BOX)


@pytest.mark.parametrize("method", [gdp.least_squares, gdp.minimize])
def test_both_fits_of_a_model_with_a_removable_pole_are_proved_best(method):
    residuals, lower, upper = fits.absorption()
    f = residuals if method is gdp.least_squares else lambda x: jnp.sum(residuals(x) ** 2)
    fit = method(f, lower, upper, options=gdp.Options(refinement=False))
    peer = optimize.least_squares(residuals, [-3, 0.5, -4], xtol=1e-14, ftol=1e-14)
    assert fit.is_global and fit.complete and fit.fun == pytest.approx([2 * peer.cost] * 2)
    assert_allclose(fit.x[0, :2], fit.x[1, 1::-1])


def test_a_budget_that_ends_the_search_leaves_the_best_place():
    residuals, lower, upper = fits.absorption()
    fit = gdp.least_squares(residuals, lower, upper, options=gdp.Options(max_evaluations=100))
    assert fit.n_values <= 100 and not fit.complete
    assert fit.best.fun == pytest.approx(float(jnp.sum(residuals(fit.best.x) ** 2)))
    inside = gdp.maximize(
        lambda x: x.sum(),
        [0, 0],
        [2, 2],
        inequality=lambda x: x @ x - 1,
        options=gdp.Options(max_evaluations=100),
    ).best
    assert inside.x @ inside.x <= 1 + 1e-12 and inside.fun == pytest.approx(inside.x.sum())


def test_a_solver_in_one_mode_that_fails_in_part_of_the_box():
    """y' = a y² from y = 1 is 1 / (1 - a t), which blows up before t = 1 if a > 1."""
    diffrax, times = pytest.importorskip("diffrax"), np.linspace(0.2, 1, 5)
    y = 1 / (1 - 0.5 * times) + 0.01 * np.cos(9 * times)

    def residuals(a):
        return diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, y, a: a * y**2), diffrax.Tsit5(), 0, 1, 0.01, 1.0, a, max_steps=128,
            saveat=diffrax.SaveAt(ts=times), stepsize_controller=diffrax.PIDController(1e-9, 1e-9),
        ).ys - y  # fmt: skip

    fit = gdp.least_squares(residuals, -1, 2)
    estimate, covariance = optimize.curve_fit(lambda t, a: 1 / (1 - a * t), times, y, 0.4)
    assert_allclose([*fit.x, *fit.covariance.ravel()], [*estimate, *covariance[0]], rtol=1e-5)


def test_a_fit_resumes_is_saved_and_is_drawn(tmp_path, monkeypatch):
    call, path = fits.absorption(), tmp_path / "checkpoint.npz"
    whole = gdp.least_squares(*call)
    with monkeypatch.context() as patch:
        interrupt_at(1, patch)
        assert interrupted(gdp.least_squares, *call, checkpoint=path).best.fun == pytest.approx(
            whole.fun[0]
        )
    assert_same(gdp.least_squares(*call, checkpoint=path), whole)
    whole.save(tmp_path / "fit.npz")
    assert_same(loaded := gdp.load(tmp_path / "fit.npz"), whole)
    assert loaded.summary(1) == whole.summary(1) and loaded.select(0).covariance.shape == (2, 3, 3)
    assert len(plots.waterfall(loaded).lines[0].get_xdata()) == len(whole.ends) > 100
    assert plots.waterfall(gdp.least_squares(linear, *BOX)).get_xlabel().startswith("optimum")
    plt.close("all")


def test_a_fit_from_an_earlier_release_has_a_best_place():
    old = gdp.load(TESTS / "samples" / "result-v4.npz")
    assert old.best.fun == old.fun[0] and (old.best.x == old.x[0]).all()


def test_the_command(tmp_path, capsys):
    (tmp_path / "model.py").write_text(
        "import numpy as np\nr = lambda b: b[0] - np.array([1, 2, 6.])"
    )
    assert (
        cli.main(
            ["least-squares", f"{tmp_path}/model.py:r", "--lower", "0", "--upper", "9", "--json"]
        )
        == 0
    )
    shown = json.loads(capsys.readouterr().out)
    assert_allclose([shown["best"]["x"], *shown["standard_errors"]], [[3], [np.sqrt(7 / 3)]])
