"""A list of contractors, with the memory in which threads apply it to boxes."""

import collections
import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from gdp_jax._src.proof.kernel import entries
from gdp_jax._src.proof.kernel.records import FLOOR, LANES, NOTES, REST, Flat, Search, Work
from gdp_jax._src.proof.prover.building import rules_for
from gdp_jax._src.proof.tape import operations as op

MOST_IN_TURN = 4_096
"""The most boxes that are examined for one that is given."""
_TERM_EFFORT, _CURVE_EFFORT = 4, 40
"""In nanoseconds on one core. `experiments.benchmarks.prover` prints how the effort that is counted compares with the clock."""
_READ_OF_A_LIST = 100
"""A longer table costs about as much as so many terms, as few of its entries are read."""
_SHARED_FOR_A_ROW = 8
"""The errors of at most so many nodes for each row get a column."""
_MOST_SLOPES = 2e8
_HUGE = np.finfo(float).max


class Rows(NamedTuple):
    """A flat tape, and what its rows are."""

    flat: Flat
    has_value: int = 0
    equations: int = 0
    inequalities: int = 0
    slopes: int = 0

    @property
    def cost(self) -> float:
        """The effort of one pass of plain intervals."""
        flat = self.flat
        codes, terms = flat.code[: flat.size], np.diff(flat.start[: flat.size + 1])
        read = np.where(codes == op.SUM, terms, np.minimum(terms, _READ_OF_A_LIST))
        return float(
            _TERM_EFFORT * (int(read.sum()) + flat.size - flat.constants)
            + _CURVE_EFFORT * np.count_nonzero(codes >= op.FIRST_CURVE)
        )


Steps = tuple[tuple[str, Rows], ...]
"""Contractors by the names of their entries, each with its tape."""


class Bounds(NamedTuple):
    """What is known of a tape's outputs, in each of some boxes."""

    ends: np.ndarray
    """(boxes, 2, outputs)."""
    state: np.ndarray
    verdict: np.ndarray
    """That of the last contractor that was applied."""
    corners: np.ndarray
    floor: np.ndarray
    """What those have left of each box, and their bound on f."""

    @property
    def low(self) -> np.ndarray:
        return self.ends[:, 0]

    @property
    def high(self) -> np.ndarray:
        return self.ends[:, 1]


def _padded(count: int) -> int:
    return -(-count // LANES) * LANES


@np.errstate(all="ignore")
def _with_constants(work: Work) -> Work:
    count = work.flat.constants
    value, radius = work.flat.offset[:count], work.flat.offset_error[:count]
    radius = np.where((value != 0) & (np.abs(value) < op.TINY), radius + op.TINY, radius)
    for ends, way in ((work.low, -1), (work.high, 1)):
        end = np.where(radius > 0, np.nextafter(value + way * radius, way * np.inf), value)
        ends[:count] = way * np.maximum(np.where(np.isnan(end), np.inf, way * end), -_HUGE)
    work.state[:count] = np.where(
        np.isnan(value), op.VOID, np.where(np.isinf(value), op.PARTIAL, op.SMOOTH)
    )
    work.centre[:count] = np.where(np.isfinite(value), value, 0)
    work.slack[:count] = work.error[:count] = np.where(np.isfinite(value), radius, np.inf)
    return work


def _linear_parts(flat: Flat, d: int) -> dict[str, Any]:
    size, width, height = flat.size, _padded(d), _padded(flat.rows)
    if size * (width + height) > _MOST_SLOPES:
        raise op.TooLarge
    columns = width + _padded(min(size, _SHARED_FOR_A_ROW * height))
    return {
        "height": height,
        "most_columns": columns,
        "gradient": np.zeros((size, width)),
        "adjoint": np.zeros((size, height)),
        "by": np.zeros(flat.start[size]),
        **{name: np.zeros((height + 1, columns)) for name in ("matrix", "tableau")},
        **{
            name: np.zeros(2 * (columns + height))
            for name in ("private", "scale", "ends", "point", "ratios", "weights")
        },
        **{
            name: np.zeros(columns + height, np.int32)
            for name in ("live", "basic", "nonbasic", "order")
        },
        "is_done": np.zeros(2 * d, np.int8),
        "normals": np.zeros((d + 2, 3 * width + 8)),
    }


def _work(search: Search, rows: Rows, is_linear: bool) -> Work:
    flat, size, d = rows.flat, rows.flat.size, search.dimension
    codes = flat.code[:size]
    stairs = np.flatnonzero((codes == op.FLOOR) | (codes == op.TRUNCATE))
    work = Work(
        **rows._asdict(),
        **rules_for(codes),
        **(_linear_parts(flat, d) if is_linear else {}),
        **{name: np.zeros(size) for name in ("low", "high", "centre", "slack", "reach", "error")},
        **{name: np.zeros(size, np.int8) for name in ("state", "saved_state")},
        **{name: np.zeros(size // 64 + 1, np.int64) for name in ("dirty", "stale")},
        search=search,
        memo=np.full(4 * size * bool((codes >= op.FIRST_CURVE).any()), np.nan),
        out=np.zeros(12),
        stairs=stairs,
        stair_count=len(stairs),
        pins=np.zeros_like(stairs),
        cost=rows.cost,
        wanted=np.full(2 * flat.rows, np.nan),
        given=np.zeros(2 * (flat.variables - d)),
        saved=np.zeros(4 * size),
        rests=np.zeros(2 * np.diff(flat.start[: size + 1]).max()),
        width=_padded(d),
    )
    return _with_constants(work)


class Machine:
    """Each call borrows the memory of one worker, so any number of threads can call at once."""

    def __init__(self, steps: Steps, dimension: int) -> None:
        """It compiles what it needs now, unless that is on disk."""
        self._steps, self._dimension = steps, dimension
        self._idle = collections.deque([self._worker()])

    def _worker(self) -> tuple[Search, Work]:
        d, names = self._dimension, [name for name, _ in self._steps]
        search = Search(
            dimension=d,
            box=np.zeros(2 * d + NOTES),
            blame=np.zeros(_padded(d)),
            spans=np.zeros(3 * d),
            enough=np.inf,
        )
        is_linear = "affine" in names or "multipliers" in names
        works = {
            rows: _work(search, rows, is_linear)
            for rows in dict.fromkeys(rows for _, rows in self._steps)
        }
        search.steps = np.array(
            [(entries.address(name), works[rows].address) for name, rows in self._steps]
        )
        search.step_count, vars(search)["works"] = len(names), works
        return search, works[self._steps[-1][1]]

    @contextlib.contextmanager
    def borrowed(self, **settings: Any) -> Iterator[tuple[Search, Work]]:
        """A search with these fields, and the work of its last contractor."""
        try:
            worker = self._idle.pop()
        except IndexError:
            worker = self._worker()
        for name, value in settings.items():
            setattr(worker[0], name, value)
        yield worker
        self._idle.append(worker)

    def enclose(self, corners: np.ndarray, **settings: Any) -> Bounds:
        """Apply the list once to each box."""
        count, d = len(corners), self._dimension
        boxes = np.zeros((count, 2 * d + NOTES))
        boxes[:, : 2 * d], boxes[:, 2 * d + FLOOR] = corners.reshape(count, 2 * d), -np.inf
        with self.borrowed(boxes=boxes, count=count, **settings) as (_, work):
            found = work.found = np.zeros((count, 3, work.flat.output_count))
            entries.call("enclose", work)
        left, notes = boxes[:, : 2 * d].reshape(count, 2, d), boxes[:, 2 * d :]
        return Bounds(found[:, :2], found[:, 2], notes[:, REST], left, notes[:, FLOOR])

    def explore(self, boxes: np.ndarray, **settings: Any) -> tuple[np.ndarray, int, float]:
        """Branch and bound on rows of corners and notes: the rows that are left, the boxes examined and the effort."""
        parts = [boxes[:0]]
        with self.borrowed(examined=0, effort=0, **settings) as (search, _):
            if not search.room:
                search.room, search.depth = 2 * MOST_IN_TURN, MOST_IN_TURN
                search.left, search.stack = np.empty((2, search.room, boxes.shape[1]))
            while len(boxes):
                search.boxes, search.count, search.left_count = boxes, len(boxes), 0
                boxes = boxes[entries.call("explore", search) :]
                parts.append(search.left[: search.left_count].copy())
            return np.concatenate(parts), search.examined, search.effort
