"""`pure.optimize`: the paper's Algorithm 1 as one program, made of `init` and `step`."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gdp_jax._src.analyses.paper import prior, sampling
from gdp_jax._src.analyses.paper.options import Options, Settings
from gdp_jax._src.base import checks
from gdp_jax._src.base.designs import unit_design
from gdp_jax._src.base.numerics import first_of_neighbours
from gdp_jax._src.base.shapes import (
    Arguments,
    BoolScalar,
    Function,
    Ints,
    IntScalar,
    Key,
    Point,
    Scalar,
    Scalars,
    Vector,
    Vectors,
)
from gdp_jax._src.base.weights import resample_without_replacement, reweight
from gdp_jax._src.bayes import gp
from gdp_jax._src.bayes.refinement import schedules
from gdp_jax._src.bayes.refinement.guide import NEW_POINTS
from gdp_jax._src.model.problem.box import Layout
from gdp_jax._src.points.catalogue.goals import Goal
from gdp_jax._src.points.solvers.runs import FRESH_RADIUS, ITERATIONS
from gdp_jax._src.search.pure.traced import Traced, as_key, as_one_program

_RUNS = 256
"""The Newton runs that give the chains their starts."""
_BATCH = 512
"""The density is taken at this many samples at a time, which bounds the memory."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Run:
    """Algorithm 1 after some number of stages. It is a pytree of arrays of fixed shape."""

    vectors: Vectors
    """(N, d): the samples as flat vectors, chain after chain."""
    values: Scalars
    """f at each sample."""
    grad_norms: Scalars
    """The norm of the gradient at each."""
    log_weights: Scalars
    """Their importance weights, not normalised."""
    best_vector: Vector
    """`best`, as a flat vector."""
    fun: Scalar
    """f at `best`."""
    valid: BoolScalar
    """False if no point was found that meets the prior. The samples then mean nothing."""
    acceptance: Scalar
    """The share of TMCMC's proposals that were accepted."""
    stage: IntScalar
    """The number of stages made."""
    passed: Ints
    """For each stage, the number of resampled points that met its tolerance."""
    least: Scalars
    """For each stage, the least gradient norm resampled so far."""
    done: BoolScalar
    """Whether a stopping rule has been met."""
    data: gp.Observations
    """What the GP has seen, with room for all that it will see."""
    length_scales: Vector
    """The GP's."""
    log_density: Scalars
    """The posterior at each sample, given `data`."""
    layout: Layout = dataclasses.field(metadata={"static": True})
    """The structure of x."""

    @property
    def samples(self) -> Point:
        """The samples, shaped like the bounds with a leading axis of length N. They have no derivative."""
        return self.layout.unflatten(self.vectors)

    @property
    def best(self) -> Point:
        """The sample of best value, or of least gradient if the kind is no optimum.

        It has the derivative of the stationary point that it lies by, or of the optimum that a face holds.
        """
        return self.layout.unflatten(self.best_vector)


def _design(key: Array, problem: Traced, options: Options) -> gp.Observations:
    shape = (options.design_size, problem.dimension)
    unit = jnp.asarray(unit_design(options.design, *shape, np.random.default_rng(0)), float)
    if options.design != "diagonal":
        unit = (unit + jax.random.uniform(key, shape[1:])) % 1
    x = problem.from_unit(unit)
    return gp.Observations(x, jax.vmap(lambda y: problem.gradient(problem.frame, y)[0])(x))


def _starts(
    key: Array, problem: Traced, goal: Goal, options: Options
) -> tuple[Vectors, BoolScalar]:
    """A point of B(ε) for each chain, taking the distinct ones in turn, and whether there is any."""
    keys, frame = jax.random.split(key), problem.frame
    x = problem.scatter(keys[0], _RUNS)
    ends = problem.run_from(keys[1], goal, x, jnp.full(_RUNS, FRESH_RADIUS), ITERATIONS)
    limits = jnp.array([Settings.of(options, problem.dimension).bound, options.flatness])
    allowed = jax.vmap(functools.partial(prior.in_prior, problem, frame, goal.kind, limits))(ends.x)
    order = jnp.argsort(jnp.where(allowed, prior.cost(goal.kind, ends.value, ends.length), jnp.inf))
    x, allowed = ends.x[order], allowed[order] & problem.is_sound
    is_first = allowed & first_of_neighbours(x, prior.SAME_START * frame.width)
    count = 1 if options.single_optimum else jnp.maximum(is_first.sum(), 1)
    return x[jnp.flatnonzero(is_first, size=_RUNS)[jnp.arange(options.chains) % count]], allowed[0]


def _log_density(data: gp.Observations, scales: Vector, options: Options, x: Vectors) -> Scalars:
    posterior = gp.condition(data, scales, prior=options.prior, model=options.model)
    return jax.lax.map(posterior.log_density_printed, x, batch_size=_BATCH)


@as_one_program
def init(
    f: Function,
    lower: Point,
    upper: Point,
    kind: str | int = "minimum",
    args: Arguments = (),
    key: Key = 0,
    options: Options | None = None,
) -> Run:
    """Step (1): fit the GP to the design, and sample its posterior with TMCMC.

    The arguments are those of `optimize`. It returns the run before any stage.
    """
    options = Options() if options is None else options
    checks.check_type("options", options, Options)
    if options.sampler != "tmcmc":
        raise ValueError("pure.optimize samples by TMCMC: use paper.optimize for sampler='iid'")
    problem, keys = Traced(f, lower, upper, args), jax.random.split(as_key(key), 3)
    d, settings = problem.dimension, Settings.of(options, problem.dimension)
    checks.check_population("samples", max(options.samples, options.chains), d)
    goal, design = Goal(checks.check_kind(kind, d), d), _design(keys[0], problem, options)
    scales = options.length_scales
    if scales is None:
        scales = gp.fit_length_scales(design, prior=options.prior, model=options.model)
    posterior = gp.condition(design, scales, prior=options.prior, model=options.model)

    starts, valid = _starts(keys[1], problem, goal, options)
    target = sampling.ChainSettings(posterior, settings.bound, options.flatness, settings.step_size)
    draws = -(-options.samples // options.chains)
    chain = functools.partial(
        sampling.chain,
        problem,
        problem.frame,
        goal.kind,
        settings.move,
        draws,
        target,
        options.thin,
    )
    paths, acceptance = jax.vmap(functools.partial(chain, burn_in=options.burn_in))(
        starts, jax.random.split(keys[2], options.chains)
    )
    x, values, norms = (part.reshape(-1, *part.shape[2:]) for part in paths)

    best = x[jnp.argmin(prior.cost(goal.kind, values, norms))]
    rests = {"minimum": 1, 0: 1, "maximum": -1, d: -1}.get(goal.kind, 0)
    best, fun = problem.as_point(best, valid, problem.is_held(best, rests))
    room = NEW_POINTS * settings.stages * (not options.single_optimum)
    data = gp.Observations(
        jnp.pad(design.inputs, [(0, room), (0, 0)]),
        jnp.pad(design.values, (0, room), constant_values=jnp.nan),
    )
    return Run(
        vectors=x,
        values=values,
        grad_norms=norms,
        log_weights=jnp.where(valid, jnp.zeros_like(values), -jnp.inf),
        best_vector=best,
        fun=fun,
        valid=valid,
        acceptance=acceptance.mean(),
        stage=jnp.int32(0),
        passed=jnp.zeros(settings.stages, jnp.int32),
        least=jnp.full(settings.stages, jnp.inf, float),
        done=~valid | options.single_optimum,
        data=data,
        length_scales=jnp.broadcast_to(jnp.asarray(scales, float), d),
        log_density=jax.lax.map(posterior.log_density_printed, x, batch_size=_BATCH),
        layout=problem.layout,
    )


def _taught(run: Run, chosen: Ints, passed: Array) -> tuple[gp.Observations, BoolScalar]:
    """The GP's data with the first few new points that passed, and whether there were any."""
    data, x = run.data, run.vectors[chosen]
    is_known = (x[:, None] == data.inputs).all(axis=2) & jnp.isfinite(data.values)
    left = passed & ~is_known.any(axis=1)
    has_news, first = left.any(), len(data.values) - NEW_POINTS * (len(run.passed) - run.stage)
    for offset in range(NEW_POINTS):
        row = jnp.argmax(left)
        value = jnp.where(left[row], run.values[chosen[row]], jnp.nan)
        data = gp.Observations(
            data.inputs.at[first + offset].set(x[row]), data.values.at[first + offset].set(value)
        )
        left &= (x != x[row]).any(axis=1)
    return data, has_news


def _stage(key: Array, run: Run, options: Options) -> Run:
    settings, k = Settings.of(options, run.vectors.shape[1]), run.stage
    tolerances = jnp.array([settings.schedule(stage + 1) for stage in range(len(run.passed))])
    chosen = resample_without_replacement(
        key, run.log_weights, min(options.resample, len(run.values))
    )
    norms = jnp.where(jnp.isfinite(run.log_weights), run.grad_norms, jnp.inf)[chosen]
    passed = run.passed.at[k].set((norms < tolerances[k]).sum(dtype=jnp.int32))
    least = run.least.at[k].set(jnp.minimum(norms.min(), run.least.min()))
    stops = schedules.is_starved(passed, k + 1) | schedules.has_stalled(least, k + 1)
    done = (stops & options.early_stopping) | (k + 1 == len(passed))

    data, has_news = _taught(run, chosen, (norms < tolerances[k]) & ~done)
    density = jax.lax.cond(
        has_news,
        lambda: _log_density(data, run.length_scales, options, run.vectors),
        lambda: run.log_density,
    )
    return dataclasses.replace(
        run,
        log_weights=reweight(run.log_weights, density, run.log_density),
        stage=k + 1,
        passed=passed,
        least=least,
        done=done,
        data=data,
        log_density=density,
    )


@as_one_program
def step(key: Key, run: Run, options: Options | None = None) -> Run:
    """One stage of step (2): resample with `key`, teach the GP the points that pass, and reweight.

    `options` are those that `init` was given. It returns the next run, or `run` if that is `done`.
    """
    options = Options() if options is None else options
    if options.single_optimum:
        return run
    stopped = jax.lax.stop_gradient(run)
    onward = jax.lax.cond(run.done, lambda: stopped, lambda: _stage(as_key(key), stopped, options))
    return dataclasses.replace(onward, best_vector=run.best_vector, fun=run.fun)


@as_one_program
def optimize(
    f: Function,
    lower: Point,
    upper: Point,
    kind: str | int = "minimum",
    args: Arguments = (),
    key: Key = 0,
    options: Options | None = None,
) -> Run:
    """Algorithm 1 as printed, inside `jit`, `vmap` or `grad`: `init`, and `step` until it is done.

    Args:
        f, lower, upper, kind, args, key: As in `gdp_jax.find`, but all except `kind` may be traced.
        options: A `gdp_jax.paper.Options`. All its `chains` run side by side.

    Returns:
        The samples, their weights and the best of them.
    """
    first, later = jax.random.split(as_key(key))
    run = init(f, lower, upper, kind, args, first, options)
    last = jax.lax.while_loop(
        lambda run: ~run.done,
        lambda run: step(jax.random.fold_in(later, run.stage), run, options),
        jax.lax.stop_gradient(run),
    )
    return dataclasses.replace(last, best_vector=run.best_vector, fun=run.fun)
