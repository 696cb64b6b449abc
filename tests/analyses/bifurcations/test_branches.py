"""`branches` against published values and closed forms."""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import gdp_jax as gdp
from experiments.benchmarks.systems import isola_trial
from experiments.problems.families import KNOWN
from helpers import QUICK, TESTS, mostly_slow


@pytest.mark.parametrize("name", ["Morris-Lecar", "Lorenz", *mostly_slow(["Catalytic oscillator"])])
def test_published_bifurcations(name):
    known = KNOWN[name]
    diagram = gdp.branches(*known[:4])
    assert (
        diagram.complete
        and diagram.proved == (name != "Lorenz")
        and len(diagram.curves) == known.curves
    )
    for found, truth in zip(
        (diagram.folds, diagram.hopfs, diagram.crossings), known[5:], strict=True
    ):
        np.testing.assert_allclose(found.parameter, truth, 0, 1e-6)
    for curve in diagram.curves:
        assert np.abs(known.f(curve.x.T, curve.parameter)).max() < 1e-9
    if name == "Lorenz":
        rest, rolls = diagram.curves
        assert (rest.index == (rest.parameter > 1 + 1e-9)).all()
        assert (rolls.index == 2 * (rolls.parameter > 470 / 19 + 1e-6)).all()


@pytest.mark.parametrize("seed", mostly_slow([1, 2, 3, 5, 9], 3, 9))
def test_a_small_isola_is_found(seed):
    assert all(isola_trial(seed))


def epidemic(x, contact):
    infections = contact * x["well"] * x["ill"]
    return {"well": 0.1 * (1 - x["well"]) - infections, "ill": infections - 0.6 * x["ill"]}


def epidemic_diagram():
    return gdp.branches(epidemic, {"well": 0, "ill": 0}, {"well": 1, "ill": 1}, (0, 2))


def test_a_branch_that_lies_in_a_face_with_its_file_and_picture(tmp_path):
    epidemic_diagram().save(tmp_path / "diagram.npz")
    for path in tmp_path / "diagram.npz", TESTS / "samples" / "diagram-v4.npz":
        diagram = gdp.load(path)
        (healthy, endemic), (threshold,) = diagram.curves, diagram.crossings
        assert diagram.complete and threshold.parameter == pytest.approx(0.6, abs=1e-10)
        assert (
            healthy.parameter[[0, -1]].tolist() == pytest.approx([0, 2])
            and healthy.x["ill"].max() < 1e-12
        )
        np.testing.assert_allclose(endemic.x["well"], 0.6 / endemic.parameter)
    ax = diagram.plot(coordinate="ill")
    assert [line.get_linestyle() for line in ax.lines[:3]] == ["-", "--", "-"]
    plt.close("all")


def ring(x, p, split):
    return x * (x**2 + p**2 - 0.25) + split


@pytest.mark.parametrize(("split", "folds", "crossings"), [(0.0, 0, 2), (1e-9, 2, 0)])
def test_crossings_are_told_from_near_misses(split, folds, crossings):
    diagram = gdp.branches(ring, -1, 1, (-1, 1), (split,))
    assert (len(diagram.curves), len(diagram.folds), len(diagram.crossings)) == (
        2,
        folds,
        crossings,
    )
    assert diagram.complete and diagram.proved == bool(split)


def test_two_hopf_points_within_one_step():
    def f(x, p):
        growth = 1e-8 - (p - 0.313) ** 2
        return [growth * x[0] - x[1], x[0] + growth * x[1]]

    diagram = gdp.branches(f, [-1, -1], [1, 1], (0, 1))
    np.testing.assert_allclose(diagram.hopfs.parameter, [0.3129, 0.3131], 0, 1e-6)
    assert diagram.curves[0].index.max() == 2


def test_an_isola_with_corners_is_followed_but_is_not_complete():
    diagram = gdp.branches(lambda x, p: 0.3 - jnp.abs(x) - jnp.abs(p), -1, 1, (-1, 1))
    np.testing.assert_allclose(diagram.folds.parameter, [-0.3, 0.3], atol=1e-6)
    assert len(diagram.curves) == 1 and not diagram.complete and "not be smooth" in diagram.message


def test_the_grounds_are_stated():
    searched = gdp.branches(ring, -1, 1, (-1, 1), (0.01,), options=QUICK)
    assert searched.complete and not searched.proved and "Searched, not proved" in searched.message
    assert not gdp.branches(
        ring, -1, 1, (-1, 1), (0.01,), options=gdp.Options(max_evaluations=200)
    ).complete


@pytest.mark.parametrize(
    ("f", "interval", "words"),
    [
        (ring, (1, 0), "low below high"),
        (ring, 1.0, "range"),
        (lambda x, *_: [x, x], (0, 1), "not square"),
    ],
)
def test_bad_input_is_named(f, interval, words):
    with pytest.raises((TypeError, ValueError), match=words):
        gdp.branches(f, -1, 1, interval, (0.0,))


def test_a_face_on_which_samples_are_undefined_is_not_taken_for_empty():
    diagram = gdp.branches(lambda x, p: jnp.arcsin((x - 0.3) / (1e-6 + p * (1 - p))), 0, 1, (0, 1))
    (curve,) = diagram.curves
    assert curve.x == pytest.approx(0.3) and curve.parameter[[0, -1]] == pytest.approx([0, 1])


@pytest.mark.parametrize(("slope", "count"), [(1e-13, 0), (0.0, 1), (-1e-13, 1)])
def test_a_branch_just_outside_the_box_is_not_in_it(slope, count):
    diagram = gdp.branches(lambda x, p, a: x + a * p, 0, 1, (1, 2), (slope,))
    assert diagram.proved and len(diagram.curves) == count


def test_two_hopf_points_between_overdamped_steps_are_found():
    def rates(x, p):
        return jnp.stack([x[1], -x[0] - (p - 10) * (p - 12) * x[1]])

    diagram = gdp.branches(rates, [-1, -1], [1, 1], (0, 300))
    assert diagram.hopfs.parameter == pytest.approx([10, 12])
    assert "Hopf points that lie close together may be missing" in diagram.message


def test_a_titration_is_one_branch_down_to_its_traces():
    diagram = gdp.branches(lambda h, b: 0.02 - b + 1e-14 / h - h, 0, 1, (0, 0.12))
    (curve,) = diagram.curves
    acid = 0.02 - curve.parameter
    big = (np.abs(acid) + np.hypot(acid, 2e-7)) / 2
    np.testing.assert_allclose(curve.x, np.where(acid > 0, big, 1e-14 / big), rtol=1e-6)
    assert diagram.complete and not len(diagram.crossings) and curve.x.min() < 1.1e-13


@pytest.mark.slow
def test_a_branch_along_the_edge_of_a_domain_is_a_doubt():
    def rate(x, p):
        return jnp.log(1 + 1e3 * p**2 * (10 - p) ** 2 - x) + x / 2 - 0.1

    diagram = gdp.branches(rate, 0, 1e6, (0, 10))
    assert diagram.curves and not diagram.complete


def test_a_spent_budget_ends_a_diagram():
    diagram = gdp.branches(
        lambda x, p: p + x - x**3 / 3, -3, 3, (-1, 1), options=gdp.Options(max_seconds=1e-3)
    )
    assert not diagram.complete and "time budget" in diagram.message
