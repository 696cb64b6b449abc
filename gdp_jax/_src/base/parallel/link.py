"""Messages between MPI ranks: arrays of weights and samples by mpi4jax, and all else by mpi4py."""

import functools
import os
import sys
import time
from types import ModuleType
from typing import NoReturn, TypeVar, cast

import jax
import numpy as np

from gdp_jax._src.base.hardware import host_cpu
from gdp_jax._src.base.shapes import Communicator

T = TypeVar("T")

_INSTALL = """comm needs the MPI extra. In an activated environment with a C++ compiler, run
    pip install mpich mpi4py nanobind setuptools   # leave out mpich if the system has MPI
    pip install --no-build-isolation mpi4jax
which is what the extra gdp_jax[mpi] lists, built against the JAX that you have."""


def _check_launch(world_size: int) -> None:
    tasks = int(os.environ.get("SLURM_STEP_NUM_TASKS") or 1)
    if tasks > 1 and world_size == 1:
        raise RuntimeError(
            f"Slurm started {tasks} tasks, but MPI sees each as a world of one rank, so each would "
            "search alone and write the same files. Launch with srun --mpi=pmix or srun --mpi=pmi2 "
            "(srun --mpi=list shows which you have), or with mpiexec."
        )


class _Channel:
    """Copies of a communicator, which the user's messages cannot enter. The two libraries must not share one."""

    def __init__(self, comm: Communicator, mpi4jax: ModuleType) -> None:
        from mpi4py.util import pkl5

        self.objects, self._arrays = pkl5.Intracomm(comm.Dup()), comm.Dup()
        gather = functools.partial(mpi4jax.allgather, comm=self._arrays)
        self.gather_arrays = jax.jit(functools.partial(jax.tree.map, gather))

    def free(self) -> None:
        """Give the copies back."""
        self.objects.Free()
        self._arrays.Free()


@functools.cache
def _channel_key() -> int:
    from mpi4py import MPI

    return MPI.Comm.Create_keyval(delete_fn=lambda _comm, _key, channel: channel.free())


class Link:
    """One rank's end of an mpi4py communicator."""

    def __init__(self, comm: Communicator) -> None:
        try:
            import mpi4jax
            from mpi4py import MPI
        except ImportError as error:
            raise ImportError(_INSTALL) from error
        if not isinstance(comm, MPI.Intracomm):
            raise TypeError(f"comm must be an mpi4py communicator, not {type(comm).__name__}")
        host_cpu("comm")  # Fail here, before any rank waits for another.
        self.rank: int = comm.Get_rank()
        self.size: int = comm.Get_size()
        self._comm, self._mpi4jax = comm, mpi4jax
        if comm == MPI.COMM_WORLD:
            _check_launch(self.size)

    @functools.cached_property
    def _channel(self) -> _Channel:
        """Made once for each of the user's communicators, by all ranks together, and freed with it."""
        if self._comm.Get_attr(_channel_key()) is None:
            self._comm.Set_attr(_channel_key(), _Channel(self._comm, self._mpi4jax))
        return cast(_Channel, self._comm.Get_attr(_channel_key()))

    def all_gather(self, item: T) -> list[T]:
        """Every rank's `item`, in rank order."""
        return self._channel.objects.allgather(item)

    def deliver(self, parcels: list[T]) -> list[T]:
        """Send `parcels[r]` to rank r, and return what came from each."""
        return self._channel.objects.alltoall(parcels)

    def gather_arrays(self, arrays: T) -> T:
        """Every rank's host arrays, which have one shape on all, along a new first axis.

        They go through the CPU, as mpi4jax has no collectives for TPUs or ROCm.
        """
        with jax.enable_x64(True):
            on_cpu = jax.device_put(jax.tree.map(np.asarray, arrays), host_cpu("comm"))
            return jax.device_get(self._channel.gather_arrays(on_cpu))

    def meet(self) -> None:
        """Wait for the other ranks, and end the job if one of them never comes."""
        patience = float(os.environ.get("GDP_JAX_WAIT_SECONDS", "60"))
        request, deadline = self._comm.Ibarrier(), time.monotonic() + patience
        while not request.Test():
            if time.monotonic() > deadline:
                self.abort(
                    f"another rank did not reach this call within {patience:g} s. "
                    "If it is only slow, set GDP_JAX_WAIT_SECONDS higher."
                )
            time.sleep(0.001)

    def abort(self, reason: str) -> NoReturn:
        """End the whole job."""
        print(f"gdp_jax: rank {self.rank} ends the job: {reason}", file=sys.stderr, flush=True)
        time.sleep(0.2)  # The launcher drops output that it has not yet forwarded.
        self._comm.Abort(1)
        raise SystemExit(1)


def launched_world() -> Communicator:
    """`MPI.COMM_WORLD` if a launcher started this process as one of several, else None."""
    sizes = ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")
    if all(int(os.environ.get(name) or 1) == 1 for name in sizes):
        return None
    try:
        from mpi4py import MPI
    except ImportError as error:
        raise ImportError(_INSTALL) from error
    _check_launch(MPI.COMM_WORLD.Get_size())
    return MPI.COMM_WORLD
