"""Checks that need four devices, which test_devices.py launches: `devices_job.py CHECK...`."""

import dataclasses
import functools
import sys

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

import gdp_jax as gdp
from gdp_jax import gp, pure, samplers
from gdp_jax._src.base.hardware import Hardware

BOX, STARTS = ([-2, -2], [2, 2]), np.array([[0.9, 0.0], [-1.0, 0.1]])
OPTIONS = gdp.paper.Options(
    samples=701,
    chains=7,
    resample=53,
    burn_in=20,
    thin=2,
    stages=3,
    step_size=0.2,
    schedule=lambda stage: 0.6 / stage,
    log_density=gp.Posterior.log_density,
    design=gp.design("sobol", 12, *BOX),
    length_scales=0.7,
)
"""No count divides evenly among two or four."""


def wells(x, tilt=0.25):
    return (x[0] ** 2 - 1) ** 2 + tilt * x[0] + x[1] ** 2


def mesh(size):
    return jax.sharding.Mesh(np.array(jax.devices()[:size]), ("devices",))


def sharded(function, *arrays):
    """`function` of each row, one to a device."""

    def of_block(*blocks):
        return jax.tree.map(lambda a: a[None], function(*(block[0] for block in blocks)))

    spec = jax.P("devices")
    return jax.jit(
        jax.shard_map(of_block, mesh=mesh(len(arrays[0])), in_specs=spec, out_specs=spec)
    )(*arrays)


def layouts():
    """Every layout draws the same samples, from the host and under a user's own axis."""
    run = functools.partial(pure.optimize, wells, *BOX, options=OPTIONS, x0=STARTS)
    alone = run()
    assert alone.passed.all() and np.ptp(alone.log_weights) > 1
    shared = jax.pmap(lambda _: run(axis_name="i"), "i")(np.zeros(4))
    assert shared.vectors.shape == (4, 202, 2) and (shared.log_weights[3, 101:] == -np.inf).all()
    assert_allclose(shared.vectors.reshape(-1, 2)[:707], alone.vectors, rtol=1e-12)
    assert_allclose(shared.log_weights.ravel()[:707], alone.log_weights, atol=1e-6)
    assert_array_equal(shared.chosen, np.tile(alone.chosen, (4, 1)))
    assert_allclose(shared.best, np.tile(alone.best, (4, 1)), rtol=1e-12)
    assert_allclose(shared.acceptance, alone.acceptance)

    last = alone.vectors[alone.chosen[alone.grad_norms[alone.chosen] < 0.2]]
    results = []
    for size in 1, 2, 4:
        with dataclasses.replace(Hardware.current(), devices=tuple(jax.devices()[:size])).used():
            results.append(gdp.paper.optimize(wells, *BOX, x0=STARTS, options=OPTIONS))
        assert_allclose(results[-1].stages[-1].samples, last, rtol=1e-12)
        assert_allclose(results[-1].x, results[0].x, rtol=1e-12)


def the_core_under_shard_map():
    """`init` and a scan of `step`, whose estimate is the same everywhere and has its derivative."""

    def estimate(tilt):
        given = {"options": OPTIONS, "axis_name": "devices"}
        run = pure.init(wells, *BOX, args=(tilt,), x0=STARTS, **given)
        keys = jax.random.split(jax.random.key(0), 2)
        run = jax.lax.scan(lambda run, key: (pure.step(key, run, **given), None), run, keys)[0]
        return run.fun, (run.best, run.stage)

    whole = jax.shard_map(estimate, mesh=mesh(2), in_specs=jax.P(), out_specs=jax.P())
    slope, (best, stage) = jax.jit(jax.grad(whole, has_aux=True))(0.25)
    assert stage == 2
    assert_allclose(best, [-1.03, 0], atol=0.1)
    assert_allclose(slope, best[0], atol=0.05)


def other_calls_under_shard_map():
    """Each device has a problem of its own."""
    tilts, keys = np.array([0.1, 0.3]), jax.random.split(jax.random.key(0), 2)
    turns = np.array([np.sort(np.roots([4, 0, -4, tilt])) for tilt in tilts])

    def searches(tilt):
        f = functools.partial(wells, tilt=tilt)
        slope = jax.grad(lambda t: pure.find(wells, *BOX, args=(t,), capacity=4).fun[0])(tilt)
        roots = pure.roots(
            lambda x: jnp.append(-jax.grad(f)(x[:2]), -x[2]), [-2] * 3, [2] * 3, capacity=3
        )
        return slope, roots.x[:, 0], roots.index, gdp.follow(f, [-1.0, 0.0])[0]

    slope, x, index, followed = sharded(searches, tilts)
    assert_allclose([slope, followed], [turns[:, 0]] * 2)
    assert_allclose(x, turns)
    assert_array_equal(index, [[0, 1, 0]] * 2)

    shells = samplers.build_shells(keys[0], lambda x: -x @ x / 2, [[0.0]], shells=8, probes=64)

    def draws(key, mean):
        def normal(x):
            return -jnp.sum((x - mean) ** 2) / 2

        sweep, start = samplers.mixture(2.0), jnp.zeros(1)
        half = samplers.run_chain(key, normal, start, sweep, 4000, support=lambda x: x[0] > mean)
        many = samplers.run_chains(key, normal, jnp.zeros((8, 1)), sweep, 500, burn_in=50)
        independent = samplers.draw_iid(key, lambda x: -x @ x / 2, shells, 1000)
        return (
            half.draws.mean() - (2 / np.pi) ** 0.5,
            many.draws.mean(),
            independent.draws.mean() + mean,
        )

    assert_allclose(sharded(draws, keys, tilts * 3), [tilts * 3] * 3, atol=0.12)


def runs_of_their_own():
    """Whole runs with fitted length scales: one to a device, and a `vmap` that XLA shards."""
    options = dataclasses.replace(OPTIONS, length_scales=None, design="sobol", design_size=40)

    def estimate(tilt):
        return pure.optimize(wells, *BOX, args=(tilt,), options=options).best[0]

    tilts = np.linspace(0.2, 0.3, 16)
    assert_allclose(sharded(estimate, tilts[:2]), -1.03, atol=0.1)
    spread = jax.device_put(tilts, jax.sharding.NamedSharding(mesh(4), jax.P("devices")))
    assert_allclose(jax.jit(jax.vmap(estimate))(spread), -1.03, atol=0.1)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for name in sys.argv[1:]:
        globals()[name]()
