"""What the kernel is given: records of plain arrays and numbers. It allocates nothing itself."""

from typing import Annotated, Any

import numpy as np

Reals = Annotated[np.ndarray, np.float64]
Ints = Annotated[np.ndarray, np.int32]
Words = Annotated[np.ndarray, np.int64]
Flags = Annotated[np.ndarray, np.int8]

LANES = 4
"""Rows of slopes are padded to a multiple of this, and worked on in vectors."""
OFF_CENTRE = 0.4871
"""Cuts avoid the middle, where symmetric functions have their points."""
CLEARED, GOES_ON, SKIPS = range(3)
"""What a contractor says of a box. With the last, the rest of its list does not apply."""
OPEN, CANDIDATE, STUCK, LAST_CANDIDATE = range(4)
"""What is to become of a box that is left. The last is stuck unless a certificate explains it."""
FLOOR, SURPRISE, REST, WAIT, NOTES = range(5)
"""The numbers that follow a box's two corners. In a box that is left, its fate takes the place of the REST."""


class Record:
    """Its annotated fields lie in one block of 8-byte slots, arrays by their addresses."""

    def __init__(self, **fields: Any) -> None:
        names = type(self).__annotations__
        slots = np.zeros(len(names), np.int64)
        vars(self).update(_slots=slots, _places={name: i for i, name in enumerate(names)})
        vars(self)["address"] = slots.ctypes.data
        for name, value in fields.items():
            setattr(self, name, value)

    def __setattr__(self, name: str, value: Any) -> None:
        kind, slots, place = type(self).__annotations__[name], self._slots, self._places[name]
        if kind is float:
            slots.view(float)[place] = value
        elif kind is int:
            slots[place] = value
        else:
            if not isinstance(value, Record):
                value = np.ascontiguousarray(value, kind.__metadata__[0])
            slots[place] = value.address if isinstance(value, Record) else value.ctypes.data
            vars(self)[name] = value

    def __getattr__(self, name: str) -> Any:
        """A number, which the kernel may have changed."""
        if (kind := type(self).__annotations__.get(name)) not in (int, float):
            raise AttributeError(name)
        return self._slots.view(kind)[self._places[name]].item()


MOST_FACTORS = 24
"""Of a quotient in which a removable 0/0 is sought."""


class Graph(Record):
    """Nodes of which no two are alike, while they are simplified and differentiated."""

    size: int
    capacity: int
    code: Ints
    """It is at most 0 for a constant."""
    first: Ints
    second: Ints
    centre: Reals
    radius: Reals
    """Of a constant."""
    bits: Flags
    """A node's values are multiples of 2 to the minus this; -1 if they are not."""
    traits: Flags
    buckets: Ints
    mask: int
    decisions: int
    curves: int
    """The addresses of the two rules, which fold constants, or 0 if there is nothing for one to fold."""
    scratch: Reals
    limits: int
    quotient: int
    """The address of that entry, which only a tape with curves needs, and the node that it is asked about."""
    factors: Ints
    """Room for `limits`."""

    raw_size: int
    own_size: int
    """Its nodes but for those of the `pieces`."""
    raw_code: Ints
    raw_first: Ints
    raw_second: Ints
    values: Reals
    radii: Reals
    pieces: Ints
    images: Ints
    """The node of each that is on the raw tape."""

    count: int
    given: Ints
    """The nodes to differentiate or to flatten."""
    variables: int
    unknowns: Ints
    """The nodes of the variables."""
    marks: Ints
    tangents: Ints
    results: Ints


class Flat(Record):
    """The nodes that some outputs need, with each sum as one. Constants come first, and then the variables."""

    size: int
    constants: int
    variables: int
    code: Ints
    start: Ints
    terms: Ints
    """The operands of each node, from its `start` to the next. A table's are its index, its entries and a zero."""
    factors: Reals
    offset: Reals
    """The constant of a sum, or the value of a constant."""
    offset_error: Reals
    blur: Reals
    """The relative error of a sum's terms, with that of adding them up. It is 0 for an exact copy or negation."""
    bits: Flags
    outputs: Ints
    output_count: int
    rows: int
    """The first so many outputs are rows, of which something may be required."""
    parent_start: Ints
    parents: Ints
    busiest: int
    """The most parents of one node."""
    slope_span: Ints
    row_span: Ints
    """For each node, the first and the end of the variables that it depends on, and of the rows that depend on it."""

    graph: Graph
    room: int
    """For terms."""
    places: Ints
    slots: Ints
    stack: Ints
    stacked: Reals


class Search(Record):
    """A branch and bound, and the box that it is at. Each thread has its own."""

    dimension: int
    box: Reals
    """Its lower corner, its upper corner and its notes."""
    walls: Reals
    is_optimum: int
    ceiling: float
    """Places where f is higher are not wanted."""
    enough: float
    """A box in which f is surely higher is left open, and not cut."""
    huge: float
    """Beyond it f overflows, and counts as undefined."""
    blame: Reals
    """How much a cut of each side promises."""
    is_hopeless: int
    effort: float
    """Roughly in nanoseconds, but counted and not timed."""

    side: Reals
    knee: Reals
    """Below it a side is measured as it is, and above it by its decades. It is 0 for a side with no core."""
    finest: Reals
    resolution: float
    patience: int
    """A box that is minute as it is given makes no candidate until so many have been examined."""
    small: float
    tiny: float
    """A box is a candidate if it has shrunk to the first, or is below the second."""
    blame_weight: float
    aside: Reals
    aside_count: int
    steps: Words
    """The address of each contractor, and of its `Work`."""
    step_count: int

    boxes: Reals
    count: int
    quota: float
    most: int
    """The effort and the boxes that each of those may take."""
    stack: Reals
    depth: int
    left: Reals
    left_count: int
    room: int
    examined: int
    spans: Reals


class Work(Record):
    """What is known of a flat tape over the box that a search is at."""

    flat: Flat
    search: Search
    decisions: int
    curves: int
    low: Reals
    high: Reals
    state: Flags
    memo: Reals
    """For each curve: the ends of its operand when it was last bounded, and its values there."""
    out: Reals
    is_shift_fixed: int
    stairs: Ints
    stair_count: int
    pins: Ints
    cost: float
    """The effort of one pass."""
    found: Reals
    """Where `enclose` writes."""

    # The rows are f, if it `has_value`; the equations; the inequalities; and the slopes of f or of its Lagrangian.
    has_value: int
    equations: int
    inequalities: int
    slopes: int
    wanted: Reals
    """The two ends of what each row must be. They are NaN if nothing is required of it."""
    given: Reals
    """The ends of the variables that follow x, which are the multipliers and their switches."""

    dirty: Words
    stale: Words
    saved: Reals
    saved_state: Flags
    rests: Reals

    width: int
    gradient: Reals
    """(nodes, width): the slopes of each node's affine form."""
    centre: Reals
    slack: Reals
    reach: Reals
    error: Reals
    by: Reals
    """The error of each node's own linearisation, and its slope in each of the `terms`."""

    height: int
    adjoint: Reals
    """(nodes, height): how each row changes with each node."""
    private: Reals
    most_columns: int
    columns: int
    live_count: int
    live: Ints
    scale: Reals
    matrix: Reals
    tableau: Reals
    basic: Ints
    nonbasic: Ints
    ends: Reals
    point: Reals
    ratios: Reals
    order: Ints
    weights: Reals
    is_done: Flags
    normals: Reals
