"""Messages between MPI ranks, carried by mpi4jax.

Payloads travel as bytes, so that counts and float64 sums stay exact when JAX is in float32, and in
buffers of a few fixed sizes, so that the collectives compile a few times only.
"""

import functools
import os
import pickle
import sys
import time
from collections.abc import Callable
from types import ModuleType
from typing import NoReturn, TypeVar, cast

import jax
import numpy as np

from gdp_jax._src.base.hardware import host_cpu
from gdp_jax._src.base.numerics import power_of_two
from gdp_jax._src.base.shapes import Communicator

T = TypeVar("T")

_INSTALL = """comm needs the MPI extra. In an activated environment with a C++ compiler, run
    pip install mpich mpi4py nanobind setuptools   # leave out mpich if the system has MPI
    pip install --no-build-isolation mpi4jax
which is what the extra gdp_jax[mpi] lists, built against the JAX that you have."""
_FIRST = 2048
_HEADER = 8
_LARGEST_MESSAGE = 2**28
"""MPI counts in a C int, so longer payloads go in pieces."""


def _in_pieces(
    send: Callable[[jax.Array], jax.Array], payload: bytes, size: int, senders: int
) -> np.ndarray:
    """What `send` returns for `payload` padded to `size`, joined along the last axis.

    The buffers are on the CPU, as mpi4jax has no collectives for TPUs or ROCm.
    """
    piece = min(size, max(_LARGEST_MESSAGE // power_of_two(senders), 1))
    host, parts = host_cpu("comm"), []
    for start in range(0, size, piece):
        buffer = np.frombuffer(payload[start : start + piece].ljust(piece, b"\0"), np.uint8)
        parts.append(np.asarray(send(jax.device_put(buffer, host))))
    return np.concatenate(parts, axis=-1)


def _check_launch(world_size: int) -> None:
    tasks = int(os.environ.get("SLURM_STEP_NUM_TASKS") or 1)
    if tasks > 1 and world_size == 1:
        raise RuntimeError(
            f"Slurm started {tasks} tasks, but MPI sees each as a world of one rank, so each would "
            "search alone and write the same files. Launch with srun --mpi=pmix or srun --mpi=pmi2 "
            "(srun --mpi=list shows which you have), or with mpiexec."
        )


class _Channel:
    """Compiled collectives on a communicator of their own, which the user's messages cannot enter."""

    def __init__(self, comm: Communicator, mpi4jax: ModuleType) -> None:
        def shift(buffer: jax.Array, distance: int) -> jax.Array:
            source, dest = (
                (comm.Get_rank() + way) % comm.Get_size() for way in (-distance, distance)
            )
            return mpi4jax.sendrecv(buffer, buffer, source, dest, sendtag=0, recvtag=0, comm=comm)

        self.comm = comm
        self.all_gather = jax.jit(functools.partial(mpi4jax.allgather, comm=comm))
        self.shift = jax.jit(shift, static_argnames="distance")


@functools.cache
def _channel_key() -> int:
    from mpi4py import MPI

    return MPI.Comm.Create_keyval(delete_fn=lambda _comm, _key, channel: channel.comm.Free())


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
        self.bytes_received = 0
        self._comm, self._mpi4jax = comm, mpi4jax
        if comm == MPI.COMM_WORLD:
            _check_launch(self.size)

    @functools.cached_property
    def _channel(self) -> _Channel:
        """Made once for each of the user's communicators, by all ranks together, and freed with it."""
        if self._comm.Get_attr(_channel_key()) is None:
            self._comm.Set_attr(_channel_key(), _Channel(self._comm.Dup(), self._mpi4jax))
        return cast(_Channel, self._comm.Get_attr(_channel_key()))

    def _gather_bytes(self, payload: bytes, size: int) -> list[bytes]:
        self.bytes_received += size * (self.size - 1)
        rows = _in_pieces(self._channel.all_gather, payload, size, self.size)
        return [row.tobytes() for row in rows]

    def all_gather(self, item: T) -> list[T]:
        """Every rank's `item`, in rank order."""
        body = pickle.dumps(item)
        payload = len(body).to_bytes(_HEADER, "little") + body
        parts = self._gather_bytes(payload, _FIRST)
        longest = _HEADER + max(int.from_bytes(part[:_HEADER], "little") for part in parts)
        if longest > _FIRST:
            parts = self._gather_bytes(payload, power_of_two(longest))
        return [pickle.loads(part[_HEADER:]) for part in parts]

    def deliver(self, parcels: dict[int, T]) -> dict[int, T]:
        """Send `parcels[r]` to rank r, and return what came, by sender."""
        packed = {(to - self.rank) % self.size: pickle.dumps(p) for to, p in parcels.items()}
        sizes = self.all_gather({distance: len(body) for distance, body in packed.items()})
        received = {}
        for distance in sorted(set().union(*sizes)):
            size = power_of_two(max(_FIRST, *(sent.get(distance, 0) for sent in sizes)))
            shift = functools.partial(self._channel.shift, distance=distance)
            came = _in_pieces(shift, packed.get(distance, b""), size, 1)
            self.bytes_received += size
            sender = (self.rank - distance) % self.size
            if distance in sizes[sender]:
                received[sender] = pickle.loads(came.tobytes())
        return received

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
