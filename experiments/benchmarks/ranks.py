"""Time step (2) on Example 5, d = 50, with one pinned rank and with two.

python -m experiments.benchmarks.ranks
"""

import json
import os
import pathlib
import subprocess
import sys
import time

SAMPLES, STAGES, DIMENSION = 50_000, 3, 50


def one_rank():
    from mpi4py import MPI

    comm = MPI.COMM_WORLD
    # Pin before JAX starts its threads.
    os.sched_setaffinity(0, {sorted(os.sched_getaffinity(0))[comm.rank]})
    import jax
    import numpy as np

    from experiments.problems import scalar
    from gdp_jax._src.analyses.paper.prior import Samples
    from gdp_jax._src.analyses.paper.stages import Design, refine
    from gdp_jax._src.bayes.refinement.shards import RankShards
    from gdp_jax._src.search.driver.task import Call, set_up
    from gdp_jax.paper import Options

    jax.config.update("jax_enable_x64", True)
    theta, args = scalar.example_5_data(DIMENSION, 0)
    box = [-10] * DIMENSION, [10] * DIMENSION
    call = Call(scalar.example_5, *box, args, kind="minimum", comm=comm)
    options = Options(stages=STAGES, early_stopping=False)
    task = set_up("ranks", call, None, options)
    problem, shards = task.problem, RankShards(task.problem.team, SAMPLES)
    # A cloud round the true parameters stands in for step (1), and about 2% of it meets η.
    x = theta + 0.02 * (shards.uniforms(problem.random("cloud"), DIMENSION) - 0.5)
    value, gradient = problem.evaluate(x, 1)
    norm = np.linalg.norm(gradient / problem.box.width, axis=1)
    norm *= 75 / np.quantile(problem.team.concatenate(norm), 0.02)
    design, seconds = Design.fit(task), []
    for _ in range(2):
        comm.Barrier()
        start, before = time.perf_counter(), problem.team.bytes_received
        stages = list(refine(task, design, shards, Samples(x, value, norm)))
        seconds.append(time.perf_counter() - start)
    if comm.rank == 0:
        exchanged = (problem.team.bytes_received - before) // len(stages)
        print(json.dumps({"first": seconds[0], "warm": seconds[1], "bytes a stage": exchanged}))


def main():
    launcher, figures = pathlib.Path(sys.executable).with_name("mpiexec"), []
    for ranks in "12":
        command = [
            launcher,
            "-n",
            ranks,
            sys.executable,
            "-m",
            "experiments.benchmarks.ranks",
            "rank",
        ]
        figures.append(json.loads(subprocess.check_output(command)))
        print(f"{ranks} rank(s): {figures[-1]}", flush=True)
    for call in ("first", "warm"):
        print(f"Speed-up, {call} call: {figures[0][call] / figures[1][call]:.2f}")


if __name__ == "__main__":
    one_rank() if sys.argv[1:] else main()
