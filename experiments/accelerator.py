"""Check the answers on this machine's GPUs or TPUs, and time them beside its CPU and the baseline.

make accelerator, or python -m experiments.accelerator [--cases all] [--seconds 450]
Each case has a process of its own, so that a crash or a hang costs only its row. On CPU devices
the timed problems are smaller.
"""

import concurrent.futures
import dataclasses
import functools
import json
import os
import platform
import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose, assert_equal

import gdp_jax as gdp
from experiments.benchmarks.baseline import Multistart
from experiments.benchmarks.ranks import steps_timed
from experiments.measure import arguments, row, timed
from experiments.problems import scalar
from gdp_jax._src.base.hardware import Hardware

BOX, QUICK = (np.full(2, -5.0), np.full(2, 5.0)), gdp.Options(proof=False, refinement=False)
CHECKS, TIMINGS = {}, {}
"""A check raises `AssertionError` if its answer is wrong. A timing, given whether to be large, returns
such a function and perhaps the baseline's. One that returns a number has timed itself."""


def check(function):
    return CHECKS.setdefault(function.__name__, function)


def timing(function):
    return TIMINGS.setdefault(function.__name__, function)


def close(found, truth, in_double, in_single):
    """A TPU works in float32."""
    assert_allclose(found, truth, atol=in_double if jax.config.jax_enable_x64 else in_single)


def tilted(x, tilt=0.0):
    return scalar.himmelblau(x) + tilt * x[0]


@check
def roots():
    found = gdp.roots(lambda x: jnp.array([x @ x - 10, x[0] * x[1] - 3]), *BOX)
    close(np.sort(found.x[:, 0]), [-3, -1, 1, 3], 1e-12, 1e-5)


@check
def float32():
    """Matrix products with fewer bits would fail it, and twelve unknowns reach the vendor's `eigh`."""
    random = np.random.default_rng(0)
    design, truth = random.normal(size=(64, 12)), random.uniform(-1, 1, 12)
    options, y = dataclasses.replace(QUICK, dtype="float32"), design @ truth
    found = gdp.find(
        lambda x: jnp.sum((design @ x - y) ** 2), truth - 1, truth + 2, options=options
    )
    assert_allclose(found.x, [truth], atol=1e-5)


@check
def bounds():
    """Enclosures hold the values that NumPy computes with more digits."""
    x = np.geomspace(1e-3, 80, 20_000)
    for name in ("exp", "log", "sin", "tanh") if Hardware.current().has_float64 else ():
        enclosure = jax.vmap(gdp.intervals.enclose(getattr(jnp, name), 0.0, order=0))
        low, high = jax.device_get(jax.jit(enclosure)(x, x).value)
        truth = getattr(np, name)(x.astype(np.longdouble))
        assert ((low <= truth) & (truth <= high)).all(), name


@check
def sample():
    def log_density(x):
        return -jnp.sum((x**2 - 4) ** 2)

    posterior = gdp.sample(log_density, gdp.maximize(log_density, *BOX, options=QUICK))
    assert_allclose(posterior.weights, [0.25] * 4, atol=0.03)


@check
def infer():
    x = np.linspace(0, 6, 200)
    peaks = gdp.infer(x, np.random.default_rng(0).normal(np.sin(x), 0.05))
    assert_allclose(np.sort(peaks.x), [np.pi / 2, 3 * np.pi / 2], atol=0.1)


@check
def count():
    assert_allclose(gdp.count(scalar.himmelblau, *BOX).estimate, 9, rtol=0.2)


@timing
def small_search(_):
    """By default it would stay on the host, whose time is the CPU's."""
    baseline = Multistart(scalar.himmelblau, *BOX)
    return lambda: assert_equal(len(gdp.find(scalar.himmelblau, *BOX)), 9), baseline


@timing
def large_search(is_large):
    d = 4 if is_large else 3
    box = np.full(d, 0.25), np.full(d, 10.0)
    baseline = Multistart(scalar.vincent, *box)
    return lambda: assert_equal(len(gdp.find(scalar.vincent, *box)), 11**d), baseline


@timing
def large_fit(is_large):
    t = np.linspace(0, 4, 50_000 if is_large else 2_000)
    y, box = 2 * np.exp(-0.7 * t), (np.zeros(2), np.full(2, 5.0))

    def misfit(x):
        return jnp.mean((x[0] * jnp.exp(-x[1] * t) - y) ** 2)

    def run():
        close(gdp.minimize(misfit, *box, options=QUICK).x[0], [2, 0.7], 1e-8, 1e-3)

    return run, functools.partial(Multistart(misfit, *box), size=64)


def _paper(step, **options):
    """The seconds of one step of the paper's algorithm."""
    options = gdp.paper.Options(gradient_bound=20.0, step_size=0.3, length_scales=2.0, **options)
    with steps_timed() as seconds:
        found = gdp.paper.optimize(scalar.himmelblau, *BOX, options=options)
    assert len(found) == 4 and found.fun.max() < 0.1, found
    return seconds[step]


@timing
def chains(is_large):
    count = 8192 if is_large else 256
    return functools.partial(_paper, 0, chains=count, samples=32_768, burn_in=2500, stages=1), None


@timing
def refinement(is_large):
    options = {"samples": 2**20 if is_large else 2**16, "chains": 4096, "burn_in": 0, "thin": 1}
    return functools.partial(
        _paper, 1, **options, stages=8, schedule=lambda stage: 10 / stage
    ), None


@timing
def pure_find(is_large):
    """The baseline has 256 starts for each function."""
    tilts, baseline = np.linspace(0, 1, 2048 if is_large else 64), Multistart(tilted, *BOX)
    search = jax.jit(jax.vmap(lambda t: gdp.pure.find(tilted, *BOX, args=(t,), capacity=16).count))
    starts, newton = (
        gdp.gp.design("sobol", 256, *BOX),
        jax.jit(jax.vmap(baseline.newton, (None, 0))),
    )
    return (
        lambda: assert_equal(np.asarray(search(tilts)), 9),
        lambda: jax.block_until_ready(newton(starts, (tilts,))),
    )


@timing
def gp(is_large):
    rows, random = 2048 if is_large else 256, np.random.default_rng(0)
    x, places = random.uniform(-3, 3, (rows, 3)), random.uniform(-2, 2, (16 * rows, 3))

    @jax.jit
    def slopes(x, places):
        posterior = gdp.gp.condition(gdp.gp.Observations(x, jnp.sin(x).sum(axis=1)), 2.0)
        return jax.lax.map(posterior.gradient, places, batch_size=2048)

    return lambda: close(jax.device_get(slopes(x, places))[0], np.cos(places), 0.02, 0.2), None


def first_and_warm(function):
    for _ in range(2):
        own, seconds = timed(function)
        yield own if isinstance(own, float) else seconds


def in_this_process(case, is_large, with_baseline):
    """Print each figure as it comes, so that those before a time-out count."""
    hardware = dataclasses.replace(Hardware.current(), is_chosen=True)
    jax.config.update("jax_enable_x64", hardware.has_float64)
    if case == "device":
        return print(json.dumps([hardware.size, hardware.devices[0].device_kind, hardware.is_cpu]))
    with hardware.assumed():
        if case in CHECKS:
            return print(timed(CHECKS[case])[1])
        ours, baseline = TIMINGS[case](is_large)
        for function in [ours, baseline] if baseline and with_baseline else [ours]:
            for seconds in first_and_warm(function):
                print(seconds, flush=True)


def in_a_process(case, seconds, is_large=False, on_cpu=False):
    """The verdict, and the figures that the case printed."""
    command = [sys.executable, "-m", "experiments.accelerator", "--child", case]
    command += ["--large", str(int(is_large)), "--baseline", str(int(not on_cpu))]
    variables = {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}  # The checks share the device.
    if on_cpu:
        variables |= {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "1"}
    try:
        job = subprocess.run(
            command, env=os.environ | variables, capture_output=True, timeout=max(seconds, 1)
        )
    except subprocess.TimeoutExpired as late:
        return "out of time", [json.loads(line) for line in (late.stdout or b"").splitlines()]
    if job.returncode:
        print(f"{case}:", *job.stderr.decode().splitlines()[-12:], sep="\n", file=sys.stderr)
    failure = "WRONG" if b"AssertionError" in job.stderr else "FAILED"
    return failure if job.returncode else "right", [
        json.loads(line) for line in job.stdout.splitlines()
    ]


def cells(figures, count):
    return [f"{seconds:.3g} s" for seconds in figures] + [""] * (count - len(figures))


def main():
    given = arguments(__doc__, cases=["all"], seconds=450.0, child="", large=0, baseline=1)
    if given.child:
        return in_this_process(given.child, given.large, given.baseline)
    end, cores, verdicts = time.monotonic() + given.seconds, os.cpu_count(), []
    if unknown := set(given.cases) - {"all", *CHECKS, *TIMINGS}:
        sys.exit(f"no case is called {min(unknown)}: choose from {', '.join([*CHECKS, *TIMINGS])}")
    checks, timings = ([c for c in cs if {c, "all"} & set(given.cases)] for cs in (CHECKS, TIMINGS))
    ((size, name, is_cpu),) = in_a_process("device", 60)[1] or sys.exit("JAX could not start")
    print(
        f"{size} × {name}, {cores} cores, Python {platform.python_version()}, JAX {jax.__version__}\n"
    )
    row(
        "Case",
        "Answer",
        "First call",
        "Warm",
        "Baseline, first",
        "Baseline, warm",
        "CPU, first",
        "CPU, warm",
    )
    row(*["---"] * 8)

    def checked(case):  # The checks may take a third of the time.
        return in_a_process(case, end - 2 * given.seconds / 3 - time.monotonic())

    with concurrent.futures.ThreadPoolExecutor(max(cores // 2, 2)) as pool:
        for case, (verdict, figures) in zip(checks, pool.map(checked, checks), strict=True):
            row(case, verdict, *cells(figures, 6))
            verdicts.append(verdict)
        for done, case in enumerate(timings):
            # A case may take more than its share, as most take less.
            share = (end - time.monotonic()) * min(1.5 / (len(timings) - done), 1)
            stop = time.monotonic() + share
            verdict, figures = in_a_process(case, 0.7 * share, not is_cpu)
            on_cpu = in_a_process(case, stop - time.monotonic(), not is_cpu, on_cpu=True)[1]
            row(case.replace("_", " "), verdict, *cells(figures, 4), *cells(on_cpu, 2))
            verdicts.append(verdict)
    print(
        "\nAn empty cell has no figure, or ran out of time. The baseline runs on one device, and need not find every point."
    )
    sys.exit(any(verdict != "right" for verdict in verdicts))


if __name__ == "__main__":
    main()
