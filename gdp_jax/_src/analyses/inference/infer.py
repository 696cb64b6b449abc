"""`infer`: from columns of noisy data to a result."""

import dataclasses
import hashlib
import pickle

import numpy as np

from gdp_jax._src.analyses.inference import columns, signals, surfaces
from gdp_jax._src.analyses.inference.columns import Table
from gdp_jax._src.analyses.inference.pace import Pace
from gdp_jax._src.analyses.inference.report import Question, report
from gdp_jax._src.analyses.inference.units import Units
from gdp_jax._src.base import checks
from gdp_jax._src.base.hardware import in_float64
from gdp_jax._src.base.numerics import own_settings
from gdp_jax._src.base.parallel import Team
from gdp_jax._src.base.parallel.signals import stoppable
from gdp_jax._src.base.shapes import Communicator, Key, Numbers, Point
from gdp_jax._src.bayes import gp
from gdp_jax._src.model.problem import Box
from gdp_jax._src.model.problem.labels import check_paired
from gdp_jax._src.model.problem.meter import Meter
from gdp_jax._src.points.catalogue.goals import Goal
from gdp_jax._src.search.driver.options import Options, check_only
from gdp_jax._src.search.driver.progress import progress_bar
from gdp_jax._src.search.results.result import Result

_ROWS_FOR_A_DEVICE = 1_000
"""Below this, a dense GP's algebra is too little work for an accelerator. The default model is sparse."""


def _box(
    table: Table, shape: tuple[int, ...], lower: Point, upper: Point, names: tuple[str, ...] | None
) -> Box:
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


def _check_ranks_agree(
    team: Team, question: Question, seed: tuple[int, ...], model: gp.Model | None
) -> None:
    arrays = [*question.table, question.box.lower, question.box.upper]
    facts = [np.asarray(array).tolist() for array in arrays], repr((question.goal, seed, model))
    if len(set(team.all_gather(hashlib.blake2b(pickle.dumps(facts)).digest()))) > 1:
        raise ValueError(
            "the ranks were given different arguments. Every rank must make the same call."
        )


def _answer(
    question: Question, model: gp.Model | None, pace: Pace, seed: tuple[int, ...]
) -> Result:
    table, random = question.table, np.random.default_rng(seed)
    is_signal = question.box.dimension == 1 and model is None and table.gradients is None
    units = Units.of(table, question.box, is_signal)
    sample = units.sample(table)
    if is_signal:
        findings = signals.findings(sample, units.counts(table), units.least_noise, pace, random)
    else:
        findings = surfaces.findings(sample, model, pace, random)
    return report(question, units, findings, pace.reason)


@stoppable
def infer(
    x: Numbers,
    y: Numbers,
    lower: Point = None,
    upper: Point = None,
    kind: str | int = "all",
    key: Key = 0,
    noise: Numbers | None = None,
    gradients: Numbers | None = None,
    *,
    model: gp.Model | None = None,
    options: Options | None = None,
    comm: Communicator = None,
) -> Result:
    """Find the stationary points of the function behind noisy data, and say how sure each is.

    Args:
        x: Inputs (n,) or (n, d): a list, an array or pandas columns, in any order. A single
            column may hold dates or durations.
        y: Values (n,). Rows with a missing number are left out.
        lower, upper: The box in which to list points. It defaults to the data's.
        kind: `"all"`, `"minimum"`, `"maximum"`, `"saddle"` or a Morse index.
        key: An integer or a JAX key.
        noise: The standard deviation of y's errors, or one for each row. None learns it, and
            `"counts"` says that y holds Poisson counts.
        gradients: Noisy gradients, shaped like x, with NaN where there is none.
        model: The GP. By default it holds many scales in one dimension. In more, or with
            gradients, it has one, and is exact for few rows and sparse for many.
        options: Only `max_seconds` and `progress` apply.
        comm: An mpi4py communicator, all of whose ranks make this call.

    Returns:
        A `Result`, whose `kind_probability` and `credible_regions` come from the posterior, and whose
        `fit` holds the weaker candidates and the diagnostics.
    """
    team = Team(comm)

    def check() -> tuple[Question, tuple[int, ...]]:
        check_only(options, "infer", "max_seconds", "progress")
        calendar = columns.calendar_of(x)
        table, shape, dropped = columns.read(x, y, noise, gradients, calendar)
        if shape:
            check_paired(
                {"x": x, "lower": lower, "upper": upper, "gradients": gradients}, -1, "columns"
            )
        low, high = (
            calendar.to_days(name, end) if calendar and end is not None else end
            for name, end in (("lower", lower), ("upper", upper))
        )
        box = _box(table, shape, low, high, columns.names_of(x))
        if model is not None:
            checks.check_type("model", model, gp.Model)
        goal = Goal(checks.check_kind(kind, box.dimension), box.dimension)
        if goal.kind == "degenerate":
            raise ValueError("kind='degenerate' cannot be told from noisy data: use another kind")
        (y_name,) = columns.names_of(y) or ("y",)
        return Question(table, box, goal, y_name, dropped, calendar), checks.seed_of(key)

    question, seed = team.agree(check)
    if team.size > 1:
        _check_ranks_agree(team, question, seed, model)
    options = options or Options()
    meter, bar = (
        Meter(team, None, options.max_seconds),
        progress_bar("infer", options.progress, team.rank),
    )
    hardware = team.hardware()
    if model is None or len(question.table.y) < _ROWS_FOR_A_DEVICE:
        hardware = hardware.for_small_work()
    with in_float64(hardware), own_settings(), team.together(), bar:
        return _answer(question, model, Pace(team, meter, bar), seed)
