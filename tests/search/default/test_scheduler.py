"""The order of the rounds, on states made by hand; and what a result of the proof alone holds."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest

import gdp_jax as gdp
from experiments.problems.scalar import SMALL, himmelblau
from gdp_jax import plots
from gdp_jax._src.bayes.refinement.population import Population
from gdp_jax._src.points.solvers.stepping import HostLoop
from gdp_jax._src.proof.prover.attempt import Status
from gdp_jax._src.search.default.scheduler import Outlook, Step, decide
from gdp_jax._src.search.driver.endings import Ending
from helpers import REFINED

BOX = [-5, -5], [5, 5]
CLOSED = {"proof": Status.FINISHED, "is_closed": True}
SEARCHED = {"has_explored": True, "has_refined": True}
CASES = {
    "a new search": ({}, Step.PROVE),
    "no proof": ({"proof": None}, Step.EXPLORE),
    "closed": (CLOSED, Ending.SATURATED),
    "closed as the budget ends": (CLOSED | {"end_of_budget": Ending.SECONDS}, Ending.SATURATED),
    "closed, chains wanted": (CLOSED | {"must_refine": True}, Step.EXPLORE),
    "closed, chains next": (CLOSED | {"must_refine": True, "has_explored": True}, Step.REFINE),
    "closed, chains made": (CLOSED | SEARCHED | {"must_refine": True}, Ending.SATURATED),
    "closed but for a box that no run has seen": (CLOSED | {"has_stuck_boxes": True}, Step.EXPLORE),
    "stuck": ({"has_stuck_boxes": True}, Step.EXPLORE),
    "stuck, and explored": ({"has_stuck_boxes": True, "has_explored": True}, Step.PROVE),
    "too costly": ({"proof": Status.TOO_COSTLY}, Step.EXPLORE),
    "too costly, and explored": ({"proof": Status.TOO_COSTLY, "has_explored": True}, Step.REFINE),
    "withdrawn": ({"proof": Status.WITHDRAWN}, Step.EXPLORE),
    "waiting": (SEARCHED | {"proof": Status.WAITING}, Step.EXPLORE),
    "done waiting": (
        SEARCHED | {"proof": Status.WAITING, "end_of_runs": Ending.SATURATED},
        Step.PROVE,
    ),
    "saturated": (
        SEARCHED | {"proof": Status.NO_RULE, "end_of_runs": Ending.SATURATED},
        Ending.SATURATED,
    ),
    "full": ({"end_of_runs": Ending.FULL}, Ending.FULL),
    "a proof out of budget": (
        SEARCHED | {"end_of_runs": Ending.SATURATED, "end_of_budget": Ending.EVALUATIONS},
        Ending.EVALUATIONS,
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_the_next_round(name):
    facts, expected = CASES[name]
    assert decide(Outlook(**facts)) == expected


def test_nothing_runs_without_a_budget_and_no_ended_proof_gets_a_round():
    flags, ends = [(False, True)] * 5, (None, Ending.SATURATED, Ending.FULL, Ending.EFFORT)
    for facts in itertools.product((None, *Status), *flags, ends, (None, Ending.SECONDS)):
        step = decide(seen := Outlook(*facts))
        assert isinstance(step, Ending) or not seen.end_of_budget, seen
        assert step != Step.PROVE or seen.proof in (Status.GOING, Status.WAITING), seen
        assert step != Step.REFINE or seen.has_explored and not seen.has_refined, seen


@pytest.mark.parametrize("method", [gdp.find, gdp.minimize, gdp.maximize, gdp.roots])
def test_a_proof_that_closes_needs_no_solver(method, monkeypatch):
    def f(x):
        terms = jnp.sin(x + np.arange(7)) + x**3 / 50
        return terms if method is gdp.roots else terms.sum()

    monkeypatch.delattr(HostLoop, "__init__")
    result = method(f, -2 * np.ones(7), np.ones(7))
    assert result.proved and [stage.name for stage in result.stages] == ["prove"]
    assert not result.hits.any() and not result.chains.size


def test_regions_come_from_the_errors_and_chains_can_be_asked_for():
    result = gdp.find(himmelblau, *BOX)
    assert SMALL["Himmelblau"]().faults(result) == {}
    regions = result.credible_regions()
    assert (regions.low <= result.x).all() and (regions.high - regions.low < 1e-12).all()
    for needs_chains in gdp.Result.to_arviz, plots.traces:
        with pytest.raises(ValueError, match=r"Options\(refinement=True\)"):
            needs_chains(result)
    for options in REFINED, gdp.Options(particles=128), gdp.Options(moves=2):
        refined = gdp.find(himmelblau, *BOX, options=options)
        assert refined.proved and refined.chains.size and refined.hits.all()


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_point_on_a_rounded_bound_is_proved(dtype):
    result = gdp.roots(jnp.sin, -np.pi, 3 * np.pi, options=gdp.Options(dtype=dtype))
    assert result.proved and result.x / np.pi == pytest.approx([-1, 0, 1, 2, 3], abs=1e-6)


def test_particles_start_in_the_boxes_that_the_proof_has_left(monkeypatch):
    """It clears all but a line of roots."""
    starts, move = [], Population._move
    monkeypatch.setattr(Population, "_move", lambda *given: starts.append(given[2]) or move(*given))
    gdp.roots(lambda x: jnp.stack([x[1] - 0.3, x[0] * (x[1] - 0.3)]), [-1, -1], [1, 1])
    assert np.abs(starts[0][:, 1] - 0.3).max() < 1e-3 and np.ptp(starts[0][:, 0]) > 0
