"""Move out the faces of a box that was only guessed, until it holds the modes that have mass."""

import numpy as np

from gdp_jax._src.analyses.posterior.modes import Modes, ascend
from gdp_jax._src.base.numerics import stack_rows
from gdp_jax._src.base.shapes import Arguments, Function, Key, Rows
from gdp_jax._src.model.problem import Box, Problem
from gdp_jax._src.points.survey.scales import calibrated
from gdp_jax._src.points.survey.survey import scatter

_REACHES = (0, 10, 1e3, 1e6)
"""Ascents start in boxes whose guessed faces have moved out by so many sides."""
_ASCENTS = 48
_LEAST_LOG_SHARE = -10.0
"""A mode whose mass is this far below the greatest need not be in the box."""
_DEVIATIONS = 4
"""The box must reach so many standard deviations beyond each of the others. A face that moves goes twice as far."""


def moved_out(corners: Rows, is_guessed: np.ndarray, sides: np.ndarray | float) -> Rows:
    """The two corners, with each guessed face so many sides further out."""
    return corners + np.array([[-1], [1]]) * is_guessed * sides * (corners[1] - corners[0])


def _modes_within(problem: Problem, is_guessed: np.ndarray) -> tuple[Rows, Rows, np.ndarray]:
    """The places, standard deviations and log masses of the maxima that no guessed face holds."""
    box = problem.box
    x, heights = ascend(problem, scatter(box, problem.random("widening"), _ASCENTS))
    is_held = (is_guessed[:, None, box.free] & (x == box.walls[:, None])).any(axis=(0, 2))
    x = x[np.isfinite(heights) & ~is_held]
    if not len(x):
        return box.embed(x), box.embed(x), np.empty(0)
    modes = Modes.at(problem, x)
    deviations = modes.covariance.diagonal(0, 1, 2) ** 0.5 * box.width
    is_regular = np.isfinite(deviations).all(axis=1)
    log_masses = np.where(is_regular, modes.log_masses + np.log(box.width).sum(), -np.inf)
    return box.embed(x), box.embed(deviations, 0), log_masses


@np.errstate(all="ignore")
def widened(
    f: Function, box: Box, is_guessed: np.ndarray, args: Arguments = (), key: Key = 0
) -> Rows:
    """The corners, as flat vectors, of a box that holds this one and the heavy maxima of the log density f."""
    corners, found = np.array([box.full_lower, box.full_upper], float), []
    for reach in _REACHES:
        lower, upper = map(box.layout.unflatten, moved_out(corners, is_guessed, reach))
        problem = Problem.create(f, lower, upper, args, key, sign=-1)
        found.append(_modes_within(calibrated(problem), is_guessed))
    x, deviations, log_masses = stack_rows(found)
    is_heavy = log_masses > log_masses.max(initial=-np.inf) + _LEAST_LOG_SHARE
    if not is_heavy.any():
        return corners

    def ends(count: float) -> Rows:
        return np.array(
            [(x - count * deviations)[is_heavy].min(0), (x + count * deviations)[is_heavy].max(0)]
        )

    is_short = np.array([[-1], [1]]) * (ends(_DEVIATIONS) - corners) > 0
    return np.where(is_guessed & is_short, ends(2 * _DEVIATIONS), corners)
