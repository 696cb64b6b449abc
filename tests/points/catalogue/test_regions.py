"""Credible boxes hold the share of a known law that they claim."""

import numpy as np
import pytest

from gdp_jax._src.points.catalogue.regions import credible_boxes, nearest_samples

CENTRE, DEVIATIONS = np.array([[0.3, 0.6]]), np.array([[1e-2, 1e-4]])


@pytest.mark.parametrize("given", [0, 5_000])
@pytest.mark.parametrize("level", [0.5, 0.9])
def test_a_box_holds_its_level_of_fresh_draws(given, level):
    draws = np.random.default_rng(0).normal(CENTRE, DEVIATIONS, (given + 20_000, 2))
    low, high = credible_boxes(CENTRE, DEVIATIONS, [draws[:given]], level)
    is_inside = ((draws[given:] > low) & (draws[given:] < high)).all(axis=1)
    assert is_inside.mean() == pytest.approx(level, abs=0.02)


def test_each_sample_goes_to_its_nearest_point():
    samples = np.array([[0.85], [0.1], [0.95], [0.25]])
    groups = nearest_samples(np.array([[0.1], [0.5], [0.9]]), samples)
    assert [sorted(group.ravel()) for group in groups] == [[0.1, 0.25], [], [0.85, 0.95]]
