"""Where to call f next. All places are in the unit cube."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
from scipy import spatial

from gdp_jax._src.analyses.expensive import gaps
from gdp_jax._src.analyses.expensive.fits import TWIN
from gdp_jax._src.analyses.expensive.parts import Partition
from gdp_jax._src.analyses.expensive.surrogate import Surrogate
from gdp_jax._src.analyses.inference import summary
from gdp_jax._src.base.designs import unit_design
from gdp_jax._src.base.matrices import quadratic_form
from gdp_jax._src.base.numerics import NEVER_ZERO, full_precision, stack_rows, take
from gdp_jax._src.bayes import gp
from gdp_jax._src.points.catalogue.goals import Goal

CANDIDATES = 1024
_TURNS = ("point", "promise", "point", "promise", "gap")
"""A call confirms a point, or goes where one is likeliest to be, or fills the largest gap. So does a spare one."""
_ASIDE, _NOISY_ASIDE = 0.015, 0.05
"""A value says nothing of the slope at its own point, so calls step aside: farther if it is noisy."""
_BUSY, _CROWDING, _CROWDING_COST = 0.02, 0.25, 10
"""Shares of the box round a pending or failed call: in which no point is aimed at, and in which a
place loses the third number times the log of its share of that distance."""
SAME_CALL, _SAME_PLACE = 1e-5, 1e-9
"""A call within the first share of the box answers one that was asked for; within the second it repeats one."""
_LEAST_SCORE = -1e3
"""Hopeless places tie at this, so that room decides among them."""


@jax.jit
@full_precision
def _promise(posterior: gp.Posterior, x: jax.Array) -> jax.Array:
    """A log score that is high where the gradient is uncertain and might well be zero."""

    def score(point: jax.Array) -> jax.Array:
        mean, covariance = posterior.gradient(point)
        distance, log_det = quadratic_form(covariance, mean / jnp.exp(posterior.log_amplitude))
        # Heavy tails, because a GP of few points is often too sure of itself.
        return jnp.nan_to_num(log_det / (2 * len(point)) - jnp.log1p(distance / 4), nan=-jnp.inf)

    return jax.vmap(score)(x)


def _gap(places: np.ndarray, others: np.ndarray) -> np.ndarray:
    return spatial.distance.cdist(places, others, "chebyshev").min(axis=1, initial=1)


class Plan:
    """The choices that one partition offers, or that a design does before there is one."""

    def __init__(
        self,
        data: gp.Observations,
        partition: Partition | None,
        goal: Goal,
        random: np.random.Generator,
    ) -> None:
        self._data, self._partition, self._goal, self._random = data, partition, goal, random
        self._pool = unit_design("sobol", CANDIDATES, data.inputs.shape[1], random)

    def _to_confirm(self, surrogate: Surrogate) -> np.ndarray:
        """Places by the mean's wanted points that are not yet confirmed, the surest first."""
        found = surrogate.roots(surrogate.posterior, self._random)
        found = take(found, summary.is_wanted(self._goal, found.indices))
        found = take(found, ~surrogate.confirms(found))
        aside = self._random.normal(0, _NOISY_ASIDE if surrogate.noise else _ASIDE, found.x.shape)
        if self._data.gradients is not None:
            aside *= (surrogate.gaps(found.x) < surrogate.accuracy[0])[:, None]
        elif not surrogate.noise:
            aside *= (surrogate.gaps(found.x) < surrogate.accuracy[1])[:, None]
        # Noise leaves every point unconfirmed for long, so there each takes its turn.
        order = (
            self._random.random(len(found.x)) if surrogate.noise else found.deviation.max(axis=1)
        )
        return np.clip(found.x + aside, 0, 1)[np.argsort(order)]

    @functools.cached_property
    def _targets(self) -> np.ndarray:
        """From each part in turn: its points, or its emptiest place if it has too few calls for a GP."""
        partition, lists = self._partition, []
        assert partition is not None
        for number in self._random.permutation(len(partition.parts)):
            part = partition.parts[number]
            if part.surrogate:
                places = part.to_box(self._to_confirm(part.surrogate))
                lists.append(places[partition.owners(places) == number])
            elif part.state == "unresolved":
                places = part.to_box(self._pool)
                places = places[partition.owners(places) == number]
                lists.append(places[np.argsort(-gaps.room(places, self._data.inputs))[:1]])
        rows = [row for rows in itertools.zip_longest(*lists) for row in rows if row is not None]
        return np.reshape(rows, (-1, self._pool.shape[1]))

    @functools.cached_property
    def _promising(self) -> tuple[np.ndarray, np.ndarray]:
        """Places, and their scores. Before there is a GP, these give the design its order."""
        if not (partition := self._partition):
            return self._pool, -np.arange(CANDIDATES) / CANDIDATES
        found = [(self._pool, np.full(CANDIDATES, -np.inf))]
        for number, part in enumerate(partition.parts):
            if part.surrogate:
                places = part.to_box(self._pool)
                scores = np.asarray(_promise(part.surrogate.posterior, self._pool))
                found.append(take((places, scores), partition.owners(places) == number))
        return stack_rows(found)

    def _twin(self, taken: np.ndarray) -> np.ndarray | None:
        """A place just beside a typical call, if no call has a twin yet."""
        if len(spatial.KDTree(taken).query_pairs(2 * TWIN, np.inf)):
            return None
        sound = take(self._data, np.isfinite(self._data.values))
        place = sound.inputs[np.argsort(sound.values)[len(sound.values) // 2]]
        return place + np.copysign(TWIN, 0.5 - place)

    def choose(self, pending: np.ndarray) -> np.ndarray:
        """The next place, apart from those that were asked for and not yet told."""
        told, taken = self._data.inputs, np.vstack([self._data.inputs, pending])
        avoided = np.vstack([pending, told[~np.isfinite(self._data.values)]])
        turn = _TURNS[len(taken) % len(_TURNS)]
        if self._partition:
            if (twin := self._twin(taken)) is not None:
                return twin
            if turn == "point":
                targets = self._targets
                is_free = (_gap(targets, avoided) > _BUSY) & (_gap(targets, told) > SAME_CALL)
                if is_free.any():
                    return targets[is_free.argmax()]
            if turn != "promise" or not any(part.surrogate for part in self._partition.parts):
                return self._pool[gaps.room(self._pool, taken).argmax()]
        places, scores = self._promising
        room = np.minimum(_gap(places, avoided) / _CROWDING, 1) * (_gap(places, told) > _SAME_PLACE)
        scores = np.maximum(scores, _LEAST_SCORE) + _CROWDING_COST * np.log(room + NEVER_ZERO)
        return places[scores.argmax()]
