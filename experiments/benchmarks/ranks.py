"""Time both steps of the paper's algorithm on Example 5, d = 50, with one pinned rank and with two.

python -m experiments.benchmarks.ranks
"""

import contextlib
import json
import os
import pathlib
import subprocess
import sys
import time
from unittest import mock

DIMENSION, CALLS = 50, 3


@contextlib.contextmanager
def steps_timed():
    """The seconds that a call of `paper.optimize` spends on step (1), with all that comes before it, and on step (2)."""
    from gdp_jax._src.analyses.paper.algorithm import _Algorithm

    refine, marks, seconds = _Algorithm._refine, [time.perf_counter()], []

    def marked(*arguments):
        marks.append(time.perf_counter())
        return refine(*arguments)

    with mock.patch.object(_Algorithm, "_refine", marked):
        yield seconds
    seconds += [marks[1] - marks[0], time.perf_counter() - marks[1]]


def one_rank():
    from mpi4py import MPI

    comm = MPI.COMM_WORLD
    # Pin before JAX starts its threads.
    os.sched_setaffinity(0, {sorted(os.sched_getaffinity(0))[comm.rank]})
    import gdp_jax as gdp
    from experiments.problems import scalar

    theta, args = scalar.example_5_data(DIMENSION, 0)
    box, times = ([-10] * DIMENSION, [10] * DIMENSION), []
    options = gdp.paper.Options(burn_in=25_000, thin=2, stages=6)
    for _ in range(CALLS):
        comm.Barrier()
        with steps_timed() as seconds:
            result = gdp.paper.optimize(
                scalar.example_5, *box, args=args, x0=theta, options=options, comm=comm
            )
        times.append(seconds)
    if comm.rank == 0:
        warm = [min(step) for step in zip(*times[1:], strict=True)]
        print(json.dumps({"first": times[0], "warm": warm, "estimates": result.fun.tolist()}))


def main():
    launcher, figures = pathlib.Path(sys.executable).with_name("mpiexec"), []
    for ranks in "12":
        job = [launcher, "-n", ranks, sys.executable, "-m", "experiments.benchmarks.ranks", "rank"]
        figures.append(json.loads(subprocess.check_output(job)))
        print(f"{ranks} rank(s): {figures[-1]}", flush=True)
    for call in ("first", "warm"):
        gains = (one / two for one, two in zip(figures[0][call], figures[1][call], strict=True))
        print(f"Speed-up of steps (1) and (2), {call} call:", *(f"{gain:.2f}" for gain in gains))


if __name__ == "__main__":
    one_rank() if sys.argv[1:] else main()
