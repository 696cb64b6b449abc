"""Where Hessians are costly, each place gets them once."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, special

import gdp_jax as gdp
from gdp_jax._src.model.problem import Box, Problem
from gdp_jax._src.points.catalogue.catalogue import Catalogue, absorb
from gdp_jax._src.points.catalogue.goals import Optima
from gdp_jax._src.points.catalogue.sifting import polish_sparingly
from gdp_jax._src.points.solvers.runs import Ends, Starts
from gdp_jax._src.points.survey.survey import run_survey
from gdp_jax._src.points.verification.points import Points
from gdp_jax._src.search.default import descending, scheduler

D = 30
LOW, HIGH = np.sort(np.roots([4, 0, -4, 0.25]))[::2]


def wells(x):
    return (x[0] ** 2 - 1) ** 2 + x[0] / 4 + x[1:] @ x[1:]


def sifted(known, **more):
    problem, x = Problem.create(wells, [-2] * D, [2] * D), np.zeros((20, D))
    x[:, 0] = np.tile([1, -1], 10) * np.linspace(0.6, 1.4, 20)
    return problem, *polish_sparingly(problem, Optima(0, D), Starts.at(x, 0), known, **more)


NONE = Points.empty(Box.from_bounds([-2] * D, [2] * D, float))


def test_descents_to_one_place_share_a_polish():
    problem, ends, places = sifted(NONE)
    assert ends.x[np.argsort(places), 0] == pytest.approx([HIGH, LOW] * 10, abs=1e-14)
    assert 2 <= problem.meter.local[2] < 12


def test_only_the_lowest_new_places_are_polished_besides_the_users():
    assert sifted(NONE, most=1)[1].x[:, 0] == pytest.approx([LOW] * 10)
    assert len(sifted(NONE, most=1, given=1)[2]) == 20


def test_descents_to_a_known_point_take_no_hessian():
    x = np.outer([LOW, HIGH], np.eye(D)[0])
    problem, ends, _ = sifted(NONE._replace(x=x, value=np.array([1.0, 2]), radius=0 * x))
    assert problem.meter.local[2] == 0 and ends.value.tolist() == [2, 1] * 10


def test_a_descent_stays_in_a_shallow_basin(monkeypatch):
    def f(x):
        return x[0] - 0.08 * jnp.exp(-(((x[0] - 0.5) / 0.03) ** 2))

    monkeypatch.setattr(Problem, "has_cheap_hessians", False)
    problem, starts = (
        Problem.create(f, [0], [1], walls_hold=True),
        Starts.at(np.array([[0.52], [0.53]]), 0),
    )
    ends, _ = polish_sparingly(problem, Optima(0, 1), starts, Points.empty(problem.box))
    truth = optimize.minimize_scalar(lambda t: float(f([t])), bounds=(0.48, 0.52)).x
    assert ends.x[:, 0] == pytest.approx([truth] * 2, abs=1e-4)


@pytest.mark.parametrize("is_sparing", [False, True])
def test_a_sparing_round_leaves_a_poor_plateau_in_doubt(is_sparing):
    def f(x):
        return wells(x[:1]) + x[1] ** 2 * jnp.minimum(x[0], 0) ** 4

    problem, yes = Problem.create(f, [-2, -2], [2, 2]), np.ones(2, bool)
    x = np.array([[LOW, 0], [HIGH, 0.5]])
    ends = Ends(x, np.array([f(place) for place in x]), yes, ~yes, ~yes)
    survey, empty = run_survey(problem, x[:0]), Catalogue.empty(problem.box)
    found = absorb(problem, survey, Optima(0, 2), empty, ends, is_sparing=is_sparing)
    assert np.sort(found.points.x[:, 0]) == pytest.approx([LOW, HIGH][: 2 - is_sparing])
    assert found.unconfirmed.x[:, 0] == pytest.approx([HIGH] * is_sparing)


def test_later_descents_redraw_a_frequency_more_often_than_the_rest(monkeypatch):
    later, changed = descending._later_starts, []

    def watched(task, survey, state, count):
        fresh, redrawn = later(task, survey, state, count)
        differs = redrawn[:, None] != state.catalogue.unconfirmed.x
        changed.extend(differs[np.arange(len(redrawn)), differs.sum(axis=2).argmin(axis=1)])
        if len(changed) > 100:
            raise TimeoutError
        return fresh, redrawn

    monkeypatch.setattr(descending, "_later_starts", watched)
    monkeypatch.setattr(scheduler, "_owes_descents", lambda *_: True)
    with pytest.raises(TimeoutError):
        gdp.minimize(lambda x: x @ x + jnp.cos(300 * x[2]), [-1] * 6, [2] * 6)
    shares = np.mean(changed, axis=0)
    assert shares[2] > 2 * np.delete(shares, 2).max() > 0


def test_a_regression_on_many_rows_ends_once_its_runs_agree():
    random = np.random.default_rng(0)
    rows, y = random.normal(size=(4_000, D)), random.random(4_000) < 0.5
    result = gdp.minimize(
        lambda b: jnp.sum(jnp.logaddexp(0, rows @ b) - y * (rows @ b)),
        [-5] * D,
        [5] * D,
        options=gdp.Options(proof=False),
    )
    truth = optimize.root(lambda b: (special.expit(rows @ b) - y) @ rows, np.zeros(D), tol=1e-13).x
    assert result.complete and result.x[0] == pytest.approx(truth) and result.chains.size
    assert result.n_hessians < 40 and [s.name for s in result.stages][-1] == "polish"
