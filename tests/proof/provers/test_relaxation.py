"""The safe bound of a linear program, and the bounds on multipliers."""

import numpy as np
from scipy import optimize

from gdp_jax._src.proof.provers import multipliers, relaxation
from gdp_jax._src.proof.provers.multipliers import Ball


def test_the_bound_is_the_optimum_that_highs_finds():
    random, count = np.random.default_rng(0), 200
    rows = random.normal(size=(count, 5, 6)) * (random.random((count, 5, 6)) < 0.7) / 6
    ends = np.sort(random.uniform(-1, 1, (count, 2, 6)), axis=1)
    limits = np.stack([np.full((count, 5), -3.0), random.normal(0.05, 0.15, (count, 5))], axis=1)
    limits[::2, 0, 0] = limits[::2, 1, 0]
    programs = relaxation.Programs(random.normal(size=(count, 6)), ends, rows, limits)
    with np.errstate(all="ignore"):
        weights, is_ray = relaxation.multipliers(programs)
    least = relaxation.safe_bound(programs._replace(cost=programs.cost * ~is_ray[:, None]), weights)
    for i, (cost, own, matrix, (low, high)) in enumerate(zip(*programs, strict=True)):
        truth = optimize.linprog(
            cost, np.vstack([matrix, -matrix]), np.append(high, -low), bounds=own.T
        )
        assert is_ray[i] != truth.success
        assert least[i] > 0 if is_ray[i] else truth.fun - 1e-9 < least[i] <= truth.fun + 1e-14
    assert 20 < is_ray.sum() < count - 20


def test_true_multipliers_are_within_their_bounds():
    random, count = np.random.default_rng(0), 2000
    normals, active = random.normal(size=(count, 4, 3)), random.random((count, 4)) < 0.45
    normals *= 10 ** random.uniform(-6, 6, (count, 4, 1))
    weights = active * random.normal(size=(count, 4)) / np.abs(normals).max(axis=2)

    def blurred(truth):
        radius = np.abs(truth) * 10 ** random.uniform(-8, -0.5, truth.shape)
        return Ball(truth + radius * random.choice([-0.999, 0.999], truth.shape), radius)

    gradient = -np.einsum("nk,nkd->nd", weights, normals)
    found = multipliers.bounded(blurred(gradient), blurred(normals), active, np.ones(3))
    holds = (np.abs(found.weights.centre - weights) <= found.weights.radius).all(axis=1)
    assert (
        holds[found.are_bounded].all()
        and found.are_bounded.mean() > 0.8
        and not found.is_unbalanced.any()
    )
    moved = multipliers.bounded(blurred(gradient + 1), blurred(normals), active, np.ones(3))
    assert moved.is_unbalanced.mean() > 0.3
