"""The ranks that share one search. Without MPI, a team of one."""

import contextlib
import itertools
import os
import signal
import socket
import traceback
from collections.abc import Callable, Iterator
from typing import TypeVar

import jax
import numpy as np
from jaxtyping import PyTree

from gdp_jax._src.base.hardware import Hardware
from gdp_jax._src.base.numerics import stack_rows, take
from gdp_jax._src.base.parallel.link import Link
from gdp_jax._src.base.parallel.signals import Request, listening
from gdp_jax._src.base.shapes import Communicator, Numbers

T = TypeVar("T")

_VISIBLE = ("CUDA_VISIBLE_DEVICES", "ROCR_VISIBLE_DEVICES", "TPU_VISIBLE_CHIPS")
"""The variables that say which of a node's accelerators a process sees."""


class Team:
    """Collective operations. Every rank must make the same calls in the same order."""

    def __init__(self, comm: Communicator = None) -> None:
        self._link = None if comm is None else Link(comm)
        self.rank = self._link.rank if self._link else 0
        self.size = self._link.size if self._link else 1
        self._request = Request()
        self.winding_up = False
        """Set it for last steps that must run in spite of an interruption."""

    @property
    def interrupted(self) -> bool:
        """Whether this rank was asked to stop."""
        return bool(self._request.number) and not self.winding_up

    def hardware(self) -> Hardware:
        """This rank's devices. Ranks of one node that see the same accelerators share them out."""
        seen = Hardware.current()
        if not self._link:
            return seen
        views = self.all_gather((socket.gethostname(), [os.environ.get(n) for n in _VISIBLE]))
        neighbours = [rank for rank, view in enumerate(views) if view == views[self.rank]]
        if seen.is_cpu or os.environ.get("SLURM_GPUS_PER_TASK"):  # Slurm has shared them out.
            return seen
        return seen.share(neighbours.index(self.rank), len(neighbours))

    def edges(self, total: int) -> np.ndarray:
        """Rank r owns rows `edges[r]` up to `edges[r + 1]` of `total`."""
        return np.arange(self.size + 1) * total // self.size

    def share(self, total: int) -> np.ndarray:
        """The row numbers that this rank owns."""
        return np.arange(*self.edges(total)[self.rank : self.rank + 2])

    def all_gather(self, item: T) -> list[T]:
        """Every rank's `item`, in rank order."""
        return self._link.all_gather(item) if self._link else [item]

    def gather_arrays(self, arrays: T) -> T:
        """Every rank's host arrays, which have one shape on all, along a new first axis."""
        if self._link:
            return self._link.gather_arrays(arrays)
        return jax.tree.map(lambda array: np.asarray(array)[None], arrays)

    def sum(self, value: Numbers) -> Numbers:
        """The sum over ranks, identical to the last bit on all of them."""
        return np.sum(self.all_gather(value), axis=0)

    def concatenate(self, rows: T) -> T:
        """Every rank's rows, joined."""
        return stack_rows(self.all_gather(rows)) if self._link else rows

    def spread(self, function: Callable[[PyTree], T], rows: PyTree) -> T:
        """Apply `function` to this rank's share of rows that all ranks hold; join the results."""
        if not self._link:
            return function(rows)
        return self.concatenate(function(take(rows, self.share(len(jax.tree.leaves(rows)[0])))))

    def pick(self, local: T, which: np.ndarray, total: int) -> T:
        """The rows `which` of a sharded table, in that order, on every rank."""
        if not self._link:
            return take(local, which)
        low, high = self.edges(total)[self.rank : self.rank + 2]
        places = np.flatnonzero((which >= low) & (which < high))
        places, rows = self.concatenate((places, take(local, which[places] - low)))
        return take(rows, np.argsort(places))

    def rebalance(self, local: T, copies: np.ndarray, total: int) -> T:
        """Repeat each local row `copies` times, and even out the shards, keeping the order."""
        if not self._link:
            return take(local, np.repeat(np.arange(len(copies)), copies))
        ends = sum(self.all_gather(int(copies.sum()))[: self.rank]) + np.cumsum(copies)
        parcels = []
        for low, high in itertools.pairwise(self.edges(total)):
            bound = np.minimum(ends, high) - np.maximum(ends - copies, low)
            parcels.append((take(local, bound > 0), bound[bound > 0]))
        rows, repeats = stack_rows(self._link.deliver(parcels))
        return take(rows, np.repeat(np.arange(len(repeats)), repeats))

    def agree(self, prepare: Callable[[], T]) -> T:
        """Run `prepare` on every rank; if it fails on one, raise on all."""
        if not self._link:
            return prepare()
        self._link.meet()
        try:
            prepared = prepare()
        except Exception as error:
            self.all_gather(f"{type(error).__name__}: {error}")
            raise
        for rank, failure in enumerate(self.all_gather("")):
            if failure:
                raise RuntimeError(f"rank {rank} could not start: {failure}")
        return prepared

    @contextlib.contextmanager
    def failing_together(self) -> Iterator[None]:
        """End the whole job if this rank fails, since the others would wait for ever."""
        try:
            yield
        except BaseException:
            if self._link and self.size > 1:
                self._link.abort(traceback.format_exc())
            raise

    @contextlib.contextmanager
    def together(self) -> Iterator[None]:
        """As `failing_together`, for a search that can wind up.

        Ctrl-C and SIGTERM only set `interrupted`, so that all ranks can stop at the same place.
        """
        with listening(signal.SIGINT, signal.SIGTERM) as self._request, self.failing_together():
            yield
            self._request.number = max(self.all_gather(self._request.number))
