"""Messages between MPI ranks, carried by mpi4jax.

Payloads travel as bytes, so that counts and float64 sums stay exact when JAX is in float32, and in
buffers of a few fixed sizes, so that the collectives compile a few times only.
"""

import functools
import os
import pickle
import sys
import time
from typing import Any, NoReturn

import jax
import numpy as np

from gdp_jax.numerics import power_of_two

_INSTALL = """comm needs the MPI extra. In an activated environment with a C++ compiler, run
    pip install mpich mpi4py nanobind setuptools   # leave out mpich if the system has MPI
    pip install --no-build-isolation mpi4jax
which is what the extra gdp_jax[mpi] lists, built against the JAX that you have."""
_FIRST = 2048
_HEADER = 8


def _padded(payload: bytes, size: int) -> np.ndarray:
    return np.frombuffer(payload[:size].ljust(size, b"\0"), np.uint8)


class Link:
    """One rank's end of an mpi4py communicator."""

    def __init__(self, comm: Any) -> None:
        try:
            import mpi4jax
            from mpi4py import MPI
        except ImportError as error:
            raise ImportError(_INSTALL) from error
        if not isinstance(comm, MPI.Intracomm):
            raise TypeError(f"comm must be an mpi4py communicator, not {type(comm).__name__}")
        self.rank: int = comm.Get_rank()
        self.size: int = comm.Get_size()
        self.bytes_received = 0
        self._comm, self._mpi4jax = comm, mpi4jax
        self._all_gather = jax.jit(functools.partial(mpi4jax.allgather, comm=comm))
        self._shift = jax.jit(self._send_ahead, static_argnums=1)

    def _send_ahead(self, buffer: jax.Array, distance: int) -> jax.Array:
        source, dest = (self.rank - distance) % self.size, (self.rank + distance) % self.size
        return self._mpi4jax.sendrecv(buffer, buffer, source=source, dest=dest, comm=self._comm)

    def _gather_bytes(self, payload: bytes, size: int) -> list[bytes]:
        self.bytes_received += size * (self.size - 1)
        return [row.tobytes() for row in np.asarray(self._all_gather(_padded(payload, size)))]

    def all_gather(self, item: Any) -> list[Any]:
        """Every rank's `item`, in rank order."""
        body = pickle.dumps(item)
        payload = len(body).to_bytes(_HEADER, "little") + body
        parts = self._gather_bytes(payload, _FIRST)
        longest = _HEADER + max(int.from_bytes(part[:_HEADER], "little") for part in parts)
        if longest > _FIRST:
            parts = self._gather_bytes(payload, power_of_two(longest))
        return [pickle.loads(part[_HEADER:]) for part in parts]

    def deliver(self, parcels: dict[int, Any]) -> dict[int, Any]:
        """Send `parcels[r]` to rank r, and return what came, by sender."""
        packed = {(to - self.rank) % self.size: pickle.dumps(p) for to, p in parcels.items()}
        sizes = self.all_gather({distance: len(body) for distance, body in packed.items()})
        received = {}
        for distance in sorted(set().union(*sizes)):
            size = power_of_two(max(_FIRST, *(sent.get(distance, 0) for sent in sizes)))
            came = np.asarray(self._shift(_padded(packed.get(distance, b""), size), distance))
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


def launched_world() -> Any:
    """`MPI.COMM_WORLD` if a launcher started this process as one of several, else None."""
    sizes = ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")
    if all(int(os.environ.get(name, "1")) == 1 for name in sizes):
        return None
    try:
        from mpi4py import MPI
    except ImportError as error:
        raise ImportError(_INSTALL) from error
    return MPI.COMM_WORLD
