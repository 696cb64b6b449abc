"""Look at the derivatives round a point, to tell what f does from what rounding does."""

import numpy as np

from gdp_jax.problem import Problem

_BISECTIONS = 5
CURVATURE_EVALUATIONS = _BISECTIONS + 4
_STRIDES, _EDGE_BISECTIONS, _PAST_EDGE = 64, 6, 1e-3
TAIL_EVALUATIONS = 2 * (_STRIDES + _EDGE_BISECTIONS + 1)


def pattern(count: int, dimension: int) -> np.ndarray:
    """Fixed, irregular directions in opposite pairs, with no small component."""
    random = np.random.default_rng(0)
    half = random.uniform(0.5, 1, (count // 2, dimension)) * random.choice(
        [-1, 1], (count // 2, dimension)
    )
    return np.concatenate([half, -0.83 * half])


def crossed(dimension: int) -> np.ndarray:
    """Two fixed directions that are far from parallel."""
    return pattern(2, dimension)[0] * np.array(
        [np.ones(dimension), -((-1.0) ** np.arange(dimension))]
    )


def probe(problem: Problem, x: np.ndarray, offsets: np.ndarray) -> tuple[np.ndarray, ...]:
    """The offsets taken, which turn inward at the box's faces, and the derivatives there."""
    box = problem.box
    ahead = x[:, None] + offsets * box.width
    outside = (ahead < box.lower) | (ahead > box.upper)
    y = box.clip(np.where(outside, x[:, None] - 0.71 * offsets * box.width, ahead))
    value, gradient, hessian = problem.evaluate(y)
    gradient[~np.isfinite(value)] = np.nan
    return (y - x[:, None].astype(float)) / box.width, gradient, hessian


def largest(values: np.ndarray, axis: int | tuple[int, ...]) -> np.ndarray:
    """The greatest size along `axis`, leaving out NaN."""
    return np.where(np.isnan(values), 0, np.abs(values)).max(axis=axis)


def curvature_is_noise(
    problem: Problem, x: np.ndarray, gradient: np.ndarray, hessian: np.ndarray, axis: np.ndarray
) -> np.ndarray:
    """Whether the curvature along each `axis` is only what is left of terms that cancel.

    Such rounding is constant over short distances. So go as far as changes the curvature by half,
    and see whether the Hessian there still accounts for the gradient, by Simpson's rule.
    """
    curvature = np.einsum("ni,nij,nj->n", axis, hessian, axis)
    farthest = 8 * problem.eps**0.25
    near, far = np.full(len(x), problem.eps**0.75), np.full(len(x), farthest)
    for _ in range(_BISECTIONS):
        middle = np.sqrt(near * far)
        there = probe(problem, x, (middle[:, None] * axis)[:, None])[2][:, 0]
        holds = np.abs(np.einsum("ni,nij,nj->n", axis, there, axis) / curvature - 1) < 0.5
        near, far = np.where(holds, middle, near), np.where(holds, far, middle)
    shares = np.array([0.5, -0.5, 1, -1])[:, None]
    offsets, slopes, bends = probe(problem, x, shares * (far[:, None] * axis)[:, None])
    mean = (hessian[:, None] + 4 * bends[:, :2] + bends[:, 2:]) / 6
    defect = slopes[:, 2:] - gradient[:, None] - np.einsum("npij,npj->npi", mean, offsets[:, 2:])
    straight = largest(offsets[:, 2:] - 2 * offsets[:, :2], 2) < far[:, None] / 50
    defect = largest(np.einsum("npi,ni->np", defect, axis) * straight, 1)
    return (far < farthest) & (defect > 0.03 * np.abs(curvature) * far)


def is_tail(
    problem: Problem, x: np.ndarray, way: np.ndarray, floor: np.ndarray, wide: np.ndarray
) -> np.ndarray:
    """Whether f, which is flat at x along ±`way`, is so only because its slope has sunk into rounding.

    Past the edge of a true continuum the slope jumps or grows as a power. A tail creeps up on
    one side, and stays flat on the other. `floor` is the noise of the gradient at x. A side that
    is outside the box passes for flat only if the flat part is known to be `wide`.
    """
    box, ways = problem.box, np.stack([way, -way], axis=1)

    def slope_over_noise(distance: np.ndarray) -> np.ndarray:
        y = x[:, None, None] + distance[..., None] * ways[:, :, None] * box.width
        _, gradient, hessian = problem.evaluate(box.clip(y))
        grain = problem.eps * (1 + np.abs(x / box.width).max(axis=1))
        noise = np.einsum("nspij,ni,n->nsp", np.abs(hessian), np.abs(way), grain)
        noise += np.sum(floor * np.abs(way), axis=1)[:, None, None]
        ratio = np.abs(np.einsum("nspi,ni->nsp", gradient, way)) / noise
        return np.where(((y >= box.lower) & (y <= box.upper)).all(axis=3), ratio, -1)

    marks = np.broadcast_to(np.arange(1, _STRIDES + 1) / _STRIDES, (len(x), 2, _STRIDES))
    ratios = slope_over_noise(marks)
    far = (np.argmax(ratios > 1, axis=2, keepdims=True) + 1) / _STRIDES
    near = far - 1 / _STRIDES
    for _ in range(_EDGE_BISECTIONS):
        middle = (near + far) / 2
        sloped = slope_over_noise(middle) > 1
        near, far = np.where(sloped, near, middle), np.where(sloped, middle, far)
    beyond = slope_over_noise(far + _PAST_EDGE)[..., 0]
    rises = largest(ratios, 2) > 1e3
    stays_flat = ~(ratios > 100).any(axis=2) & ((ratios[..., 0] != -1) | wide[:, None])
    return (rises & (beyond < 100) & stays_flat[:, ::-1]).any(axis=1)
