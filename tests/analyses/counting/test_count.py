"""`count`, against known numbers."""

import jax.numpy as jnp
import numpy as np
import pytest

import gdp_jax as gdp
from experiments.problems.scalar import styblinski_tang
from gdp_jax._src.analyses.counting import counter, replicates
from gdp_jax._src.bayes.refinement import scales


@pytest.mark.usefixtures("optimised")
def test_count():
    number = gdp.count(styblinski_tang, [-5] * 3, [5] * 3)
    assert number.reliable and number.low <= 27 <= number.high
    assert number.estimate == pytest.approx(27, rel=0.15)
    assert np.mean(number.replicates) == pytest.approx(27, rel=0.15)
    # All but one of the points are now just inside a face, with half of their mass outside it.
    number = gdp.count(
        styblinski_tang, [-2.9036] * 3, [2.7469] * 3, options=gdp.Options(particles=512)
    )
    assert number.reliable and np.mean(number.replicates) == pytest.approx(27, rel=0.15)


def growing_waves(x, rate):
    return jnp.exp(rate * x) * jnp.sin(5 * x)


@pytest.mark.usefixtures("optimised")
@pytest.mark.slow
def test_count_waits_for_shallow_points_or_says_that_it_cannot(monkeypatch):
    def count(rate, particles=256):
        options = gdp.Options(particles=particles, moves=8)
        return gdp.count(growing_waves, 0, 10, args=(rate,), options=options)

    # The slope is zero where 5x = k pi - atan(5 / rate), for k from 1 to 16.
    monkeypatch.setattr(counter, "_MOST", 6)
    number = count(3.0, particles=2048)  # With 256, the mean itself has a deviation of 15%.
    assert number.reliable and np.mean(number.replicates) == pytest.approx(16, rel=0.15)
    number = count(6.0)
    assert not number.reliable and "not levelled off" in number.message
    monkeypatch.setattr(scales, "resolving_tolerance", lambda *_: (np.inf, True))
    number = count(4.0)
    assert not number.reliable and "well below" in number.message


@pytest.mark.parametrize("scatter", [0.05, 0.15, 0.4, 1.0])
def test_intervals_that_are_trusted_hold_the_mean_of_skewed_replicates(scatter):
    random, wrong = np.random.default_rng(0), 0
    for counts in random.lognormal(-(scatter**2) / 2, scatter, (100, 40)):
        counts = counts[: next((n for n in range(6, 40) if replicates.are_precise(counts[:n])), 40)]
        holds = abs(np.log(counts.mean())) <= replicates.reach(counts)
        wrong += not holds and not replicates.disagree(counts)
    assert wrong <= 8 and replicates.disagree(counts) == (scatter == 1)


@pytest.mark.parametrize(
    ("f", "cause"),
    [(lambda x: (x @ x - 1) ** 2, "not isolated"), (lambda x: x[0] ** 4 + x[1] ** 2, "degenerate")],
)
def test_count_says_what_it_cannot_count(f, cause):
    number = gdp.count(f, [-2, -2], [2, 2], options=gdp.Options(particles=64, moves=4))
    assert not number.reliable and cause in number.message
