"""What the surrogate and the evaluations say of each point."""

from typing import Any

import jax
import numpy as np
from scipy import spatial

from gdp_jax.catalogue.goals import Goal
from gdp_jax.catalogue.number import NumberPosterior
from gdp_jax.catalogue.points import Points
from gdp_jax.expensive.surrogate import Roots, Surrogate, morse_index
from gdp_jax.numerics import take
from gdp_jax.problem import Box


def accuracy(surrogate: Surrogate) -> float:
    """How near, as a share of the box, evaluations must pin a point down to confirm it."""
    return 5e-3 if surrogate.data.gradients is None else 5e-4


def nearest_evaluation(surrogate: Surrogate, roots: Roots) -> np.ndarray:
    """The distance from each root to an evaluation."""
    return spatial.distance.cdist(roots.x, surrogate.data.inputs, "chebyshev").min(axis=1)


def is_confirmed(surrogate: Surrogate, roots: Roots) -> np.ndarray:
    """Whether the posterior has each root to the accuracy, and f was evaluated close by."""
    near = nearest_evaluation(surrogate, roots) < 10 * accuracy(surrogate)
    return near & (2 * roots.deviation.max(axis=1) < accuracy(surrogate))


def is_wanted(goal: Goal, index: np.ndarray) -> np.ndarray:
    """Whether each Morse index is of the goal's kind."""
    return (index >= goal.indices[0]) & (index <= goal.indices[1])


def summarise(
    box: Box, goal: Goal, surrogate: Surrogate, random: np.random.Generator
) -> tuple[Points, dict[str, Any], int]:
    """The points that most posterior draws share, their fields, and the number of doubtful others."""
    roots = surrogate.roots(random)
    draws, index = surrogate.draws(roots, random), morse_index(roots.hessian)
    present, alike = np.zeros((2, len(index)))
    for x, indices in draws:
        if len(x) and len(index):
            distance = spatial.distance.cdist(roots.x, x, "chebyshev")
            match = distance.argmin(axis=1)
            mutual = (distance.argmin(axis=0)[match] == np.arange(len(index))) & (
                distance.min(axis=1) < 0.1
            )
            present += mutual
            alike += mutual & (indices[match] == index)
    wanted, likely = is_wanted(goal, index), present > len(draws) / 2
    listed = wanted & likely
    roots, index, count = take(roots, listed), index[listed], int(listed.sum())
    value = surrogate.values(roots.x)
    hessian = (
        roots.hessian / surrogate.warp.slope(value)[:, None, None] / np.outer(box.width, box.width)
    )
    none = np.zeros(count, int)
    points = Points(
        x=box.from_unit(roots.x),
        value=value,
        grad_norm=np.full(count, np.nan),
        eigenvalues=np.linalg.eigvalsh(hessian),
        index=index,
        nullity=none,
        radius=roots.deviation,
        spread=np.zeros_like(roots.x),
        isolated=none == 0,
        hits=none,
        jumps=none,
    )

    def landscape(vectors: np.ndarray) -> np.ndarray:
        with jax.enable_x64(True):
            return surrogate.values(box.to_unit(vectors[:, box.free]))

    fields = {
        "confirmed": is_confirmed(surrogate, roots),
        "kind_probability": alike[listed] / len(draws),
        "number_posterior": NumberPosterior.from_draws(
            np.array([is_wanted(goal, i).sum() for _, i in draws])
        ),
        "landscape": landscape,
    }
    return points, fields, int((wanted & ~likely).sum())
