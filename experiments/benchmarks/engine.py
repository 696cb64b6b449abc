"""The engine on a model of many rows, its use of cores, devices and ranks, and searches under vmap.

python -m experiments.benchmarks.engine scaling   # needs two idle cores, and MPI
python -m experiments.benchmarks.engine logistic
python -m experiments.benchmarks.engine lanes
python -m experiments.benchmarks.engine vmap
python -m experiments.benchmarks.engine lenses
"""

import json
import os
import pathlib
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize
from scipy.stats import qmc

import gdp_jax as gdp
from experiments.benchmarks.baseline import Multistart
from experiments.measure import arguments, row, timed
from experiments.problems import fits
from experiments.problems.scalar import (
    HARD,
    LARGE,
    lens,
    lens_images,
    logistic_data,
    logistic_loss,
)
from gdp_jax._src.base.parallel.workers import usage

UNPROVED = gdp.Options(proof=False)


def logistic(_):
    random, d = np.random.default_rng(0), 30
    rows, y = logistic_data(d)
    slope, data = jax.jit(jax.value_and_grad(logistic_loss)), jax.device_put((rows, y))

    def multistart():
        settings = {"jac": True, "method": "L-BFGS-B", "bounds": [(-5, 5)] * d}
        return [
            optimize.minimize(lambda b: jax.device_get(slope(b, *data)), x, **settings)
            for x in random.uniform(-5, 5, (100, d))
        ]

    row("Call", "`complete`", "Gradients", "Hessians", "Time", "L-BFGS-B's", "Ratio")
    for call in "First", "Warm":
        result, seconds = timed(gdp.minimize, logistic_loss, [-5] * d, [5] * d, args=(rows, y))
        ends, its = timed(multistart)
        assert result.fun[0] <= min(end.fun for end in ends)
        counts = result.complete, f"{result.n_gradients:,}", result.n_hessians
        row(call, *counts, f"{seconds:.1f} s", f"{its:.1f} s", f"{seconds / its:.1f}×")


def child(given):
    """Print the figures of a search in a process of its own. If it is repeated, it is warm."""
    comm = None
    if given.ranks:
        from mpi4py import MPI

        comm = MPI.COMM_WORLD
        os.sched_setaffinity(0, {sorted(os.sched_getaffinity(0))[comm.rank]})
    case = HARD[given.only]()
    call = (case.f, case.lower, case.upper)
    if given.repeats > 1:
        gdp.find(*call, options=UNPROVED, comm=comm)
    usage.reset()
    runs = [timed(gdp.find, *call, options=UNPROVED, comm=comm) for _ in range(given.repeats)]
    seconds = np.median([seconds for _, seconds in runs])
    figures = {"seconds": seconds, "faults": case.faults(runs[0][0]), "visits": usage.visits}
    if comm is None or comm.rank == 0:
        print(json.dumps(figures | {"shares": (usage.work / usage.lanes).tolist()}))


def in_process(name, *flags, before=(), devices=1, width=1):
    command = [
        *before,
        sys.executable,
        "-m",
        "experiments.benchmarks.engine",
        "child",
        "--only",
        name,
        *flags,
    ]
    settings = {
        "XLA_FLAGS": f"--xla_force_host_platform_device_count={devices}",
        "GDP_JAX_WIDTH": str(width),
    }
    figures = json.loads(subprocess.check_output(command, env=os.environ | settings))
    assert not figures["faults"], figures
    return figures


def scaling(given):
    launcher = [pathlib.Path(sys.executable).with_name("mpiexec"), "-n", "2"]
    row("Problem", "One core", "Two cores", "Two virtual devices", "Two ranks")
    for name in (name for name in LARGE if given.only in name):
        one = in_process(name, before=["taskset", "-c", str(min(os.sched_getaffinity(0)))])[
            "seconds"
        ]
        others = (
            in_process(name),
            in_process(name, devices=2),
            in_process(name, "--ranks", "1", before=launcher),
        )
        row(name, f"{one:.1f} s", *(f"{one / other['seconds']:.2f}×" for other in others))


def lanes(given):
    row(
        "Problem",
        "Devices",
        "Width",
        "Lanes that held work",
        "Each device's part of that",
        "Returns to the host",
    )
    for name, devices, width in ("Vincent 4", 4, 64), ("Vincent 3", 4, 64), ("Vincent 3", 1, 1):
        figures = in_process(name, "--repeats", "1", devices=devices, width=width)
        used = sum(figures["shares"])
        parts = ", ".join(f"{share / used:.1%}" for share in figures["shares"])
        row(name, devices, width, f"{used:.0%}", parts, figures["visits"])


def line(p, y):
    return jnp.sum(jnp.log1p((y - p[0] - p[1] * jnp.linspace(-1, 1, len(y))) ** 2))


CAUCHY = {
    "Location and scale": (fits.cauchy, np.array([-10.0, -3]), np.array([10.0, 3]), 20),
    "A line": (line, np.full(2, -10.0), np.full(2, 10.0), 8),
}


LESS_EFFORT = {
    "Location and scale": [{"capacity": 2, "runs": 8, "rounds": 1}],
    "A line": [{"capacity": 24, "runs": 64, "rounds": 4, "iterations": 30}],
}
"""The first likelihood has one stationary point, and the second up to about fifteen."""


def agreement(truths, rows, valid):
    """The share of data sets on which the valid rows are the true points, give or take repeats."""
    same = []
    for truth, x, kept in zip(truths, np.asarray(rows), np.asarray(valid), strict=True):
        near = np.abs(truth[:, None] - x[kept]).max(axis=2) < 1e-6
        same.append(near.any(axis=0).all() and near.any(axis=1).all())
    return np.mean(same)


def first_and_warm(function, data):
    (_, first), (answer, warm) = (
        timed(lambda: jax.block_until_ready(function(data))) for _ in range(2)
    )
    return answer, first, warm


def cauchy(name, sets):
    f, lower, upper, size = CAUCHY[name]
    data, quick = (
        np.random.default_rng(0).standard_cauchy((sets, size)),
        gdp.Options(refinement=False),
    )
    truths = [gdp.find(f, lower, upper, args=(y,), options=quick).x for y in data]
    loop = sets * np.median([timed(gdp.find, f, lower, upper, args=(y,))[1] for y in data[:11]])
    row(name, "A loop over `find`", "", "", f"{loop:.0f} s")
    for effort in {}, *LESS_EFFORT[name]:
        search = jax.jit(
            jax.vmap(lambda y, effort=effort: gdp.pure.find(f, lower, upper, args=(y,), **effort))
        )
        found, first, warm = first_and_warm(search, data)
        method = f"`pure.find({', '.join(f'{k}={v}' for k, v in effort.items())})`"
        row(
            name,
            method,
            f"{agreement(truths, found.x, found.valid):.1%}",
            f"{first:.1f} s",
            f"{warm:.2f} s",
        )
    newton, share, starts = Multistart(f, lower, upper).newton, 0, 4
    while share < 0.99 and starts < 1024:
        starts *= 2
        x = lower + (upper - lower) * qmc.Sobol(2, rng=0).random(starts)
        (ends, slopes), first, warm = first_and_warm(
            jax.jit(jax.vmap(lambda y, x=x: newton(x, (y,)))), data
        )
        share = agreement(truths, ends, slopes < 1e-8)
    row(name, f"The baseline, {starts} starts", f"{share:.1%}", f"{first:.1f} s", f"{warm:.2f} s")


def vmap(given):
    row("Likelihood", "Method", "Agrees with `find`", "First call", "Warm")
    for name in (name for name in CAUCHY if given.only in name):
        cauchy(name, given.sets)


def lenses(given):
    search = jax.jit(jax.vmap(lambda s: gdp.pure.find(lens, [-3, -3], [3, 3], args=(s,))))
    row("Sources within", "All images found")
    for reach in 0.5, 1.5:
        sources = np.random.default_rng(0).uniform(-reach, reach, (given.sets, 2))
        found = search(sources)
        row(f"±{reach}", f"{agreement(map(lens_images, sources), found.x, found.valid):.1%}")


def main():
    given = arguments(__doc__, table=None, only="", sets=1000, ranks=0, repeats=3)
    tables = logistic, scaling, lanes, vmap, lenses, child
    {table.__name__: table for table in tables}[given.table](given)


if __name__ == "__main__":
    main()
