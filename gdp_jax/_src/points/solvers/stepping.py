"""Run a solver from many starts, with its loop on the host.

A solver is written for reverse communication: its step is a pure function that is given the
derivatives which it asked for, and does not know f. So the step compiles once for each dimension,
and a new f compiles only its own derivatives. Accelerators and long searches instead fuse the same
steps with f into one loop on the device.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from gdp_jax._src.base.hardware import Hardware
from gdp_jax._src.base.numerics import power_of_two, stack_rows, take
from gdp_jax._src.base.parallel.devices import in_blocks
from gdp_jax._src.base.parallel.packing import Packing
from gdp_jax._src.base.parallel.workers import (
    BURST_NUMBERS,
    Effort,
    Executable,
    ShareMap,
    in_threads,
    usage,
)
from gdp_jax._src.base.shapes import EitherMatrix, LaneBools, PerRow, Rows
from gdp_jax._src.model.problem import Problem
from gdp_jax._src.model.problem.evaluator import Derivatives, Query, rows_of_a_call
from gdp_jax._src.points.solvers.linalg import sweeping_cost

TABLE_NUMBERS = 4_000_000
"""A loop should be given no more runs than have this many numbers in their states."""
_BLOCK_ENTRIES, _MOST_LANES = 1_200, 64
"""A step works on blocks of about this many entries of Hessians, in at most this many lanes."""
_MOST_LANES_UNOPTIMISED = 16
"""Code that is not vectorised pays in full for each lane of padding."""
_CALL = 300_000
"""The host's part of one step takes as long as computing this many numbers."""
_COPY = 6
"""And this many more for each number in a run's state, which is copied to and fro."""
_UNOPTIMISED = 120
"""A step that was compiled with the least effort takes this many more for each."""
_SMALL_STATE = 64
"""On a state of fewer numbers, a brief loop loses far less time than optimising its step would take."""
_FUSING = 8e9
"""Compiling a solver's loop with f inside takes as long as computing this many numbers."""
_ALIGNMENT = 64
"""XLA copies an array whose address is not a multiple of this many bytes."""
_WORTH_SAVING = 0.1
"""A smaller share of the time is not worth a compilation."""


@dataclasses.dataclass(frozen=True)
class Stepper:
    """A solver. In its state and its derivatives, the last axis of each array holds the lanes."""

    order: int
    """The highest derivative that it needs."""
    query: Callable[[Any], Query]
    """Where a state wants f evaluated. It works on NumPy and JAX arrays."""
    step: Callable[[Any, Any, Derivatives], Any]
    """The next state, from what all runs share, a state, and the answer to its query."""
    has_ended: Callable[[Any, Any], LaneBools]


Answerer = Callable[[PerRow, Rows], Derivatives]
"""A function that stands in for f. It is given the numbers of the runs under way, and their places."""


def _lanes(dimension: int, order: int, effort: Effort) -> int:
    most = _MOST_LANES_UNOPTIMISED if effort == "least" else _MOST_LANES
    return min(
        power_of_two(_BLOCK_ENTRIES / dimension**order), most, rows_of_a_call(dimension, order)
    )


def _effort(problem: Problem, order: int, numbers: int, is_brief: bool) -> Effort:
    """The least, if a step with so many `numbers` in its state is slight beside f, or has little to do."""
    lost = _UNOPTIMISED * numbers + (order == 2) * sweeping_cost(problem.dimension)
    is_slight = lost < _WORTH_SAVING * problem.cost(order)
    return "least" if is_slight or is_brief and numbers < _SMALL_STATE else "step"


@functools.cache
def _compiled_step(
    stepper: Stepper, common: Packing, states: Packing, answers: Packing, lanes: int, effort: Effort
) -> ShareMap:
    """The step on rows, each of which holds a query, whether the run has ended, and its state."""

    def step(column: EitherMatrix, rows: tuple[EitherMatrix, EitherMatrix]) -> EitherMatrix:
        shared = take(common.unpack(column), (..., 0))
        state = stepper.step(shared, states.unpack(rows[0].T)[-1], answers.unpack(rows[1].T))
        return states.pack((stepper.query(state), stepper.has_ended(shared, state), state)).T

    return ShareMap(in_blocks(step, lanes), effort)


def _aligned_zeros(shape: tuple[int, int], dtype: np.dtype) -> np.ndarray:
    """An array that XLA can read where it lies, without a copy."""
    size = math.prod(shape) * dtype.itemsize
    memory = np.zeros(size + _ALIGNMENT, np.uint8)
    return memory[-memory.ctypes.data % _ALIGNMENT :][:size].view(dtype).reshape(shape)


def repays_fusing(problem: Problem, order: int, numbers: int) -> bool:
    """Whether a solver with so many `numbers` in its state should loop on the device.

    On the host's own CPU, that is once the search has lost as much time to calls as it would to compiling.
    """
    if problem.runs_apart or not Hardware.current().is_host:
        return not problem.runs_apart
    lost = _CALL / rows_of_a_call(problem.dimension, order) + _COPY * numbers
    evaluations = problem.meter.local[order] - (problem.meter.local[2] if order == 1 else 0)
    return bool(lost > _WORTH_SAVING * problem.cost(order) and lost * evaluations > _FUSING)


class HostLoop:
    """Runs of one solver on one problem. A run that ends makes room for the next, so rows stay full.

    The rows keep the order of the runs, so that a block holds runs of one sort, which take like times.
    """

    def __init__(
        self,
        problem: Problem,
        stepper: Stepper,
        shared: PyTree,
        first: PyTree,
        *,
        is_brief: bool = False,
        is_recorded: bool = False,
    ) -> None:
        """`first` is the state of every run before its first evaluation, in host arrays.

        It `is_brief` if the whole search will give this solver little to do.
        """
        d, order, query = problem.dimension, stepper.order, stepper.query(first)
        whole = query, np.zeros(query.x.shape[-1], bool), first
        shared = jax.tree.map(lambda a: np.asarray(a)[..., None], shared)
        common = Packing.of(shared)
        self._problem, self._order, self._shared = problem, order, common.pack(shared)
        self._states, self._ended = Packing.of(whole), Packing.of(query).size
        self._table = np.ascontiguousarray(self._states.pack(whole).T)
        self._history = [(np.arange(0), self._table[:0])] if is_recorded else None
        self._f: Executable | None = None
        if problem.runs_apart:
            self._answers = Packing.of(problem.answers_apart(take(query, np.s_[..., :0]), order))
        else:
            rows, self._answers = problem.evaluator.compiled(problem.frame, order)
            self._f = rows.calls.on_first_device()
        effort = _effort(problem, order, self._states.size, is_brief)
        self._lanes, self._room = _lanes(d, order, effort), rows_of_a_call(d, order)
        step = _compiled_step(stepper, common, self._states, self._answers, self._lanes, effort)
        self._step = step.on_first_device()
        # More runs at once would save no calls worth saving, and all would end later.
        enough = power_of_two(_CALL / _WORTH_SAVING / problem.cost(order))
        self._at_once = min(max(enough, problem.evaluator.lanes(order)), self._room)

    def _examples(self) -> list[tuple[Executable, PyTree, PyTree]]:
        """Each compiled function, with arguments of the shapes that it takes."""
        table, size = np.zeros((self._room, self._states.size), self._table.dtype), np.int32(0)
        answers = np.zeros((self._room, self._answers.size), table.dtype)
        of_f = [(self._f, self._problem.frame, (table[:, : self._ended], size))] if self._f else []
        return [(self._step, self._shared, ((table, answers), size)), *of_f]

    def compile_ahead(self) -> None:
        """Let a spare core compile the step."""
        step, *arguments = self._examples()[0]
        step.compile_ahead(*arguments)

    def history(self) -> tuple[PerRow, PyTree]:
        """If the loop `is_recorded`, each state that a run has had after a step, and the number of that run."""
        assert self._history
        runs, rows = stack_rows(self._history)
        return runs, self._states.unpack(rows.T)[-1]

    def _answers_to(self, table: np.ndarray, runs: PerRow, answer: Answerer | None) -> EitherMatrix:
        problem, size = self._problem, len(runs)
        if answer:
            given = answer(runs, table[:size, : problem.dimension])
            given = jax.tree.map(lambda a: np.moveaxis(a, 0, -1), given)
        elif self._f:
            return self._f.one(problem.frame, (table[:, : self._ended], np.int32(size)))
        else:
            given = problem.answers_apart(self._states.unpack(table[:size].T)[0], self._order)
        return np.resize(self._answers.pack(given).T, (self._room, self._answers.size))

    def _work(
        self,
        waiting: PerRow,
        allowance: float,
        answer: Answerer | None,
        may_halt: bool,
    ) -> tuple[int, int]:
        """Make these runs. Returns the evaluations, and the lanes that were computed for them."""
        problem, spent, lanes, next_look = self._problem, 0, 0, 0.0
        runs, waiting = waiting[: self._at_once], waiting[self._at_once :]
        table = _aligned_zeros((self._room, self._states.size), self._table.dtype)
        table[: len(runs)] = self._table[runs]
        while (size := len(runs)) and spent + size <= allowance:
            if may_halt and spent >= next_look:
                if problem.meter.is_late():
                    break
                next_look = spent + BURST_NUMBERS / problem.cost(self._order)
            rows = table, self._answers_to(table, runs, answer)
            stepped = np.asarray(self._step.one(self._shared, (rows, np.int32(size))))[:size]
            spent, lanes = spent + size, lanes + size + -size % self._lanes
            problem.raise_failure()
            if self._history is not None:
                self._history.append((runs, stepped.copy()))
            if not (has_ended := stepped[:, self._ended] > 0).any():
                table[:size] = stepped
                continue
            self._table[runs[has_ended]] = stepped[has_ended]
            going = np.flatnonzero(~has_ended)
            new, waiting = waiting[: size - len(going)], waiting[size - len(going) :]
            runs = np.concatenate([runs[going], new])
            np.take(stepped, going, axis=0, out=table[: len(going)], mode="clip")
            table[len(going) : len(runs)] = self._table[new]
        self._table[runs] = table[: len(runs)]
        return spent, lanes

    def _threads(self, steps: float) -> int:
        wanted = self._problem.threads(len(self._table) * steps, self._order, _CALL / self._room)
        wanted = min(wanted, len(self._table) // min(self._at_once, 2 * self._lanes))
        is_shared = wanted > 1 and all(f.is_safe_in_threads(*rest) for f, *rest in self._examples())
        return wanted if is_shared else 1

    def run(
        self,
        steps: float,
        allowance: float = np.inf,
        *,
        answer: Answerer | None = None,
        may_halt: bool = True,
    ) -> PyTree:
        """The state in which each run ends, after at most `steps` each, and `allowance` evaluations in all.

        `answer` may stand in for f, and then counts its own evaluations.
        """
        count = len(self._table)
        # How a tight budget is spent must not depend on the number of cores.
        threads = self._threads(steps) if allowance >= count * steps and not answer else 1
        options = allowance, answer, may_halt
        parts = [
            functools.partial(self._work, np.arange(i, count, threads), *options)
            for i in range(threads)
        ]
        spent, lanes = np.sum(in_threads(parts), axis=0)
        usage.add([spent], lanes)
        self._problem.meter.charge(0 if answer else int(spent), self._order)
        return self._states.unpack(self._table.T)[-1]
