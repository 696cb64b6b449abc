"""Which points each goal wants, watches and jumps from."""

import numpy as np
import pytest

from gdp_jax._src.points.catalogue.goals import ClusterGoal, Goal, Optima
from gdp_jax._src.points.verification.points import Points

ROWS, ONES = np.zeros((5, 4)), np.ones(5, int)
POINTS = Points(
    ROWS,
    np.array([3.0, 1, 1, 4, 5]),
    ONES,
    ROWS,
    np.array([0, 1, 3, 4, 0]),
    np.eye(5, dtype=int)[4],
    ROWS,
    ROWS,
    ONES > 0,
    ONES,
    ONES,
)
"""A minimum, two saddles, a maximum, and a degenerate point with one flat direction."""


@pytest.mark.parametrize(
    ("kind", "rows", "is_in_doubt"),
    [
        ("all", [0, 1, 2, 3, 4], False),
        ("saddle", [1, 2], True),
        (3, [2], False),
        ("degenerate", [4], False),
    ],
)
def test_a_kind_wants_its_own_points_and_doubts_those_that_might_be(kind, rows, is_in_doubt):
    goal = Goal(kind, 4)
    assert np.flatnonzero(goal.wants(POINTS)).tolist() == rows
    assert goal.may_want(POINTS).tolist() == [False] * 4 + [is_in_doubt]


def test_a_cluster_keeps_only_neighbouring_indices_and_waits_only_for_its_own():
    goal = ClusterGoal(1, 4)
    assert np.flatnonzero(goal.keeps(POINTS)).tolist() == [0, 1, 4]
    assert np.flatnonzero(goal.watches(POINTS)).tolist() == [1] and Goal(1, 4).watches(POINTS).all()


def test_optima_of_one_value_are_favoured_alike():
    (weights,) = Optima(0, 4).favourites(POINTS, False)
    assert weights[1] == weights[2] > weights[0] > weights[3] > weights[4]


def test_runs_for_high_indices_go_down_on_minus_f():
    starts = Goal("maximum", 4).aim(np.random.default_rng(0), ROWS, 0.1)
    assert (starts.index == 0).all() and (starts.sign == -1).all()
