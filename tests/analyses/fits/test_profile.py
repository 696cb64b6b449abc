"""Profiles against closed forms and dense grids."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import gdp_jax as gdp
from experiments.problems import fits

X = np.column_stack([np.ones(9), np.linspace(0, 2, 9)])
Y = X @ [1, 3] + np.random.default_rng(1).normal(0, 0.2, 9)


def line(b, y):
    return X @ b - y


@pytest.mark.parametrize(
    ("level", "dtype"), [(0.95, "float64"), (0.5, "float64"), (0.95, "float32")]
)
def test_a_linear_model_has_students_intervals(level, dtype):
    fit = gdp.least_squares(line, [-50, -50], [50, 50], args=(Y,), options=gdp.Options(dtype=dtype))
    found = gdp.profile(line, fit, args=(Y,), level=level)
    reach = stats.t.ppf((1 + level) / 2, 7) * fit.standard_errors[0]
    truth = np.transpose([fit.x[0] - reach, fit.x[0] + reach])
    assert_allclose(
        np.concatenate(found.intervals), truth, atol=1e-5 if dtype == "float64" else 1e-3
    )
    assert found.proved and not found.reaches_box.any()


@pytest.mark.parametrize("seed", range(4))
def test_several_modes_agree_with_a_dense_grid(seed):
    y = np.random.default_rng(seed).normal([-4, -3.5, 0.3, 4, 4.4], 0.3)
    box = [-8, -3], [8, 0]
    fit = gdp.minimize(fits.cauchy, *box, args=(y,), likelihood=True)
    found = gdp.profile(fits.cauchy, fit, args=(y,), level=0.8)
    sides = np.linspace(*box, 801).T
    places = np.stack(np.meshgrid(*sides, indexing="ij"), axis=-1).reshape(-1, 2)
    values = np.reshape(jax.vmap(fits.cauchy, (0, None))(places, y), (801, 801))
    assert found.proved
    for axis, (parts, curve) in enumerate(zip(found.intervals, found.curves, strict=True)):
        truth, side = values.min(axis=1 - axis), sides[axis]
        is_inside = ((parts[:, 0] <= side[:, None]) & (side[:, None] <= parts[:, 1])).any(axis=1)
        assert (
            is_inside[truth <= found.threshold].all()
            and (truth[is_inside] < found.threshold + 0.01).all()
        )
        assert_allclose(curve.fun, np.interp(curve.x, side, truth), atol=0.03)


def test_the_proof_finds_a_mode_that_the_fit_had_missed():
    def log_likelihood(x):
        return -(x @ x) / 2 + 14 * jnp.exp(-1e6 * jnp.sum((x - np.array([4, 3])) ** 2))

    fit = gdp.maximize(
        log_likelihood, [-6, -6], [6, 6], likelihood=True, options=gdp.Options(proof=False)
    )
    found = gdp.profile(log_likelihood, fit)
    assert len(fit) == 1 and found.proved and "found a better fit" in found.message
    assert found.best == pytest.approx(1.5, abs=1e-3) and [
        len(each) for each in found.intervals
    ] == [2, 2]
    reach = np.sqrt(stats.chi2.ppf(0.95, 1) - 2 * found.best)
    assert_allclose(found.intervals[1], [[-reach, reach], [3, 3]], atol=1e-3)


def test_an_end_on_the_box_is_said_to_be_and_a_profile_is_saved_and_drawn(tmp_path):
    def residuals(p):
        return line(jnp.stack([p["$a$"], p["b"] + p["c"]]), Y)

    box = {"$a$": -9, "b": 2.9, "c": 0}, {"$a$": 9, "b": 9, "c": 0}
    found = gdp.profile(residuals, gdp.least_squares(residuals, *box), coordinates=["b", 0, "c"])
    assert found.names == ("b", "$a$", "c") and found.intervals[0][0, 0] == 2.9
    assert found.reaches_box.tolist() == [[True, False], [False, False], [False, False]]
    assert "sets the lower end for b." in found.message
    found.save(tmp_path / "profile.npz")
    loaded = gdp.load(tmp_path / "profile.npz")
    assert str(loaded) == str(found)
    assert_array_equal(loaded.curves[1], found.curves[1])
    assert [ax.get_xlabel() for ax in loaded.plot()] == list(found.names)
    plt.close("all")


def test_what_cannot_be_bounded_is_not_proved():
    residuals = gdp.from_numpy(lambda b: line(b, Y))
    found = gdp.profile(residuals, gdp.least_squares(residuals, [-9, -9], [9, 9]), coordinates=0)
    exact = gdp.profile(line, gdp.least_squares(line, [-9, -9], [9, 9], args=(Y,)), (Y,))
    assert not found.proved and "NumPy" in found.message
    assert_allclose(found.intervals[0], exact.intervals[0], rtol=1e-5)


def test_bad_calls_name_their_cause():
    fit = gdp.least_squares(line, [-9, -9], [9, 9], args=(Y,))
    for change, cause in [
        ({"args": (Y + 1,)}, "same function and args"),
        ({"level": 95}, "level"),
        ({"coordinates": ["slope"]}, "no coordinate named"),
        ({"coordinates": [2]}, "coordinate"),
        ({"fit": gdp.minimize(jnp.cos, 0, 4)}, "likelihood=True"),
    ]:
        with pytest.raises(ValueError, match=cause):
            gdp.profile(line, **{"fit": fit, "args": (Y,)} | change)
