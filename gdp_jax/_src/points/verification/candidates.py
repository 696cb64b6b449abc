"""Probes round candidate points, which show how far rounding lets the model of f be trusted."""

import numpy as np

from gdp_jax._src.base.numerics import NEVER_ZERO, ROUNDINGS, put, take
from gdp_jax._src.base.shapes import PerRow, PerRowBools, Rows
from gdp_jax._src.base.tolerances import Tolerances
from gdp_jax._src.points.survey.survey import Survey, underflow
from gdp_jax._src.points.verification.models import MARGIN, Models
from gdp_jax._src.points.verification.probes import (
    LocalScaling,
    Probes,
    crossed,
    curvature_is_noise,
    largest,
    pattern,
)

NOISE_PROBES, FAR_PROBES, SHAPE_PROBES = 4, 4, 4
_FAR = 0.03
"""The share of the box at which the gradient is sampled for its usual size."""
_PROBE_GRAINS = 16
"""A probe goes at least this many of the least changes of x."""
_LONGEST_PROBE = 1e-6
"""Beyond this share of the box, the trapezoid rule's own error would pass for noise."""
_ERROR_FACTOR = 4
"""A few samples understate the worst noise."""
_STEADY = 0.5
"""Kantorovich's bound: a curvature that changes by less than this share keeps its sign."""
_RESOLVED = 0.25
"""On a staircase, the defect is as large as the change that the Hessian foresees. It must be below this share."""
_SMOOTH = 1e-3
"""Away from a seam, the Hessian changes by less than this share over a probe."""
_LONGER = 2
"""A Hessian that changes smoothly does so far more over a probe that is this many times as long."""
_ROUNDING_STEPS = 32
"""A curvature must also hold over this many of the least changes of x."""
_ALIKE_WEAKNESS = 100
"""Axes within this factor of a curvature that proves to be noise are taken for noise too."""
_FAINT_AT_MOST = 1e-7
"""A derivative has faded if this share of it would underflow, or a smaller one in a finer precision."""
_QUIET_ROUNDINGS = 1e3
"""Noise within this many rounding units of the least gradient in the survey is rounding, wherever it is."""


def _reach(scaling: LocalScaling, newton_length: PerRow) -> Rows:
    """How far the probes for noise go in each coordinate."""
    shortest = scaling.problem.tolerances.difference_error
    # A straight probe leaves a curved surface by the square of its length, which is not noise.
    longest = 0 if scaling.problem.space.on_manifold else _LONGEST_PROBE
    reach = np.clip(MARGIN * newton_length, shortest, max(longest, 2 * shortest))
    return reach[:, None] + _PROBE_GRAINS * scaling.grain


def _ways(reach: Rows) -> np.ndarray:
    return pattern(NOISE_PROBES, reach.shape[1]) * reach[:, None]


class ProbedModels(Models):
    """The models at points that may be stationary, with the probes that test them."""

    def __init__(self, scaling: LocalScaling, survey: Survey) -> None:
        # Most candidates have converged, and need no other probes than the shortest.
        is_held = scaling.problem.holding(scaling.x) != 0
        self._first_reach = _reach(scaling, np.zeros(len(scaling.x))) * ~is_held
        derivatives, self._first_probes = scaling.derivatives_and_probe(_ways(self._first_reach))
        super().__init__(scaling, derivatives, survey)
        self._far = np.full((len(scaling.x), FAR_PROBES, scaling.x.shape[1]), np.nan)
        self._has_far = np.zeros(len(scaling.x), bool)

    def _probe_with_far(self, rows: PerRowBools, offsets: np.ndarray) -> Probes:
        """Probe round `rows`, and in the same visit sample the gradient some way off, for `faults`."""
        # These leave a face too. Along one, a gradient that has not underflowed can be exactly zero.
        far = np.tile(_FAR * pattern(FAR_PROBES, self.scaling.x.shape[1]), (rows.sum(), 1, 1))
        probes = self.scaling.part(rows).probe(np.concatenate([far, offsets], axis=1))
        self._far[rows], self._has_far[rows] = np.abs(probes.gradient[:, :FAR_PROBES]), True
        return take(probes, np.s_[:, FAR_PROBES:])

    def defects(self) -> np.ndarray:
        """Samples of the gradient's noise: what the trapezoid rule misses of it nearby."""
        probes, reach = self._first_probes, _reach(self.scaling, self.newton_length) * self.free
        if (again := (reach != self._first_reach).any(axis=1)).any():
            probes = put(probes, again, self._probe_with_far(again, _ways(reach[again])))
        offsets, gradient, hessian, _ = probes
        mean = np.where(self.pairs[:, None], hessian + self.hessian[:, None], 0) / 2
        defect = gradient - self.gradient[:, None] - np.einsum("npij,npj->npi", mean, offsets)
        bend = 2 * (mean - self.hessian[:, None])
        is_noise = ~self._crosses_seam(probes, bend, defect)[..., None] & ~np.isnan(defect)
        return np.where(self.free[:, None] & is_noise, defect, 0)

    def _crosses_seam(self, probes: Probes, bend: np.ndarray, defect: np.ndarray) -> np.ndarray:
        """Which probes met a jump in the Hessian that explains their defect. `bend` is its change over each."""
        change, length = np.abs(bend).max(axis=(2, 3)), largest(probes.offsets, 2)
        size, short = np.abs(self.hessian).max(axis=(1, 2))[:, None], self._first_probes
        missed = largest(defect, 2)
        by_jump = largest(np.einsum("npij,npj->npi", bend, probes.offsets), 2)
        past_short = np.where(self.pairs[:, None], probes.hessian - short.hessian, 0)

        def is_slight(part: np.ndarray) -> np.ndarray:
            return np.abs(part).max(axis=(2, 3)) < _SMOOTH * change

        # Beside one seam, the opposite probe meets none.
        opposite = np.roll(change, NOISE_PROBES // 2, axis=1)
        is_beside = (change > _STEADY * size) & (opposite < _SMOOTH * size)
        # Exactly on one, JAX may give a Hessian of neither side. A shorter probe then meets the whole jump.
        is_on = is_slight(past_short) & (length > _LONGER * largest(short.offsets, 2))
        # Between two, a shorter probe meets none. Nor does it by a degenerate point, so that counts
        # only where Newton's step goes beyond the probe.
        is_abrupt = (change > _SMOOTH * size) & (missed > _SMOOTH * by_jump)
        is_far = self.newton_length[:, None] > length
        is_between = is_abrupt & is_slight(bend - past_short) & is_far
        return (missed <= by_jump) & (is_beside | is_on | is_between)

    def is_dwarfed(self) -> PerRowBools:
        """Whether the gradient is far greater at the shortest probes, so that zeros could lie between them."""
        nearby = largest(self._first_probes.gradient, 1)
        return (np.abs(self.gradient) <= _SMOOTH * nearby).all(axis=1)

    def is_resolved(self, defects: np.ndarray) -> PerRowBools:
        """Whether the gradient changes over the probes as the Hessian says. From too near, rounding makes it a staircase."""
        missed = np.einsum(
            "nij,nj->ni", np.abs(self.axes), largest(defects @ self.left, 1) / self.size
        )
        return (missed < _RESOLVED * _reach(self.scaling, self.newton_length)).all(axis=1)

    def error_along_axes(self, defects: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Noise over curvature, capped, and the axes for which it is too large to locate x."""
        errors = (self.slopes + largest(defects @ self.left, 1)) / self.size
        errors = _ERROR_FACTOR * np.nan_to_num(errors, nan=np.inf, posinf=np.inf)
        limit = Tolerances(self.eps).coarse / (self.span + NEVER_ZERO)
        return np.minimum(errors, limit), errors > limit

    def radius(self, errors: np.ndarray) -> np.ndarray:
        """The error of each coordinate."""
        by_noise = np.einsum("nij,nj->ni", np.abs(self.axes), errors)
        by_noise += _ERROR_FACTOR * largest(self._first_probes.drift, 1)
        return by_noise + ROUNDINGS * self.scaling.grain + self.eps

    def _relative(self, there: np.ndarray) -> np.ndarray:
        """(n, d, d): the most that the Hessians `there` differ from ours, relative to its curvatures."""
        change = np.where(self.pairs[:, None], there - self.hessian[:, None], 0)
        change = np.abs(self.left.mT[:, None] @ change @ self.axes[:, None])
        return largest(change, 1) / np.sqrt(self.size[:, :, None] * self.size[:, None])

    def _curvature_changes(self, errors: np.ndarray, matters: PerRowBools) -> np.ndarray:
        """How much the Hessian changes within the error, as `_relative` gives it."""
        d = self.scaling.problem.dimension
        along_axes = np.einsum("nij,pj,nj->npi", self.axes, pattern(2, d), errors)
        least_change = (self.scaling.grain + self.eps) * self.free
        by_rounding = crossed(d) * _ROUNDING_STEPS * least_change[:, None]
        offsets = np.concatenate([along_axes, by_rounding], axis=1)
        # A Hessian that hardly changed over the first probes holds over any that are shorter.
        there = self._first_probes.hessian
        change, reached = self._relative(there), np.abs(self._first_probes.offsets).min(axis=1)
        holds = (np.abs(offsets).max(axis=1) <= reached).all(axis=1)
        holds &= (change < _SMOOTH).all(axis=(1, 2)) & np.isfinite(there).all(axis=(1, 2, 3))
        holds |= ~matters
        if holds.all():
            return change
        return self._relative(
            put(there, ~holds, self.scaling.part(~holds).probe(offsets[~holds]).hessian)
        )

    def soft_axes(
        self, errors: np.ndarray, unlocated: np.ndarray, matters: PerRowBools
    ) -> np.ndarray:
        """The axes whose curvature does not hold over the error of x. Only rows that matter get probes."""
        size, change = self.size, self._curvature_changes(errors, matters)
        unsteady = ~(np.diagonal(change, axis1=1, axis2=2) < _STEADY)
        greatest = size.max(axis=1, keepdims=True)
        lost_beside_others = size <= ROUNDINGS * size.shape[1] * self.eps * greatest
        soft = unlocated | unsteady | lost_beside_others
        # Of two axes whose coupling is unsteady, the weaker is in doubt.
        coupled = (change >= _STEADY) & ~soft[:, None] & (size[:, :, None] <= size[:, None])
        return (soft | coupled.any(axis=2)) & (self.span > 0)

    def cancelled(self, rows: np.ndarray) -> np.ndarray:
        """In `rows`, the axes whose curvature is only what rounding left of larger terms."""
        steepest = np.abs(self.survey.gradient).max(axis=0) * self.scaling.zoom**2
        if self.scaling.problem.space.on_manifold:
            # Where particles overlap, the survey has gradients that no point comes near.
            steepest = np.abs(self.stiffened).max(axis=2)
        steepest = np.einsum("ni,nij->nj", steepest, np.abs(self.left))
        weakness = np.where(self.span > 0, self.size / self.span / steepest, np.inf)
        least = weakness.min(axis=1)
        rows = rows & (least < Tolerances(self.eps).distinct)
        if rows.any():
            weakest = np.s_[np.arange(len(rows)), :, weakness.argmin(axis=1)]
            axes = self.left_units[weakest], self.units[weakest]
            suspects = take((self.gradient, self.hessian, *axes), rows)
            rows[rows] = curvature_is_noise(self.scaling.part(rows), *suspects)
        return rows[:, None] & (weakness < _ALIKE_WEAKNESS * least[:, None])

    def faults(self, rows: np.ndarray, loudest: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Which of `rows` are flat by underflow, and which are rough, by the gradient some way off."""
        problem, eps = self.scaling.problem, self.eps
        if (missing := rows & ~self._has_far).any():
            self._probe_with_far(missing, self._far[missing, :0])
        far = np.where(rows[:, None, None], self._far, np.nan)
        faint = underflow(problem) / min(Tolerances(eps).converged, _FAINT_AT_MOST)
        dead = np.maximum(np.abs(self.gradient), np.abs(self.hessian).max(axis=2)) < faint
        faded = (self.free & dead & self.survey.fades & (far < faint).any(axis=1)).any(axis=1)
        if problem.space.inequalities:  # There it is the boundary that has cancelled the gradient.
            faded &= ~self.is_projected
        typical = np.sort(largest(far * self.free[:, None], 2), axis=1)[:, FAR_PROBES // 2]
        flattest = np.abs(self.survey.gradient).max(axis=1).min()
        return faded, loudest > np.maximum(
            Tolerances(eps).coarse * typical, _QUIET_ROUNDINGS * eps * flattest
        )
