"""`pure.optimize`: the paper's Algorithm 1 as one program, made of `init` and `step`."""

import dataclasses
import functools
from collections.abc import Hashable

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gdp_jax._src.analyses.paper import prior, sampling, stages
from gdp_jax._src.analyses.paper.keys import Keys
from gdp_jax._src.analyses.paper.options import Options, Settings
from gdp_jax._src.analyses.paper.prior import Target
from gdp_jax._src.analyses.paper.run import OWN_FIELDS, Anchor, Facts, Run, run_of, state_of
from gdp_jax._src.analyses.paper.sampling import Division
from gdp_jax._src.analyses.paper.surrogate import Surrogate, given_design
from gdp_jax._src.base import checks
from gdp_jax._src.base.designs import unit_design
from gdp_jax._src.base.hardware import Hardware
from gdp_jax._src.base.mapping import agreed, held_fixed, in_batches, varying, with_derivative
from gdp_jax._src.base.numerics import first_of_neighbours
from gdp_jax._src.base.shapes import Arguments, Bools, Function, Key, Point, Vectors
from gdp_jax._src.bayes import gp
from gdp_jax._src.bayes.refinement.shards import DeviceShards
from gdp_jax._src.bayes.samplers.chains import Walk, count_parts
from gdp_jax._src.points.catalogue.goals import Goal
from gdp_jax._src.points.solvers.runs import FRESH_RADIUS, ITERATIONS
from gdp_jax._src.search.pure.traced import Traced, as_key, as_one_program

_RUNS = 256
"""The Newton runs that give the chains their starts."""
_COPIES = 8
"""The samples, with their values, weights and scores, take no more memory than so many copies of x."""


def _common_key(key: Key, axis: Hashable | None) -> Array:
    """The first device's, as all must draw the same design and the same race."""
    key = as_key(key)
    if axis is None:
        return key
    words = jax.lax.all_gather(varying(jax.random.key_data(key)), axis)[0]
    return jax.random.wrap_key_data(words, impl=jax.random.key_impl(key))


def _design(key: Array, problem: Traced, options: Options) -> gp.Observations:
    if isinstance(options.design, str):
        shape = (options.design_size, problem.dimension)
        unit = jnp.asarray(unit_design(options.design, *shape, np.random.default_rng(0)), float)
        if options.design != "diagonal":
            unit = (unit + jax.random.uniform(key, shape[1:])) % 1
        design = gp.Observations(problem.from_unit(unit), None)
    else:
        design = given_design(options.design, problem.layout.free)
    x = varying(jnp.asarray(design.inputs, float))
    if design.values is not None:
        return varying(jax.tree.map(functools.partial(jnp.asarray, dtype=float), design))
    return gp.Observations(x, jax.vmap(lambda y: problem.gradient(problem.frame, y)[0])(x))


def _starts(
    key: Array, problem: Traced, target: Target, x0: Vectors | None, lanes: int
) -> tuple[Vectors, Bools]:
    """Places, and which of them are starts: those of x0 that meet the prior, or else the ends of Newton runs."""
    keys, kind = jax.random.split(key), target.kind
    x = problem.scatter(keys[0], _RUNS) if x0 is None else x0

    def polished() -> tuple[Vectors, Bools]:
        goal, radius = Goal(kind, problem.dimension), jnp.full(len(x[:_RUNS]), FRESH_RADIUS)
        ends = problem.run_from(keys[1], goal, x[:_RUNS], radius, ITERATIONS)
        allowed = in_batches(target.allows, ends.x, lanes)
        order = jnp.argsort(jnp.where(allowed, prior.cost(kind, ends.value, ends.length), jnp.inf))
        places, gap = ends.x[order], prior.SAME_START * problem.frame.width
        allowed = allowed[order] & first_of_neighbours(places, gap)
        if target.settings.plan.single_optimum:
            allowed &= jnp.arange(len(order)) == 0
        return x.at[:_RUNS].set(places), jnp.pad(allowed, (0, len(x) - len(order)))

    if x0 is None:
        return polished()
    allowed = in_batches(target.allows, x, lanes)
    return jax.lax.cond(allowed.any(), lambda: (x, allowed), polished)


def _begin(
    problem: Traced, kind: str | int, key: Array, options: Options, x0: Point, axis: Hashable | None
) -> Run:
    """Step (1), with no derivatives."""
    d, keys, devices = (
        problem.dimension,
        Keys.of(key),
        1 if axis is None else jax.lax.axis_size(axis),
    )
    settings, draws = Settings.of(options, d), -(-options.samples // options.chains)
    if options.sampler != "tmcmc":
        raise ValueError("pure.optimize samples by TMCMC: use paper.optimize for sampler='iid'")
    checks.check_population("samples", max(options.samples, options.chains) // devices, d)
    target = Target(problem, checks.check_kind(kind, d), problem.frame, settings)
    division = Division.of(problem, d, range(options.chains), draws, devices, axis)

    design = _design(keys.design, problem, options)
    facts = Facts(problem.layout, target.kind, draws * options.chains, len(design.inputs))

    def conditioned() -> tuple[Surrogate, gp.Posterior]:
        fitted = Surrogate.fit(design, options, len(settings.tolerances))
        return fitted, fitted.posterior(settings, facts.design)

    # A batch of LAPACK calls waits for a CPU's other threads, which virtual devices may all hold.
    surrogate, posterior = held_fixed(conditioned, 1 if Hardware.current().is_cpu else None)

    x0 = None if x0 is None else jax.lax.collapse(division.shards.gather(problem.rows(x0)), 0, 2)
    places, is_start = _starts(
        keys.starts, problem, target, x0, division.hessians or division.lanes
    )
    turns = division.shards.numbers % jnp.maximum(is_start.sum(), 1)
    starts = places[jnp.flatnonzero(is_start, size=len(places))[turns]]
    first = sampling.first_draw(options.burn_in, options.thin)
    walk = Walk.begin(starts, draws, count_parts(settings.mover))
    walk = sampling.advance(target, posterior, division, keys.chains, walk, first, draws - first)

    samples = sampling.measure(target, division, walk.draws, design.gradients is not None)
    valid, shards = is_start.any() & problem.is_sound, division.of_samples
    state = stages.begin(settings, target.kind, shards, facts.samples, samples, surrogate, valid)
    state = stages.reweigh(settings, surrogate.size_for(facts.design), state)
    acceptance = division.shards.mean(walk.accepted.mean(axis=1, dtype=float))
    return run_of(state, facts, valid, acceptance / float(draws * options.thin), None)


def _step(key: Array, run: Run, options: Options, axis: Hashable | None) -> Run:
    """A stage, with no derivatives."""
    facts, (rows, d) = run._facts, run.vectors.shape
    settings, shards = Settings.of(options, d), DeviceShards(facts.samples, rows, axis)
    if len(settings.tolerances) != len(run.passed):
        raise ValueError("step must be given the options that init was given: the stages differ")
    if rows * (1 if axis is None else jax.lax.axis_size(axis)) < facts.samples:
        raise ValueError("this run is shared among devices: give step the axis_name of init")
    state = stages.step(settings, facts.kind, shards, facts.design, key, varying(state_of(run)))
    return run_of(state, facts, run.valid, run.acceptance, None)


def _anchored(problem: Traced, run: Run, best: prior.Samples) -> Anchor:
    """The best sample, with the derivatives of the point that it lies by."""
    x, width = varying(best.x), problem.frame.width
    rests = {"minimum": 1, 0: 1, "maximum": -1, len(x): -1}.get(run._facts.kind, 0)
    _, gradient, hessian = problem.derivatives(problem.frame, x)
    point = problem.as_point(x, run.valid, problem.is_held(x, rests))
    sample = prior.Samples(*point, best.grad_norm)
    return Anchor(sample, gradient / width, hessian / width / width[:, None])


def _finished(run: Run, anchor: Anchor, options: Options, axis: Hashable | None) -> Run:
    """The run with its derivatives: the estimate's by f's data, and the weights' by the GP's parameters."""
    state = state_of(run)

    def weighed() -> tuple[Array, Array]:
        settings, surrogate = Settings.of(options, run.vectors.shape[1]), state.progress.surrogate
        if options.length_scales is not None:
            surrogate = surrogate._replace(length_scales=options.length_scales)
        free = state._replace(progress=state.progress._replace(surrogate=surrogate))
        last, first = (
            stages.densities(settings, free, rows, is_fixed=False)
            for rows in (len(run.data.values), run._facts.design)
        )
        return varying((last, last - first))

    density, log_weights = with_derivative(varying((run.log_density, run.log_weights)), weighed)
    estimate = varying(jax.lax.stop_gradient(anchor.estimate(run._leader)))
    best, fun = with_derivative(estimate[:2], lambda: varying(anchor.sample[:2]))
    run = dataclasses.replace(
        run,
        log_density=density,
        log_weights=log_weights,
        best_vector=best,
        fun=fun,
        grad_norm=estimate.grad_norm,
        _anchor=anchor,
    )
    common = {name: part for name, part in vars(run).items() if name not in (*OWN_FIELDS, "_facts")}
    return dataclasses.replace(run, **agreed(common, axis))


def _solved(
    call: tuple[Function, Point, Point, Arguments],
    kind: str | int,
    key: Key,
    options: Options | None,
    x0: Point,
    axis: Hashable | None,
    to_the_end: bool,
) -> Run:
    problem, options = Traced(*call, drop_fixed=True), Options() if options is None else options
    checks.check_type("options", options, Options)

    def solve() -> tuple[prior.Samples, Run]:
        common = _common_key(key, axis)
        run = varying(_begin(problem, kind, common, options, x0, axis))
        if options.single_optimum or not to_the_end:
            return run._leader, run
        return run._leader, jax.lax.while_loop(
            lambda run: ~run.done,
            lambda run: _step(Keys.of(common).of_stage(run.stage), run, options, axis),
            run,
        )

    # Runs that talk to other devices cannot take turns under `vmap`.
    size = max(options.chains, _RUNS) * problem.lane_bytes(2)
    size += _COPIES * options.samples * problem.frame.lower.nbytes
    best, run = held_fixed(solve, Hardware.current().lanes_that_fit(size) if axis is None else None)
    return _finished(run, _anchored(problem, run, best), options, axis)


@as_one_program
def init(
    f: Function,
    lower: Point,
    upper: Point,
    kind: str | int = "minimum",
    args: Arguments = (),
    key: Key = 0,
    options: Options | None = None,
    *,
    x0: Point = None,
    axis_name: Hashable | None = None,
) -> Run:
    """Step (1): fit the GP to the design, and sample its posterior.

    The arguments are those of `optimize`. It returns the run before any stage.
    """
    return _solved((f, lower, upper, args), kind, key, options, x0, axis_name, to_the_end=False)


@as_one_program
def step(
    key: Key, run: Run, options: Options | None = None, *, axis_name: Hashable | None = None
) -> Run:
    """One stage of step (2): resample with `key`, teach the GP the points that pass, and reweight.

    `options` and `axis_name` are those that `init` was given. It returns the next run, or `run` if that is `done`.
    """
    options = Options() if options is None else options
    checks.check_type("run", run, Run)
    checks.check_type("options", options, Options)
    chex.assert_rank([run.vectors, run.stage], [2, 0], custom_message="use vmap for many runs")
    chex.assert_shape([run.values, run.grad_norms, run.log_weights], run.vectors.shape[:1])
    if options.single_optimum:
        return run
    onward = held_fixed(lambda: _step(_common_key(key, axis_name), run, options, axis_name))
    assert run._anchor is not None
    return _finished(onward, run._anchor, options, axis_name)


@as_one_program
def optimize(
    f: Function,
    lower: Point,
    upper: Point,
    kind: str | int = "minimum",
    args: Arguments = (),
    key: Key = 0,
    options: Options | None = None,
    *,
    x0: Point = None,
    axis_name: Hashable | None = None,
) -> Run:
    """Algorithm 1 inside `jit`, `vmap` or `grad`: `init`, and `step` until it is done.

    Args:
        f, lower, upper, kind, args, key: As in `gdp_jax.find`, but all except `kind` may be traced.
        options: A `gdp_jax.paper.Options`. All its `chains` run side by side.
        x0: One point or many, which the chains take in turn. If none meets the prior, Newton's method goes on from them.
        axis_name: An axis of the `pmap` or `shard_map` round this call. Its devices share the chains and the samples.

    Returns:
        The samples, their weights and the estimate.
    """
    return _solved((f, lower, upper, args), kind, key, options, x0, axis_name, to_the_end=True)
