"""`proved`, `is_global` and `complete` say no more than the evidence does."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import gdp_jax as gdp
from experiments.problems.scalar import himmelblau
from experiments.soundness import invariance, invariance_of_data
from helpers import mostly_slow

BRIEF = gdp.Options(refinement=False)


@pytest.mark.parametrize("seed", [*mostly_slow(range(10), 0, 1), 86, 136, 190, 928])
def test_a_disguised_problem_has_the_same_answer_or_claims_none(seed):
    assert not invariance.run(seed).fault


@pytest.mark.parametrize("seed", [*mostly_slow(range(6), 0, 2), 21, 27])
def test_disguised_data_have_the_same_answer_or_claim_none(seed):
    assert not invariance_of_data.run(seed).fault


def test_an_empty_list_is_complete_only_if_proved():
    unproved = gdp.Options(refinement=False, proof=False)
    empty, some = (
        gdp.roots(lambda x, a: x**2 + a, -2, 2, args=(a,), options=unproved) for a in (1.0, -1.0)
    )
    assert not empty.complete and "not proved that there is none" in empty.message
    assert some.complete and empty.n_values > 4 * some.n_values
    assert not gdp.roots(lambda x, a: x**2 + a, 0, 2, "stable", (-1.0,), options=unproved).complete
    assert gdp.roots(lambda x, a: x**2 + a, -2, 2, args=(1.0,)).proved


def test_a_feeder_is_solved_from_flat_starts():
    n, load = 12, (2 + 1j) / 36

    def mismatch(x):
        v = x[:n] + 1j * x[n:]
        current = -jnp.diff(v, prepend=1.0) / (0.01 + 0.03j)
        s = v * jnp.conj(current - jnp.append(current[1:], 0)) - load
        return jnp.concatenate([s.real, s.imag])

    # A sweep back from the far end leaves one equation in its voltage.
    v, current = np.geomspace(1e-4, 1.2, 40_001) + 0j, 0
    for _ in range(n):
        current = current + np.conj(load / v)
        v = v + (0.01 + 0.03j) * current
    result = gdp.roots(mismatch, [-1.2] * 24, [1.2] * 24, options=BRIEF)
    assert len(result) == np.count_nonzero(np.diff(np.sign(abs(v) - 1))) == 2


def test_poles_do_not_swell_the_count_into_a_doubt():
    def potential(p, m=0.01215):
        return p @ p / 2 + m / jnp.hypot(p[0] - m + 1, p[1]) + (1 - m) / jnp.hypot(p[0] - m, p[1])

    result = gdp.find(potential, [-10, -10], [11, 11], key=5, options=gdp.Options(proof=False))
    assert len(result) == 5 and result.complete


def test_a_crossing_on_a_line_of_roots_is_not_isolated():
    result = gdp.roots(
        lambda x: jnp.stack([x[1] ** 2, x[0] * x[1]]), [-1, -1], [1, 1], options=BRIEF
    )
    assert len(result) and not result.isolated.any() and np.abs(result.x[:, 1]).max() < 1e-8


def test_slow_modes_beside_fast_ones_keep_their_signs():
    rates = np.array([[-4e-19, 3e-15, -3], [3e-19, -5e-15, -3], [3e-19, 3e-15, -3]])
    result = gdp.roots(lambda x: rates @ x, [-1] * 3, [1] * 3)
    assert result.kind.tolist() == ["stable"]
    assert result.eigenvalues[0].real / [3, 8e-15, 7e-19] == pytest.approx([-1] * 3, rel=1e-3)


@pytest.mark.parametrize("search", [gdp.find, gdp.minimize])
def test_both_cones_of_graphene_are_unlisted(search):
    def band(k):
        g = 1 + jnp.exp(1j * k[0]) + jnp.exp(1j * k[1])
        return jnp.linalg.eigvalsh(jnp.array([[0, g], [jnp.conj(g), 0]]))[1]

    result = search(band, [0, 0], [2 * np.pi] * 2, symmetry=gdp.symmetry.Periodic(), options=BRIEF)
    assert_allclose(
        sorted(result.unlisted.tolist()), np.pi * np.array([[2, 4], [4, 2]]) / 3, atol=1e-5
    )
    assert "no bound for eigenvalues" in result.message


@pytest.mark.parametrize(
    "call",
    [gdp.minimize, gdp.pure.find, lambda f, x, _: gdp.follow(f, x)],
)
def test_a_fixed_index_out_of_range_is_an_error(call):
    with pytest.raises(IndexError, match="out of bounds"):
        call(himmelblau, [-5.0], [5.0])
    assert not jax.config.jax_check_static_indices


def test_a_proof_that_boundaries_wedge_gives_way_soon():
    def limits(x):
        first, second = ([2, -8, 8, 0, 2], [4, -32, 88, -96, 36])
        return [
            x[1] - sum(c * x[0] ** (4 - i) for i, c in enumerate(each)) for each in (first, second)
        ]

    result = gdp.minimize(lambda x: -x.sum(), [0, 0], [3, 4], inequality=limits)
    assert result.is_global and result.fun[0] == pytest.approx(-5.508013)
    assert result.n_values < 500_000


def test_input_past_a_limit_is_refused_by_name():
    with pytest.raises(ValueError, match="100,000 equations and inequalities, past the limit"):
        gdp.minimize(jnp.sum, [0], [1], inequality=lambda x: x - np.arange(100_000.0))
    with pytest.raises(ValueError, match="300 unknowns, past the limit of 100"):
        gdp.branches(lambda x, p: p - x - x**3, [-2] * 300, [2] * 300, (0, 1))
    with pytest.raises(ValueError, match="takes no max_evaluations"):
        gdp.infer([0, 1, 2], [0, 1, 0], options=gdp.Options(max_evaluations=100))
    with pytest.raises(ValueError, match="takes no proof"):
        gdp.count(jnp.sin, 0, 7, options=gdp.Options(proof=True))


def test_many_inequalities_hold_an_optimum_by_the_nearest():
    angles = np.linspace(0, 2 * np.pi, 60, endpoint=False) + np.pi / 60
    normals = np.column_stack([np.cos(angles), np.sin(angles)])
    result = gdp.minimize(
        lambda x: x[0],
        [-2, -2],
        [2, 2],
        inequality=lambda x: normals @ x - 1,
        options=gdp.Options(proof=False),
    )
    assert_allclose(result.x, [[-1 / np.cos(np.pi / 60), 0]], atol=1e-12)
