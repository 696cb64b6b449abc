"""Evidence, weights and draws, against densities whose integrals are known."""

import dataclasses
import json

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import special, stats

import gdp_jax as gdp
from experiments.benchmarks import posteriors
from gdp_jax._src.front import cli
from helpers import QUICK, TESTS, assert_same

pytestmark = pytest.mark.usefixtures("optimised")
SQUARE = ([-10, -10], [10, 10])


def two_hills(x, centres, widths, masses):
    return jax.nn.logsumexp(jnp.log(masses) + norm.logpdf(x, centres, widths).sum(axis=1))


def hills(centres=((-4, 0), (5, 2)), widths=((0.05, 0.1), (1, 0.5)), masses=(1, 3)):
    return tuple(np.array(each, float) for each in (centres, widths, masses))


def solve(f, lower, upper, args=(), **keywords):
    return gdp.sample(f, gdp.maximize(f, lower, upper, args, options=QUICK, **keywords), args)


def assert_evidence(found, truth):
    assert found.reliable and abs(found.log_evidence - truth) < 3 * found.log_evidence_error < 0.05


@pytest.fixture(scope="module")
def found():
    return solve(two_hills, *SQUARE, hills())


def test_the_tallest_mode_is_not_the_heaviest(found):
    assert_evidence(found, np.log(4))
    assert (np.abs(found.weights - [0.25, 0.75]) < 4 * found.weight_errors).all()
    assert found.weight_errors.max() < 0.005 and found.draws.shape == (4000, 2)
    centres, widths, _ = hills()
    np.testing.assert_allclose(found.covariance, np.eye(2) * widths[:, None] ** 2, atol=1e-9)
    for scores in ((found.draws - centres[found.mode]) / widths[found.mode]).T:
        assert stats.kstest(scores, "norm").pvalue > 1e-3
    assert abs(np.corrcoef(found.mode[1:], found.mode[:-1])[0, 1]) < 0.06


def test_the_key_fixes_the_result(found):
    again, other = (gdp.sample(two_hills, found.modes, hills(), key, 50) for key in (0, 1))
    assert again.log_evidence == found.log_evidence != other.log_evidence and len(other.mode) == 50


def test_a_mode_on_a_face_or_in_a_corner_has_only_its_part():
    cut = solve(two_hills, *SQUARE, hills(centres=((-10, -10), (11, 0))))
    masses = np.array([1 / 4, 3 * stats.norm.cdf(-1)])
    assert_evidence(cut, np.log(masses.sum()))
    assert cut.weights == pytest.approx(masses / masses.sum(), abs=0.015)
    assert np.abs(cut.draws).max() <= 10


def test_mass_away_from_the_given_modes_is_named():
    partial = solve(two_hills, *SQUARE, hills(), within=1)
    assert not partial.reliable and "away from every given mode" in partial.message
    assert "[5., 2.]" in partial.message and partial.weights == pytest.approx([0.25], abs=0.015)
    assert np.mean(partial.mode == -1) == pytest.approx(0.75, abs=0.02)


def banana(x):
    return norm.logpdf(x[0]) + norm.logpdf(x[1], x[0] ** 2, 0.1)


SHAPES = {
    "bent": (banana, [-6, -2], [6, 40], 0),
    "heavy": (lambda x: -jnp.log1p(x**2).sum(), [-1e4] * 2, [1e4] * 2, 2 * np.log(2 * np.arctan(1e4))),
    "flat on top": (lambda x: -(x**4).sum(), *SQUARE, 2 * np.log(2 * special.gamma(1.25))),
    "undefined in places": (lambda x: jnp.log(x.prod() * jnp.sqrt(1 - x.sum())), [0, 0], [1, 1], special.gammaln(1.5) - special.gammaln(5.5)),
}  # fmt: skip


@pytest.mark.parametrize("name", SHAPES)
def test_modes_that_are_not_normal(name):
    assert_evidence(solve(*SHAPES[name][:3]), SHAPES[name][3])


def exchanged(x, *args):
    return jnp.logaddexp(two_hills(x, *args), two_hills(x[::-1], *args))


@pytest.mark.parametrize("symmetry", [gdp.symmetry.Permutation(), gdp.symmetry.Finite(jnp.flip)])
def test_copies_count_and_a_mode_on_the_mirror_has_none(symmetry):
    args = hills(centres=((-4, 0), (3, 3)), widths=((0.2, 0.3), (0.8, 0.8)))
    both = solve(exchanged, *SQUARE, args, symmetry=symmetry)
    assert_evidence(both, np.log(8))
    assert both.modes.multiplicity.tolist() == [2, 1]
    assert both.weights == pytest.approx([0.25, 0.75], abs=0.015)
    assert np.mean(both.draws[:, 0] < both.draws[:, 1]) == pytest.approx(0.5, abs=0.04)
    np.testing.assert_allclose(
        both.aligned_draws[both.mode == 0].mean(0), both.modes.x[0], atol=0.05
    )


def test_a_period_has_no_faces_and_a_fixed_coordinate_no_volume():
    def angle(p):
        return p["strength"] * jnp.cos(p["angle"] - 0.1)

    box = {"angle": 0, "strength": 2}, {"angle": 2 * np.pi, "strength": 2}
    ring = solve(angle, *box, symmetry=gdp.symmetry.Periodic("angle"))
    assert_evidence(ring, np.log(2 * np.pi * special.i0(2)))
    angles = ring.draws["angle"]
    assert angles.min() >= 0 and angles.max() <= 2 * np.pi and (ring.draws["strength"] == 2).all()
    assert np.cos(angles - 0.1).mean() == pytest.approx(special.i1(2) / special.i0(2), abs=0.03)
    np.testing.assert_allclose(ring.covariance, [[[0.5, 0], [0, 0]]])
    assert ring.plot().get_xlabel() == "angle"
    plt.close("all")


def test_a_ridge_of_maxima_is_not_reliable():
    ridge = posteriors.shells(2).solve(options=QUICK)
    assert not ridge.reliable and "ridge" in ridge.message


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Egg box", *posteriors.GALAXIES])
def test_published_evidences(name):
    target = posteriors.PUBLISHED[name]()
    published = target.solve(options=QUICK)
    assert published.reliable and abs(published.log_evidence - target.log_evidence) < 0.05


def test_files_exports_and_the_command(found, tmp_path, capsys):
    found.save(path := tmp_path / "posterior.npz")
    again = gdp.load(path)
    assert_same(found.modes, again.modes)
    for field in dataclasses.fields(found)[1:]:
        np.testing.assert_array_equal(getattr(again, field.name), getattr(found, field.name))
    np.testing.assert_array_equal(again.to_arviz().posterior["x[1]"][0], found.draws[:, 1])
    assert [text.get_text()[:9] for text in again.plot().get_legend().texts] == [
        "mode 1: 7",
        "mode 0: 2",
    ]
    plt.close("all")
    assert cli.main(["show", str(path), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["weights"] == found.weights.tolist()
    kept = gdp.load(TESTS / "samples" / "posterior-v3.npz")
    assert_evidence(kept, np.log(4))
    assert "; reliable" in repr(kept) and "<table" in kept._repr_html_()


def test_bad_input_names_the_cause(found):
    def refuses(cause, modes=found.modes, args=None, **keywords):
        with pytest.raises((TypeError, ValueError), match=cause):
            gdp.sample(two_hills, modes, args or hills(), **keywords)

    refuses("modes must be a", found.modes.x)
    refuses("at least one maximum", found.modes.select("saddle"))
    refuses("draws", draws=0)
    refuses("the args that maximize had", args=hills(centres=((0, 0), (5, 2))))
    for cause, changes in {
        "symmetry is wrong": {"symmetry": (gdp.symmetry.Permutation(),)},
        "same bounds": {"symmetry": (gdp.symmetry.Permutation(),), "upper": np.array([10, 11.0])},
        "keep volumes": {"symmetry": (gdp.symmetry.Finite(lambda x: 1 / x),)},
        "constraint": {"multipliers": np.ones((2, 1))},
    }.items():
        refuses(cause, dataclasses.replace(found.modes, **changes))
