"""A proof is held to what the search has seen."""

import shutil

import jax.numpy as jnp
import numpy as np
import pytest

import gdp_jax as gdp
import second_program
from gdp_jax._src.model.problem import Problem
from gdp_jax._src.proof.prover import audit, certificates, machines
from gdp_jax._src.proof.prover.statement import statement_of
from helpers import TESTS

BRIEF = gdp.Options(refinement=False)
SECOND = TESTS / "samples" / "166b69b"
TURNS = np.sort(np.roots([4, 0, -4, 0.25]))


def wells(x):
    return (x**2 - 1) ** 2 + x / 4


def misread(monkeypatch, factors):
    """Scale the bounds on f and on its slope."""
    true = machines.Machine.enclose

    def scaled(*given, **settings):
        found = true(*given, **settings)
        return found._replace(ends=found.ends * np.resize(factors, found.ends.shape[-1]))

    monkeypatch.setattr(machines.Machine, "enclose", scaled)


def clear_wrongly(monkeypatch, which):
    """Lose the boxes of one unknown for which `which(lower, upper)` holds."""
    true = machines.Machine.explore

    def lossy(*given, **settings):
        left, *counts = true(*given, **settings)
        return left[~which(left[:, 0], left[:, 1])], *counts

    monkeypatch.setattr(machines.Machine, "explore", lossy)


def assert_withdrawn(result, reason):
    assert "the proof is withdrawn" in result.message and reason in result.message
    assert not result.proved and not result.unique.any() and np.isinf(result.bound)
    assert result.unresolved.tolist() == [[[-2], [2]]] and "not proved" in str(result)


@pytest.mark.parametrize(("column", "part"), [(0, "for f,"), (1, "for the slope in x,")])
def test_bounds_that_miss_the_survey_are_withdrawn(monkeypatch, column, part):
    misread(monkeypatch, 1 + 1e-5 * np.eye(2)[column])
    result = gdp.find(wells, -2, 2, options=BRIEF)
    assert_withdrawn(result, part)
    assert result.complete and np.sort(result.x) == pytest.approx(TURNS)


def test_a_survey_that_reached_other_places_of_a_surface_is_no_contradiction(monkeypatch):
    """From some starts, rounding decides where the way to the surface ends."""
    true = audit.against_survey

    def elsewhere(problem, statement, tape, survey):
        return true(problem, statement, tape, survey._replace(value=np.roll(survey.value, 1)))

    def solve():
        return gdp.maximize(jnp.sum, [-2, -2], [2, 2], constraint=lambda x: x @ x - 2)

    monkeypatch.setattr(audit, "against_survey", elsewhere)
    assert (result := solve()).proved and result.fun == pytest.approx([2])
    misread(monkeypatch, 1 + 1e-5)
    assert "for f, which its bounds leave out" in solve().message


def test_a_proof_that_clears_a_confirmed_point_is_withdrawn(monkeypatch, tmp_path):
    clear_wrongly(monkeypatch, lambda lower, _: lower > 0.5)
    for _ in range(2):  # The second time it is resumed.
        result = gdp.find(wells, -2, 2, options=BRIEF, checkpoint=tmp_path / "c.npz")
        assert_withdrawn(result, "confirmed at [0.967")
        assert result.complete and np.sort(result.x) == pytest.approx(TURNS)


def test_the_audit_finds_what_a_wrong_bound_has_cleared_with_default_options(monkeypatch):
    clear_wrongly(monkeypatch, lambda lower, upper: (lower < TURNS[1]) & (upper > TURNS[1]))
    result = gdp.find(wells, -2, 2)
    assert_withdrawn(result, "confirmed at [0.06")
    assert "explore" in [stage.name for stage in result.stages]
    assert np.sort(result.x) == pytest.approx(TURNS)


@pytest.mark.parametrize(
    "wrong",
    [lambda new: new._replace(x=new.x + 0.01), lambda new: new._replace(index=1 - new.index)],
)
def test_a_certificate_that_jax_contradicts_is_withdrawn(monkeypatch, wrong):
    true = certificates.certify

    def falsified(*given):
        explained, new = true(*given)
        return explained, wrong(new)

    monkeypatch.setattr(certificates, "certify", falsified)
    result = gdp.find(wells, -2, 2, options=BRIEF)
    assert_withdrawn(result, "contradict its certificate")
    assert np.sort(result.x) == pytest.approx(TURNS) and result.index.sum() == 1


def test_a_bound_that_a_value_beats_is_withdrawn(monkeypatch):
    """No run confirms the kink, so only its value speaks against the proof."""
    clear_wrongly(monkeypatch, lambda _, upper: upper < 0)
    result = gdp.maximize(
        lambda x: -jnp.minimum(abs(x + 1), (x - 1) ** 2 + 0.5), -2, 2, options=BRIEF
    )
    assert_withdrawn(result, "beyond its bound")


def test_a_point_that_only_the_proof_finds_is_polished():
    result = second_program.cosines(None)
    assert result.proved and (result.hits == 0).any() and "Rounding" not in result.message
    assert result.grad_norm.max() < 1e-11 and result.error.max() < 1e-11


def test_no_certificate_is_given_before_newtons_method_has_arrived():
    """The box is a little too far from the point for the steps that one attempt may make."""
    problem = Problem.create(wells, -2, 2)
    candidates = TURNS[0] + np.array([[[3e-3], [3.1e-3]], [[1e-4], [2e-4]]])
    explained, proved = certificates.certify(problem, statement_of(problem), candidates)
    assert explained.tolist() == [False, True] and proved.x == pytest.approx(TURNS[0], abs=1e-15)


def test_the_false_proof_in_a_released_checkpoint_is_made_again(tmp_path):
    result = second_program.cubic(shutil.copy(SECOND / "cubic.npz", tmp_path))
    assert result.proved and result.x.tolist() == [[-1, 3]]


def test_the_rough_point_in_a_released_checkpoint_is_polished(tmp_path):
    result = second_program.cosines(shutil.copy(SECOND / "cosines.npz", tmp_path), proof=False)
    with np.load(SECOND / "cosines.npz") as saved:
        before = saved["ledger.catalogue.points.grad_norm"]
    assert len(result) == len(before) and result.grad_norm.max() < 1e-11 < 0.01 < before.max()
