"""One rank of a job that test_parallel.py launches: `mpi_job.py SCENARIO FOLDER`."""

import os
import pathlib
import signal
import sys

import jax
import numpy as np

import gdp_jax as gdp
from gdp_jax.parallel import Team
from gdp_jax.refinement.shards import Shards


def wells(x):
    return (x**2 - 1) ** 2 + x / 4


def agree(comm, folder):
    team = Team(comm)
    shards, numbers = Shards(team, 1001), team.share(1001)
    log_weights = 3 * np.sin(numbers / 50)
    found = gdp.find(wells, -2, 2, options=gdp.Options(particles=101), comm=comm)
    options = gdp.paper.Options(
        samples=700, chains=2, burn_in=0, thin=2, stages=2, length_scales=1.0
    )
    arrays = {
        "weights": shards.weigh(log_weights),
        "chosen": shards.choose(np.random.default_rng(0), log_weights, 40),
        "resampled": team.concatenate(
            shards.resample(np.random.default_rng(1), log_weights, numbers)
        ),
        "x": found.x,
        "index": found.index,
        "proved": [found.proved, *found.unique],
        "sizes": [stage.effective_size for stage in found.stages if stage.name == "refine"],
    }
    if folder.name != "short":
        arrays["paper"] = gdp.paper.optimize(wells, -2, 2, options=options, comm=comm).x
        guided = gdp.find(
            wells, -2, 2, options=gdp.Options(particles=101, gp=gdp.gp.Exact()), comm=comm
        )
        arrays["guided"] = [stage.effective_size for stage in guided.stages if stage.gp_points]
        x = np.linspace(-2, 2, 30)
        inferred = gdp.infer(x, wells(x) + np.random.default_rng(0).normal(0, 0.1, 30), comm=comm)
        arrays["inferred"] = np.append(inferred.x, inferred.credible_regions().low)
        arrays["count"] = gdp.count(
            wells, -2, 2, options=gdp.Options(particles=101), comm=comm
        ).estimate
    np.savez(folder / f"{team.rank}.npz", **arrays)


def main(scenario, folder):
    from mpi4py import MPI

    comm = MPI.COMM_WORLD
    jax.config.update("jax_enable_x64", True)
    if scenario == "agree":
        return agree(comm, pathlib.Path(folder))
    if comm.rank == 1 and scenario == "absent":
        raise RuntimeError("before the call")
    if comm.rank == 1 and scenario in ("raises", "killed"):
        failures = {
            "raises": lambda *_: 1 // 0,
            "killed": lambda *_: os.kill(os.getpid(), signal.SIGKILL),
        }
        gdp.search.find.survey = failures[scenario]
    gdp.find(wells, -2, 2, key=comm.rank * (scenario == "different"), comm=comm)


if __name__ == "__main__":
    main(*sys.argv[1:])
