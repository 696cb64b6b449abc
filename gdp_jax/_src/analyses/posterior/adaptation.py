"""Fit the mixture to the posterior in rounds, and then draw from it until the evidence is known."""

from typing import NamedTuple

import numpy as np
from scipy import special

from gdp_jax._src.analyses.posterior import coordinates, mixture
from gdp_jax._src.analyses.posterior.annealing import Annealer
from gdp_jax._src.analyses.posterior.copies import Copies
from gdp_jax._src.analyses.posterior.mixture import Mixture
from gdp_jax._src.analyses.posterior.modes import Modes, ascend, with_strays
from gdp_jax._src.analyses.posterior.shoulders import shoulders
from gdp_jax._src.base.numerics import power_of_two, stack_rows, take
from gdp_jax._src.base.shapes import PerRow, Rows
from gdp_jax._src.base.weights import effective_sample_size, log_sum
from gdp_jax._src.model.problem import Problem

_FEWEST_PARTICLES, _PER_COORDINATE, _PER_MODE = 4_096, 400, 100
_FIRST_STEPS, _MOST_STEPS = 12, 192
"""Of an annealing."""
_EFFICIENCY = (0.25, 0.6)
"""The steps are doubled if the effective size is below this share of the particles, and halved above it."""
_ROUNDS = (3, 8)
_IMPROVED = 1.3
"""Rounds go on while each raises the effective size for a step by this factor, or it is too low."""
_FOR_EACH_MODE, _COMPONENTS = 4, (16, 64)
"""The mixture has room for so many components, within these limits, and always for one a mode."""
_EVEN_SHARE = 0.15
"""This share of the mixture is spread evenly over the modes, in case one's mass was underrated."""
_NEGLIGIBLE = 1e-6
"""A mode with less than this share of the mass in a round gets as little of the next one."""
_WANTED_SIZE, _MOST_BATCHES = 12_000, 12
"""The effective size at which the evidence is known to 1%, and a weight to 0.005."""
_AT_ONCE = 2**22
"""Numbers in a block of the draws' densities."""


class Weighted(NamedTuple):
    """Particles, each moved to its aligned copy."""

    x: Rows
    log_weights: PerRow
    """Each counts all copies. It is -inf for a particle that had to be moved, as another stands for it."""
    owners: PerRow


def _owners(proposal: Mixture, u: Rows) -> PerRow:
    """For each row, the mode whose components have the most density there."""
    modes, which = np.unique(proposal.owners, return_inverse=True)
    blocks = np.array_split(u, 1 + len(u) * proposal.means.size // _AT_ONCE)
    shares = (special.softmax(proposal.log_parts(b), axis=1) for b in blocks)
    return modes[
        np.concatenate([(each @ np.eye(len(modes))[which]).argmax(axis=1) for each in shares])
    ]


class Sampler:
    """The modes, the mixture and the number of steps, as the rounds change them."""

    def __init__(self, problem: Problem, modes: Modes, sampled: PerRow) -> None:
        """`sampled` are the numbers of the modes that get a component."""
        self.problem, self.modes, self.steps = problem, modes, _FIRST_STEPS
        self._random, own, count = problem.random("sample"), take(modes, sampled), len(sampled)
        self.copies: Copies = own.copies(problem)
        self._anneal = Annealer(problem, self.copies.fence())
        # Until the components are traced to modes, each shoulder is fitted as one of its own.
        extra, parents = shoulders(problem, own, self.copies)
        self._parents = np.append(np.arange(len(modes.x)), sampled[parents])
        owners = np.append(sampled, np.arange(len(modes.x), len(self._parents)))
        own, count = stack_rows([own, extra]), len(owners)
        self._room = power_of_two(max(np.clip(_FOR_EACH_MODE * count, *_COMPONENTS), count))
        self._count = max(_FEWEST_PARTICLES, _PER_COORDINATE * problem.dimension, _PER_MODE * count)
        first = own.mixture(problem.box, self._random)._replace(owners=owners)
        parts = [take(first, [row]) for row in range(count)]
        self._adopt(parts, np.exp(first.log_weights), np.ones(count))

    def _adopt(self, parts: list[Mixture], masses: PerRow, even: PerRow) -> None:
        shares = (1 - _EVEN_SHARE) * masses + _EVEN_SHARE * even / even.sum()
        # Ranks may round differently, and must all use one mixture.
        self.proposal: Mixture = self.problem.team.all_gather(mixture.joined(parts, shares))[0]

    def batch(self) -> Weighted:
        """New particles."""
        padded = self.proposal.padded(self._room)
        x, log_weights = self._anneal(padded, self._count, self.steps, self._random)
        aligned, log_copies = self.copies.aligned(x)
        counted = np.where(self.copies.is_same(x, aligned), log_weights + log_copies, -np.inf)
        owners = _owners(self.proposal, coordinates.to_open(self.problem.box, aligned))
        return Weighted(aligned, counted, owners)

    def _refit(self, drawn: Weighted) -> None:
        drawn = take(drawn, np.isfinite(drawn.log_weights))
        shares, owners = special.softmax(drawn.log_weights), np.unique(self.proposal.owners)
        masses, parts = np.bincount(drawn.owners, shares, len(self._parents)), []
        u = coordinates.to_open(self.problem.box, drawn.x)
        for owner in owners:
            most = 1 + round(float(masses[owner]) * (self._room - len(owners)))
            fit = mixture.fit_mode(
                *take((u, drawn.log_weights), drawn.owners == owner), owner, most
            )
            parts.append(fit or take(self.proposal, self.proposal.owners == owner))
        self._adopt(parts, masses[owners], np.clip(masses[owners] / _NEGLIGIBLE, _NEGLIGIBLE, 1))

    def _trace_components(self, drawn: Weighted) -> None:
        """Give each component to the mode that an ascent from its most central particle reaches."""
        proposal, x = self.proposal, drawn.x[np.isfinite(drawn.log_weights)]
        u = coordinates.to_open(self.problem.box, x)
        components = (take(proposal, [row]) for row in range(len(proposal.means)))
        squares = np.array([np.mean(each.whitened(u)[:, 0] ** 2, axis=1) for each in components])
        ends, heights = ascend(self.problem, x[squares.argmin(axis=1)])
        heights[squares.min(axis=1) > 1] = np.nan  # The component has no particle of its own.
        self.modes = with_strays(self.problem, self.modes, ends, heights)
        reached = np.where(np.isfinite(heights), self.modes.numbers_of(self.problem, ends), -1)
        owners = np.where(reached < 0, self._parents[proposal.owners], reached)
        self.proposal = proposal._replace(owners=owners)

    def adapt(self) -> None:
        """Refit the mixture, and choose the number of steps, until neither gains much."""
        last = 0.0
        for done in range(1, _ROUNDS[1] + 1):
            drawn = self.batch()
            if not np.isfinite(drawn.log_weights).any():
                raise ValueError(
                    "log_density is not finite at any of the places that were drawn round the modes"
                )
            efficiency = float(effective_sample_size(drawn.log_weights)) / self._count
            self._refit(drawn)
            is_low, is_high = efficiency < _EFFICIENCY[0], efficiency > _EFFICIENCY[1]
            is_steady, last = efficiency < _IMPROVED * last, efficiency
            if done >= _ROUNDS[0] and not is_low and (is_steady or is_high):
                break
            if is_low and done > 1:
                self.steps = min(2 * self.steps, _MOST_STEPS)
        if is_high:
            self.steps //= 2
        self._trace_components(drawn)

    def draw(self, least: int) -> Weighted:
        """Particles whose effective size is at least `least`, and enough for the evidence, if that is affordable."""
        wanted, drawn = max(least, _WANTED_SIZE), self.batch()
        for _ in range(_MOST_BATCHES * wanted // _WANTED_SIZE - 1):
            if (
                log_sum(drawn.log_weights) > -np.inf
                and effective_sample_size(drawn.log_weights) >= wanted
            ):
                break
            drawn = stack_rows([drawn, self.batch()])
        return drawn
