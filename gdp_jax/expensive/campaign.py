"""Ask and tell: where to evaluate a costly f next, and what the evaluations say."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import spatial

from gdp_jax import gp
from gdp_jax.catalogue.goals import Goal
from gdp_jax.catalogue.number import NumberPosterior
from gdp_jax.expensive import arguments
from gdp_jax.expensive.surrogate import Surrogate, choose_exact, choose_noisy
from gdp_jax.gp.designs import unit_design
from gdp_jax.hardware import in_float64
from gdp_jax.inference import roots, summary
from gdp_jax.numerics import NEVER_ZERO, full_precision, own_settings, quadratic_form, take
from gdp_jax.parallel import Team
from gdp_jax.problem import Box, checks
from gdp_jax.problem.labels import check_paired
from gdp_jax.results.archive import Arrays, Path
from gdp_jax.results.assembly import assemble
from gdp_jax.results.checkpoint import Checkpoint, describe
from gdp_jax.results.history import Stage
from gdp_jax.results.result import Result
from gdp_jax.shapes import Arguments, Key, Numbers, Point
from gdp_jax.verification.points import Points

_CANDIDATES = 1024
_DRAWS, _NOISY_DRAWS = 40, 256
_ASIDE, _NOISY_ASIDE = 0.015, 0.05
"""A value says nothing of the slope at its own point, so calls step aside: farther if it is noisy."""
_NOISY = "The values look noisy, and were taken as exact, so the points cannot be trusted: pass noise=True."
_FIRST_CALLS, _SPARE_CALLS = (5, 2), 4
"""The calls for each dimension before a first fit, without gradients and with; and a few more."""
_REFITS = (6, 3)
"""A GP is fitted again once its data have grown by one of this many parts: if exact, and if noisy."""
_BUSY, _CROWDING, _CROWDING_COST = 0.02, 0.25, 10
"""Shares of the box round a pending or failed call: in which no point is aimed at, and in which a
place loses the third number times the log of its share of that distance."""
_SAME_CALL, _SAME_PLACE = 1e-5, 1e-9
"""A call within the first share of the box answers one that was asked for; within the second it repeats one."""
_LEAST_SCORE = -1e3
"""Hopeless places tie at this, so that room decides among them."""
_SURE = 0.95
"""The posterior probability of the listed number of points at which the list is `complete`."""
_TOLD = ("x", "values", "gradients")


def _numbers(given: Numbers) -> np.ndarray:
    """NaN stands for what is masked."""
    return np.ma.filled(np.ma.asarray(given, float), np.nan)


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


class Campaign:
    """An expensive search whose evaluations you run yourself: `ask`, evaluate, `tell`, `result`.

    `x`, `values` and `gradients` hold all that it was told, with NaN for failed calls. Its checkpoint
    keeps a digest of any `args`, and refuses others.
    """

    def __init__(
        self,
        lower: Point,
        upper: Point,
        jac: bool = False,
        kind: str | int = "all",
        key: Key = 0,
        *,
        model: gp.Model = gp.Exact(),
        checkpoint: Path | None = None,
        noise: bool | float = False,
        args: Arguments | None = None,
    ) -> None:
        self._box = box = Box.from_bounds(lower, upper, np.float64)
        self._lower = lower
        checks.check_type("jac", jac, bool)
        checks.check_type("model", model, gp.Model)
        self._goal = Goal(checks.check_kind(kind, box.dimension), box.dimension)
        if kind == "degenerate":
            raise ValueError("kind='degenerate' needs exact Hessians: use find")
        if not isinstance(noise, bool) and noise != 0:
            checks.check_positive("noise", noise)
        self._noise = noise if isinstance(noise, bool) else float(noise)
        self._jac, self._model, self._seed = jac, model, checks.seed_of(key)
        facts = describe("find_expensive", box, self._seed, None, jac=jac)
        self._checkpoint = Checkpoint(checkpoint, facts, Team())
        self._args = None if args is None else arguments.digest(args)
        rows = np.empty((0, len(box.full_lower)))
        self.x, self.values, self.gradients = rows, np.empty(0), rows
        self._pending = rows[:, box.free]
        self._fit: tuple[int, Any] = (0, None)
        self._adopt(self._checkpoint.saved)

    def _adopt(self, saved: Arrays | None) -> None:
        """Take the evaluations in a checkpoint, to which another process may have added."""
        if saved is None:
            return
        if "campaign.args" in saved:
            if self._args not in (None, its := saved["campaign.args"].item()):
                raise self._checkpoint.of_another_problem("args")
            self._args = its
        self.x, self.values, self.gradients = (saved[f"campaign.{name}"] for name in _TOLD)

    def _surrogate(self) -> Surrogate | None:
        box, sound = self._box, np.isfinite(self.values)
        gradients = self.gradients[sound][:, box.free] * box.width if self._jac else None
        data = gp.Observations(
            box.to_unit(self.x[sound][:, box.free]), self.values[sound], gradients
        )
        size = _FIRST_CALLS[self._jac] * box.dimension + _SPARE_CALLS
        if len(data.values) < size:
            return None
        # Refit each time the data have grown by a share; the same data always give the same fit.
        while (grown := size + size // _REFITS[bool(self._noise)] + 1) <= len(data.values):
            size = grown
        if self._fit[0] != size:
            first, random = take(data, slice(size)), np.random.default_rng([*self._seed, size])
            if self._noise:
                self._fit = size, choose_noisy(first, self._model, self._noise, random)
            else:
                self._fit = size, choose_exact(first, self._model)
        return Surrogate(data, self._model, self._noise, *self._fit[1])

    def _targets(self, surrogate: Surrogate, random: np.random.Generator) -> np.ndarray:
        """Where to evaluate so as to confirm the mean's wanted points, the surest first."""
        found = surrogate.roots(surrogate.posterior, random)
        found = take(
            found, summary.is_wanted(self._goal, found.indices) & ~surrogate.confirms(found)
        )
        aside = (
            0
            if self._jac
            else random.normal(0, _NOISY_ASIDE if self._noise else _ASIDE, found.x.shape)
        )
        # Noise leaves every point unconfirmed for long, so there each takes its turn.
        order = random.random(len(found.x)) if self._noise else found.deviation.max(axis=1)
        return np.clip(found.x + aside, 0, 1)[np.argsort(order)]

    def _summarise(self, surrogate: Surrogate) -> tuple[Points, dict[str, Any], int]:
        """The points that most posterior draws share, their fields, and the number of doubtful others."""
        box, random = self._box, np.random.default_rng(self._seed)
        ensemble, draws = surrogate.ensemble(random), _NOISY_DRAWS if self._noise else _DRAWS
        of_mean = surrogate.roots(ensemble.central, random)
        drawn = roots.of_draws(ensemble, of_mean.x, draws, Team(), random)
        found = summary.summarise(ensemble, of_mean, drawn, draws)
        found = take(found, summary.is_wanted(self._goal, found.indices) & found.is_of_mean)
        is_listed = found.is_clear if self._noise else found.probability > 0.5
        listed = take(found, is_listed)
        value = surrogate.values(ensemble.central, listed.roots.x)
        fields: dict[str, Any] = {
            "confirmed": surrogate.confirms(listed.roots),
            "kind_probability": listed.probability,
            "number_posterior": summary.number_of(self._goal, drawn, draws),
            "landscape": lambda x: surrogate.values(ensemble.central, box.to_unit(x[:, box.free])),
        }
        if self._noise:
            fields["draws"] = box.embed(box.lower + listed.places * box.width)
            fields["draws"][np.isnan(listed.places[..., 0])] = np.nan
        points = summary.as_points(box, listed, value, 1 / surrogate.warp.slope(value))
        return points, fields, int((~is_listed).sum())

    def ask(self, count: int = 1) -> np.ndarray:
        """`count` points (count, d) to evaluate next, apart from those asked for and not yet told."""
        checks.check_integer("count", count, 1, _CANDIDATES)
        box, random = (
            self._box,
            np.random.default_rng([*self._seed, len(self.x), len(self._pending)]),
        )
        told = box.to_unit(self.x[:, box.free])
        stream = random if len(told) > _CANDIDATES / 2 else np.random.default_rng(self._seed)
        pool = unit_design("sobol", _CANDIDATES, box.dimension, stream)
        score, targets = -np.arange(_CANDIDATES) / _CANDIDATES, pool[:0]
        with in_float64(), own_settings():
            if surrogate := self._surrogate():
                pool = unit_design("sobol", _CANDIDATES, box.dimension, random)
                score = np.asarray(_promise(surrogate.posterior, pool))
                if count > 1 or (len(told) + len(self._pending)) % 2:
                    targets = self._targets(surrogate, random)

        def gap(points: np.ndarray, others: np.ndarray) -> np.ndarray:
            return spatial.distance.cdist(points, others, "chebyshev").min(axis=1, initial=1)

        for _ in range(count):
            avoided = np.concatenate([box.to_unit(self._pending), told[~np.isfinite(self.values)]])
            targets = targets[(gap(targets, avoided) > _BUSY) & (gap(targets, told) > _SAME_CALL)]
            if len(targets) and (len(told) + len(self._pending)) % 2:
                chosen = targets[0]
            else:
                room = np.minimum(gap(pool, avoided) / _CROWDING, 1) * (
                    gap(pool, told) > _SAME_PLACE
                )
                chosen = pool[
                    np.argmax(
                        np.maximum(score, _LEAST_SCORE) + _CROWDING_COST * np.log(room + NEVER_ZERO)
                    )
                ]
            self._pending = np.vstack([self._pending, box.from_unit(chosen)])
        return box.embed(self._pending[-count:])

    def tell(self, x: Numbers, values: Numbers, gradients: Numbers | None = None) -> None:
        """Record evaluations at x (d,) or (n, d), asked for or not. NaN or a mask marks a failed call."""
        box, d = self._box, len(self._box.full_lower)
        if np.ndim(x) == 2:
            check_paired({"x": x, "values": values, "gradients": gradients}, 0, "rows")
        check_paired({"lower": self._lower, "x": x, "gradients": gradients}, -1, "coordinates")
        x, values = _numbers(x), _numbers(values).ravel()
        if x.size != len(values) * d or (x.ndim > 1 and x.shape[-1] != d):
            raise ValueError(
                f"expected x of shape ({len(values)}, {d}) for those values, got {x.shape}"
            )
        x = x.reshape(-1, d)
        free = box.points("x", box.layout.unflatten(x))
        if (gradients is None) == self._jac:
            raise ValueError(
                f"gradients must {'' if self._jac else 'not '}be given, as jac={self._jac}"
            )
        gradients = np.full(x.shape, np.nan) if gradients is None else _numbers(gradients)
        if np.squeeze(gradients).shape not in (np.squeeze(x).shape, (x.size,)):
            raise ValueError(f"expected gradients of shape {x.shape}, got {gradients.shape}")

        def add(saved: Arrays | None) -> Arrays:
            self._adopt(saved)
            for name, new in zip(_TOLD, (x, values, gradients.reshape(x.shape)), strict=True):
                setattr(self, name, np.concatenate([getattr(self, name), new]))
            state = {f"campaign.{name}": getattr(self, name) for name in _TOLD}
            return state | ({"campaign.args": np.array(self._args)} if self._args else {})

        self._checkpoint.update(add)
        apart = spatial.distance.cdist(box.to_unit(self._pending), box.to_unit(free), "chebyshev")
        self._pending = self._pending[(apart > _SAME_CALL).all(axis=1)]

    def result(self, status: str = "evaluations") -> Result:
        """The stationary points that the evaluations so far point to."""
        calls, failed = len(self.x), int((~np.isfinite(self.values)).sum())
        notes = [
            f"{calls} evaluations were made" + f", of which {failed} failed" * bool(failed) + "."
        ]
        notes += ["The search was interrupted."] * (status == "interrupted")
        with in_float64(), own_settings():
            if surrogate := self._surrogate():
                points, fields, doubtful = self._summarise(surrogate)
                posterior, unsure = fields["number_posterior"], int((~fields["confirmed"]).sum())
                chance = float(posterior.probability[posterior.support == points.size].sum())
                notes.append(f"{chance:.0%} of posterior draws have this number of points.")
            else:
                points, fields = (
                    Points.empty(self._box),
                    {"number_posterior": NumberPosterior.from_stages([])},
                )
                doubtful, unsure, chance = 0, 0, 0.0
                notes.append("That is too few to fit a GP: raise max_evaluations.")
            is_noisy = surrogate is not None and surrogate.looks_noisy()
        if is_noisy:
            warnings.warn(_NOISY, stacklevel=2)
            notes.append(_NOISY)
        if unsure or doubtful:
            notes.append(
                f"{unsure} listed points are not confirmed and {doubtful} doubtful ones are not listed: raise max_evaluations."
            )
        return assemble(
            self._box,
            points,
            method="find_expensive",
            complete=chance >= _SURE and not (unsure or doubtful or failed or is_noisy),
            status=status,
            message=" ".join(notes),
            unconfirmed=unsure + doubtful,
            n_values=calls,
            n_gradients=calls * self._jac,
            n_hessians=0,
            stages=(Stage("evaluate", points.size, calls, self.x[:0], gp_points=calls - failed),),
            chains=np.empty((0, 0, self.x.shape[1])),
            **fields,
        )
