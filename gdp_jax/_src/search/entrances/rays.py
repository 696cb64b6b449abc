"""The scales of a function that has no box, from how it behaves along rays."""

import contextlib
from typing import NamedTuple

import numpy as np

from gdp_jax._src.base.shapes import Rows
from gdp_jax._src.model.problem import Problem
from gdp_jax._src.points.survey.survey import underflow

_SHARE_OF_EXPONENTS, _MOST_OCTAVES = 0.4, 140
"""Rays are read out to this share of the range of floating-point exponents, and as far in: at most 1e±42."""
_OCTAVES, _OCTAVES_IF_COSTLY = 2, 14
"""From one reading to the next."""
_BEND = 0.25
"""Something happens where a slope changes sign, or its power of the distance changes by this much."""
_MOST_AXES, _SLANTED = 32, 8
"""Up to this dimension each axis has rays of its own. So many more rays are slanted."""
_QUIET = 4
"""A ray is restless if something happens within so many readings of its end."""


class Scales(NamedTuple):
    """What rays from a centre show."""

    reach: np.ndarray
    """For each coordinate, the distance beyond which nothing more happens; or where things begin to, if they never stop."""
    is_restless: bool
    overflows: bool
    """Whether f soon stops being finite on some ray."""
    lowest: np.ndarray
    """`sign * f` at each reading on the ray on which it ends lowest."""
    way: np.ndarray
    """That ray's direction."""


def _read(problem: Problem, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """At places (rays, readings, d): the values, and the field. A NumPy function has slopes along the rays in its place."""
    if not problem.bridge:
        values, field = problem.gradients(x)
        return values, np.where(np.abs(field) < underflow(problem), np.nan, field)
    bridge, box = problem.bridge, problem.box
    found = np.full(
        (*x.shape[:2], np.size(bridge.value(box.full_lower / 2 + box.full_upper / 2))), np.nan
    )
    for place in np.ndindex(x.shape[:2]):
        with contextlib.suppress(
            ArithmeticError, ValueError
        ):  # So far out, `math` raises where NumPy overflows.
            found[place] = bridge.value(box.embed(x[place]).astype(float))
    values = (found**2).sum(axis=2) if problem.objective.has_model else problem.sign * found[..., 0]
    rises = np.diff(values, axis=1, prepend=np.nan)
    rises[~(np.abs(rises) > problem.tolerances.half_precision * np.abs(values))] = np.nan
    return values, rises[..., None] if problem.field.order else found


def _events(field: np.ndarray) -> np.ndarray:
    """(rays, readings): where something happens."""
    sizes = np.log2(np.abs(np.where(np.isfinite(field) & (field != 0), field, np.nan)))
    bends = np.abs(np.diff(sizes, n=2, axis=1, prepend=np.nan, append=np.nan)) > _BEND * _OCTAVES
    return (bends | (np.abs(np.diff(np.sign(field), axis=1, prepend=np.nan)) == 2)).any(axis=2)


def _distances(radii: np.ndarray, field: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each ray, how far things happen, or NaN if nothing does; and whether it is restless."""
    events = _events(field)
    last, first = len(radii) - 1 - events[:, ::-1].argmax(axis=1), events.argmax(axis=1)
    is_restless = np.asarray(events[:, -_QUIET:].any(axis=1))
    distances = radii[np.minimum(np.where(is_restless, first, last) + 1, len(radii) - 1)]
    return np.where(events.any(axis=1), distances, np.nan), is_restless


@np.errstate(all="ignore")
def scales(problem: Problem, walls: Rows, centre: np.ndarray) -> Scales:
    """Those along the coordinates whose `walls` are not both finite. A coordinate along which nothing happens has 1."""
    d, is_endless = problem.dimension, np.isinf(walls)
    most = min(int(_SHARE_OF_EXPONENTS * np.finfo(problem.box.lower.dtype).maxexp), _MOST_OCTAVES)
    radii = np.exp2(
        np.arange(-most, most + 1, _OCTAVES_IF_COSTLY if problem.runs_apart else _OCTAVES)
    )
    reach, sides, is_restless = (
        np.full(d, np.nan),
        np.argwhere(is_endless)[: None if d <= _MOST_AXES else 0],
        False,
    )
    ways = np.eye(d)[sides[:, 1]] * (2 * sides[:, :1] - 1)
    values = np.empty((0, len(radii)))
    if len(ways):
        values, field = _read(problem, centre + radii[:, None] * ways[:, None])
        distances, restless = _distances(radii, field)
        np.fmax.at(reach, sides[:, 1], distances)
        is_restless = bool(restless.any())
    is_known = ~np.isnan(reach)
    reach = np.where(is_known, reach, np.median(reach[is_known]) if is_known.any() else 1)

    random = np.random.default_rng(0)
    signs = np.where(
        is_endless.all(axis=0),
        random.choice([-1, 1], (_SLANTED, d)),
        1.0 * is_endless[1] - is_endless[0],
    )
    slants = signs * random.uniform(0.3, 1, signs.shape) * reach
    more, field = _read(problem, centre + radii[:, None] * slants[:, None])
    distances, restless = _distances(radii, field)
    if not np.isnan(distances).all():
        reach *= max(np.nanmedian(distances), float(is_known.any()))
    is_finite = np.isfinite(more) & ~np.isinf(field).any(axis=2)
    overflows = (
        is_finite[:, len(radii) // 2 :].sum(axis=1) < _QUIET + 2 * _QUIET / _OCTAVES
    ) & is_finite.any(axis=1)
    values, ways = np.vstack([values, more]), np.vstack([ways, slants])
    lowest = np.nan_to_num(values, nan=np.inf, posinf=np.inf, neginf=-np.inf).min(axis=1).argmin()
    return Scales(
        reach,
        bool(is_restless or restless.any()),
        bool(overflows.any()),
        values[lowest],
        ways[lowest],
    )
