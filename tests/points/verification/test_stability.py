import mpmath
import numpy as np
import pytest

from gdp_jax._src.points.verification.stability import spectra

EPS = np.finfo(float).eps


@pytest.mark.parametrize("seed", range(20))
def test_stiff_systems_have_the_index_that_long_arithmetic_gives(seed):
    random = np.random.default_rng(seed)
    jacobian = random.normal(size=(4, 4)) * 10 ** random.uniform(-12, 12, (4, 1))
    with mpmath.workdps(80):
        truth = sum(
            mpmath.re(value) > 0 for value in mpmath.eig(mpmath.matrix(jacobian.tolist()))[0]
        )
    assert spectra(jacobian[None], EPS).unstable == [truth]


def test_kinds():
    jacobians = [
        [[-1, 1], [0, -1]],
        [[1e-9, -1], [1, 1e-9]],
        [[0.3, -1], [1.09, -0.3]],
        [[0, 1], [1, 0]],
    ]
    assert spectra(np.array(jacobians, float), EPS).kinds().tolist() == [
        "stable",
        "unstable",
        "centre",
        "saddle",
    ]
