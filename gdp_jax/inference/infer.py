"""`infer`: from columns of noisy data to a result."""

import dataclasses
import hashlib
import pickle
from typing import Any, NamedTuple

import jax
import numpy as np

from gdp_jax import gp, samplers
from gdp_jax.catalogue.goals import Goal
from gdp_jax.catalogue.points import kinds_of
from gdp_jax.inference import columns, ensemble, hyperparameters, kernels, residuals, roots, summary
from gdp_jax.inference.columns import Table
from gdp_jax.inference.ensemble import Fitted
from gdp_jax.inference.hyperparameters import Sample
from gdp_jax.inference.summary import Summary
from gdp_jax.numerics import own_settings, power_of_two, take
from gdp_jax.parallel import Team
from gdp_jax.problem import Box, checks
from gdp_jax.results.assembly import assemble
from gdp_jax.results.fits import Candidates, Curve, Fit
from gdp_jax.results.history import Stage
from gdp_jax.results.result import Result

_DRAWS = 256
_STARTS_PER_SCALE, _MOST_STARTS = 8, 2_048
_LEAST_NOISE = 1e-5
"""As a share of the values' spread. Less would make the covariance singular."""
_SURE = 0.95
"""The probability that the number of points in a complete result needs."""
_KEPT_ROWS, _CURVE_POINTS = 5_000, 512


class _Units(NamedTuple):
    """The map to what the GP sees: a unit cube round the data and the box, and values of unit size."""

    cube: Box
    centre: float
    spread: float

    @classmethod
    def of(cls, table: Table, box: Box) -> "_Units":
        corners = (
            np.minimum(table.x.min(axis=0), box.lower),
            np.maximum(table.x.max(axis=0), box.upper),
        )
        centre, size = float(np.median(table.y)), float(np.ptp(table.y))
        spread = size * float(np.std((table.y - centre) / size))
        return cls(Box.from_bounds(*corners, float), centre, spread)

    def sample(self, table: Table) -> Sample:
        slopes = (
            None if table.gradients is None else table.gradients * self.cube.width / self.spread
        )
        data = gp.Observations(
            self.cube.to_unit(table.x), (table.y - self.centre) / self.spread, slopes
        )
        ones = np.ones(len(table.y))
        noise = ones if table.noise is None else np.maximum(table.noise / self.spread, _LEAST_NOISE)
        return Sample(data, noise, ones, np.bool_(table.noise is not None))

    def values(self, posterior: gp.Posterior, x: np.ndarray) -> np.ndarray:
        with jax.enable_x64(True), own_settings():
            means = kernels.in_blocks(kernels.means, posterior, self.cube.to_unit(x))
        return self.centre + self.spread * means


def _box(table: Table, shape: tuple[int, ...], lower: Any, upper: Any, names: Any) -> Box:
    corners = []
    for name, given, own in (
        ("lower", lower, table.x.min(axis=0)),
        ("upper", upper, table.x.max(axis=0)),
    ):
        if given is not None and np.size(given) not in (1, len(own)):
            raise ValueError(
                f"{name} must have one number for each column of x, not {np.size(given)}"
            )
        corners.append(
            np.broadcast_to(own if given is None else np.ravel(given), own.shape).reshape(shape)
        )
    box = Box.from_bounds(*corners, float)  # type: ignore[call-arg]
    if box.dimension < table.x.shape[1]:
        raise ValueError("lower must be below upper in every coordinate")
    return dataclasses.replace(box, layout=dataclasses.replace(box.layout, labels=names))


def _curve(units: _Units, box: Box, posterior: gp.Posterior) -> Curve:
    if box.dimension > 1:
        return Fit.blank().curve
    x = np.linspace(box.lower, box.upper, _CURVE_POINTS)
    ways = np.ones(x.shape) / units.cube.width
    parts = kernels.in_blocks(kernels.forecasts, posterior, units.cube.to_unit(x), ways)
    value, *others = (units.spread * part for part in parts)
    return Curve(x[:, 0], units.centre + value, *others)


def _candidates(cube: Box, found: Summary, is_listed: np.ndarray) -> Candidates:
    kinds = kinds_of(found.indices, cube.dimension)
    x, cell = cube.from_unit(found.roots.x), cube.from_unit(found.cell)
    every = Candidates(x, kinds, found.indices, found.probability, cell, is_listed)
    return take(every, np.argsort(-found.probability, kind="stable"))


def _notes(fitted: Fitted, noise: float, weak: int, chance: float, dropped: int) -> list[str]:
    notes = [
        f"The noise is about {noise:.3g}, and {chance:.0%} of posterior draws have this number of points."
    ]
    if weak:
        notes.append(f"{weak} weaker candidate(s) are not listed, and are in `fit.candidates`.")
    if dropped:
        notes.append(f"{dropped:,} row(s) with missing or infinite values were left out.")
    if isinstance(fitted.model, gp.FITC):
        notes.append(f"The GP is sparse, with {fitted.model.inducing_points} inducing points.")
    return notes


def _troubles(fitted: Fitted, table: Table, box: Box) -> list[str]:
    troubles = []
    if fitted.chains.r_hat >= hyperparameters.MIXED:
        troubles.append(
            f"The chains for the length scales and the noise disagree (R-hat {fitted.chains.r_hat:.2f}): "
            "the data may have two readings, a smooth and a rough one."
        )
    if fitted.is_blurred:
        troubles.append(
            "The function may vary too fast for one fit: give parts of the data separately."
        )
    if (
        (box.lower < table.x.min(axis=0) - box.width / 10)
        | (box.upper > table.x.max(axis=0) + box.width / 10)
    ).any():
        troubles.append(
            "The box reaches well beyond the data, where the number of points is the prior's."
        )
    return troubles


def _infer(
    table: Table,
    box: Box,
    goal: Goal,
    model: gp.Model | None,
    team: Team,
    seed: Any,
    y_name: str,
    dropped: int,
) -> Result:
    units, random = _Units.of(table, box), np.random.default_rng(seed)
    cube, sample = units.cube, units.sample(table)
    fitted = ensemble.fit(sample, model, team, random)
    central, scales = fitted.ensemble.central, fitted.ensemble.length_scales
    starts = min(
        power_of_two(_STARTS_PER_SCALE * float(np.prod(1 + 1 / scales)) + 64), _MOST_STARTS
    )
    of_mean = roots.of_mean(central, table.x[:0], starts, random)
    drawn = roots.of_draws(fitted.ensemble, of_mean.x, _DRAWS, team, random)

    def in_box(unit: np.ndarray) -> np.ndarray:
        return np.all((unit >= cube.to_unit(box.lower)) & (unit <= cube.to_unit(box.upper)), axis=1)

    found = summary.summarise(fitted.ensemble, of_mean, drawn, _DRAWS)
    found = take(found, summary.is_wanted(goal, found.indices) & in_box(found.roots.x))
    is_listed = found.is_clear
    listed, number = (
        take(found, is_listed),
        summary.number_of(goal, take(drawn, in_box(drawn.x)), _DRAWS),
    )
    points = summary.as_points(
        cube, listed, units.values(central, cube.from_unit(listed.roots.x)), units.spread
    )
    points = points._replace(radius=np.nanstd(listed.places, axis=1) * cube.width / box.width)

    variances = np.asarray(hyperparameters.settings(sample, fitted.z)["noise"])[: sample.size]
    deviations = units.spread * np.exp(float(central.log_amplitude)) * np.sqrt(variances)
    troubles = residuals.faults(
        table, units.values(central, table.x), deviations, scales * cube.width
    )
    troubles += _troubles(fitted, table, box)
    chance, weak = (
        float(number.probability[number.support == points.size].sum()),
        int((~is_listed).sum()),
    )
    shown, chains = slice(None, None, -(-sample.size // _KEPT_ROWS)), fitted.chains
    fit = Fit(
        x=table.x[shown],
        y=table.y[shown],
        y_name=y_name,
        candidates=_candidates(cube, found, is_listed),
        curve=_curve(units, box, central),
        noise=float(np.median(deviations)),
        length_scales=ensemble.length_scales(chains.z, box.dimension) * cube.width,
        r_hat=chains.r_hat,
        effective_size=float(samplers.effective_sample_size(chains.z).min()),
    )
    stage = Stage(
        "infer",
        points.size,
        sample.size,
        table.x[:0],
        effective_size=fitted.effective_size,
        acceptance=chains.acceptance,
        gp_points=sample.size,
    )
    return assemble(
        box,
        points,
        method="infer",
        complete=chance >= _SURE and not troubles,
        status="finished",
        message=" ".join(_notes(fitted, fit.noise, weak, chance, dropped) + troubles),
        unconfirmed=weak,
        confirmed=np.zeros(points.size, bool),
        kind_probability=listed.probability,
        draws=cube.lower + listed.places * cube.width,
        n_values=sample.size,
        n_gradients=0 if table.gradients is None else sample.size,
        n_hessians=0,
        number_posterior=number,
        stages=(stage,),
        chains=np.empty((0, 0, box.dimension)),
        fit=fit,
        landscape=lambda vectors: units.values(central, vectors),
    )


def infer(
    x: Any,
    y: Any,
    lower: Any = None,
    upper: Any = None,
    kind: str | int = "all",
    key: Any = 0,
    noise: Any = None,
    gradients: Any = None,
    *,
    model: gp.Model | None = None,
    comm: Any = None,
) -> Result:
    """Find the stationary points of the function behind noisy data, and say how sure each is.

    Args:
        x: Inputs (n,) or (n, d): a list, an array or pandas columns, in any order.
        y: Values (n,). Rows with a missing number are left out.
        lower, upper: The box in which to list points. It defaults to the data's.
        kind: `"all"`, `"minimum"`, `"maximum"`, `"saddle"` or a Morse index.
        key: An integer or a JAX key.
        noise: The deviation of y's errors, or one for each row. None learns it.
        gradients: Noisy gradients, shaped like x, with NaN where there is none.
        model: The GP. By default it is exact for few rows, and sparse for many.
        comm: An mpi4py communicator, all of whose ranks make this call.

    Returns:
        A `Result`, whose `kind_probability` and `credible_regions` come from the posterior, and whose
        `fit` holds the weaker candidates and the diagnostics.
    """
    team = Team(comm)

    def check() -> tuple[Table, Box, Goal, Any, int]:
        table, shape, dropped = columns.read(x, y, noise, gradients)
        box = _box(table, shape, lower, upper, columns.names_of(x))
        if model is not None:
            checks.check_type("model", model, gp.Model)
        goal = Goal(checks.check_kind(kind, box.dimension), box.dimension)
        if goal.kind == "degenerate":
            raise ValueError("kind='degenerate' cannot be told from noisy data: use another kind")
        return table, box, goal, checks.seed_of(key), dropped

    table, box, goal, seed, dropped = team.agree(check)
    if team.size > 1:
        parts = [np.asarray(part).tolist() for part in (*table, box.lower, box.upper)]
        digest = hashlib.blake2b(pickle.dumps((parts, repr((goal, seed, model))))).digest()
        if len(set(team.all_gather(digest))) > 1:
            raise ValueError(
                "the ranks were given different arguments. Every rank must make the same call."
            )
    (y_name,) = columns.names_of(y) or ("y",)
    with jax.enable_x64(True), own_settings(), team.failing_together():
        return _infer(table, box, goal, model, team, seed, y_name, dropped)
