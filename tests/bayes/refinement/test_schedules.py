"""The paper's schedules and priors."""

import numpy as np
from scipy import stats

from gdp_jax import refinement


def test_schedules_and_stopping_rules():
    of = refinement.Schedule.of_paper
    np.testing.assert_allclose(
        [of(2)(3), of(5)(1), of(10)(1), of(100)(1)],
        [1 / 144, 1.5 / np.log(11), 7 / np.log(10), 850 / np.log(10)],
    )
    assert "three" in refinement.stopping_rule([4, 0, 0, 0], [4, 3, 2, 1])
    assert "1%" in refinement.stopping_rule([1] * 11, [1.0] + [0.995] * 10)
    assert "limit" in refinement.stopping_rule([1] * 100, 0.9 ** np.arange(100))
    assert refinement.stopping_rule([1] * 11, 0.9 ** np.arange(11)) is None


def test_priors_in_three_dimensions():
    rotation = stats.ortho_group.rvs(3, random_state=0)
    spectra = {
        "minimum": [1, 2, 3],
        "maximum": [-1, -2, -3],
        "saddle": [-1, -2, 3],
        "degenerate": [0.01, 1, 2],
    }
    table = [
        [bool(refinement.has_kind(rotation * s @ rotation.T, kind)) for kind in spectra]
        for s in spectra.values()
    ]
    assert table == [[1, 0, 0, 0], [0, 1, 0, 0], [0, 0, 1, 0], [1, 0, 0, 1]]
