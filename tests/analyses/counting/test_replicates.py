"""The interval for a count, on replicates whose mean is known."""

import numpy as np

from gdp_jax._src.analyses.counting import replicates


def lognormal(deviation, sets):
    """Sets of eight unbiased estimates of 1."""
    return np.random.default_rng(0).lognormal(-(deviation**2) / 2, deviation, (sets, 8))


def test_the_interval_holds_the_mean_95_times_in_100():
    held = [abs(np.log(c.mean())) <= replicates.reach(c) for c in lognormal(0.25, 400)]
    assert 0.93 <= np.mean(held) <= 0.99


def test_skewed_estimates_are_said_to_disagree():
    assert np.mean([replicates.disagree(c) for c in lognormal(1.5, 100)]) > 0.95
    assert not any(replicates.disagree(c) for c in lognormal(0.1, 100))


def test_one_replicate_or_none_but_zeros_give_no_interval():
    assert replicates.reach(np.ones(1)) == replicates.reach(np.zeros(8)) == np.inf
