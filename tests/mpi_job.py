"""One rank of a job that test_ranks.py launches: `mpi_job.py SCENARIO FOLDER`."""

import dataclasses
import os
import pathlib
import signal
import sys

import devices_job
import jax
import numpy as np

import gdp_jax as gdp
from gdp_jax._src.base.parallel import Team
from gdp_jax._src.bayes.refinement.shards import RankShards
from gdp_jax._src.search.default import schedule
from gdp_jax._src.search.results.checkpoint import Checkpoint


def wells(x):
    return (x**2 - 1) ** 2 + x / 4


def rings(x):
    return jax.numpy.sum(jax.numpy.cos(2 * np.pi * x / 3) + jax.numpy.sin(np.pi * x / 3) / 3)


RINGS = [gdp.symmetry.Periodic(), gdp.symmetry.Permutation()]
QUICK = gdp.Options(refinement=False, proof=False)


def agree(comm, folder):
    team = Team(comm)
    shards, numbers = RankShards(team, 1001), team.share(1001)
    log_weights = 3 * np.sin(numbers / 50)
    found = gdp.find(wells, -2, 2, options=gdp.Options(particles=101), comm=comm)
    # Three ranks of two devices have more devices than chains.
    options = dataclasses.replace(devices_job.OPTIONS, chains=5, stages=2)
    paper = gdp.paper.optimize(devices_job.wells, *devices_job.BOX, options=options, comm=comm)
    arrays = {
        "weights": shards.weigh(log_weights),
        "chosen": np.concatenate([stage.samples for stage in paper.stages]),
        "estimates": paper.x,
        "resampled": team.concatenate(shards.resample(0.4, log_weights, numbers)),
        "x": found.x,
        "index": found.index,
        "proved": [found.proved, *found.unique],
        "sizes": [stage.effective_size for stage in found.stages if stage.name == "refine"],
    }
    if folder.name != "short":
        solved = gdp.roots(lambda x: wells(x) - 0.5, -2, 2, comm=comm)
        held = gdp.minimize(wells, -2, 2, inequality=lambda x: x - 0.5, comm=comm)
        arrays["held"] = np.append(held.x, [*held.inequality_multipliers.ravel(), held.proved])
        arrays["roots"] = np.append(solved.x, [*solved.index, solved.proved])
        ring = gdp.find(rings, [0, 0], [6, 6], symmetry=RINGS, options=QUICK, comm=comm)
        network = gdp.connect(rings, ring, comm=comm)
        arrays["network"] = np.append(network.barriers, ring.multiplicity)
        arrays["degenerate"] = gdp.find(lambda x: x**3, -1, 2, options=QUICK, comm=comm).index
        guided = gdp.find(
            wells, -2, 2, options=gdp.Options(particles=101, gp=gdp.gp.Exact()), comm=comm
        )
        arrays["guided"] = [stage.effective_size for stage in guided.stages if stage.gp_points]
        x = np.linspace(-2, 2, 30)
        inferred = gdp.infer(x, wells(x) + np.random.default_rng(0).normal(0, 0.1, 30), comm=comm)
        arrays["inferred"] = np.append(inferred.x, inferred.credible_regions().low)
        modes = gdp.minimize(wells, -2, 2, options=QUICK, comm=comm)
        posterior = gdp.sample(lambda x: -wells(x), modes, comm=comm)
        arrays["posterior"] = np.append(posterior.weights, posterior.log_evidence)
        arrays["count"] = gdp.count(
            wells, -2, 2, options=gdp.Options(particles=101), comm=comm
        ).estimate
    np.savez(folder / f"{team.rank}.npz", **arrays)


def cluster(comm, folder):
    """A message of the user's is in flight, shares are lopsided, ranks differ, and one is told to end."""
    other = 1 - comm.rank
    request, team = comm.isend(f"from {comm.rank}", other), Team(comm)
    long = [np.random.default_rng(rank).random(3000) for rank in range(2)]
    np.testing.assert_array_equal(team.all_gather(long[comm.rank]), long)
    lopsided = team.rebalance(long[comm.rank], np.full(3000, 2 * (comm.rank == 0)), 6000)
    np.testing.assert_array_equal(lopsided, np.split(np.repeat(long[0], 2), 2)[comm.rank])

    def spiked(x, at):
        return x * x + jax.numpy.exp(-1e12 * (x - at) ** 2)

    with np.testing.assert_raises_regex(ValueError, "f or args"):
        gdp.find(spiked, -2, 2, args=(0.3 + comm.rank,), comm=comm)
    with np.testing.assert_raises_regex(ValueError, "differ in key"):
        gdp.find(wells, -2, 2, key=comm.rank, comm=comm)

    save = Checkpoint.save
    if comm.rank == 1:
        Checkpoint.save = lambda *a, **k: save(*a, **k) or signal.raise_signal(signal.SIGTERM)
    try:
        gdp.find(
            wells,
            -2,
            2,
            options=gdp.Options(refinement=True),
            comm=comm,
            checkpoint=folder / "c.npz",
        )
    except SystemExit as ending:
        assert (ending.code, ending.result.status, len(ending.result)) == (143, "interrupted", 3)
    else:
        raise AssertionError("a rank went on after SIGTERM")
    assert comm.recv(source=other) == f"from {other}"
    request.wait()


def main(scenario, folder):
    from mpi4py import MPI

    comm = MPI.COMM_WORLD
    jax.config.update("jax_enable_x64", True)
    if scenario == "agree":
        agree(comm, pathlib.Path(folder))
        return cluster(comm, pathlib.Path(folder)) if folder.endswith("all") else None
    if comm.rank == 1 and scenario == "absent":
        raise RuntimeError("before the call")
    if comm.rank == 1 and scenario in ("raises", "killed"):
        failures = {
            "raises": lambda *_: 1 // 0,
            "killed": lambda *_: os.kill(os.getpid(), signal.SIGKILL),
        }
        schedule.run_survey = failures[scenario]
    gdp.find(wells, -2, 2, comm=comm)


if __name__ == "__main__":
    main(*sys.argv[1:])
