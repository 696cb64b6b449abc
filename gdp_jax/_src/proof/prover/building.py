"""Have the kernel simplify a raw tape, differentiate it, and flatten some of its nodes."""

from collections.abc import Callable

import numpy as np

from gdp_jax._src.proof.kernel import entries
from gdp_jax._src.proof.kernel.records import MOST_FACTORS, Flat, Graph
from gdp_jax._src.proof.prover.writing import Written
from gdp_jax._src.proof.tape import operations as op
from gdp_jax._src.proof.tape.nodes import MOST_NODES

_GROWTH = 4


def rules_for(codes: np.ndarray) -> dict[str, int]:
    """The addresses of the rules that these operations need. The others are not compiled for them."""
    has_decisions = ((codes >= op.FIRST_DECISION) & (codes < op.FIRST_CURVE)).any()
    needs = {"decisions": has_decisions, "curves": (codes >= op.FIRST_CURVE).any()}
    return {name: entries.address(name) if is_needed else 0 for name, is_needed in needs.items()}


def _integers(*shape: int) -> np.ndarray:
    return np.zeros(shape, np.int32)


class Builder:
    """A graph of a fixed capacity. Once that is reached, its nodes mean nothing."""

    def __init__(self, written: Written, capacity: int) -> None:
        tape, buckets = written.tape, 2 << capacity.bit_length()
        self._graph = Graph(
            capacity=capacity,
            **{name: _integers(capacity) for name in ("code", "first", "second")},
            **{name: np.zeros(capacity) for name in ("centre", "radius")},
            **{name: np.zeros(capacity, np.int8) for name in ("bits", "traits")},
            buckets=_integers(buckets),
            mask=buckets - 1,
            **(rules := rules_for(tape.code[: written.size])),
            limits=rules["curves"] and entries.address("limits"),
            scratch=np.zeros(16),
            factors=_integers(4 * MOST_FACTORS),
            own_size=written.size,
            raw_size=len(tape.code),
            raw_code=tape.code,
            raw_first=tape.first,
            raw_second=tape.second,
            values=tape.values,
            radii=tape.radii,
            pieces=written.pieces,
            images=_integers(len(tape.code)),
        )
        entries.call("rewrite", self._graph)
        images = self._graph.images
        self.variables, self.functions = images[written.variables], images[written.functions]
        self.lagrangian, self.outputs = images[written.lagrangian], images[written.outputs]

    @property
    def is_full(self) -> bool:
        """Whether the capacity has been reached."""
        return self._graph.size == self._graph.capacity

    def _give(self, nodes: np.ndarray, variables: int) -> Graph:
        graph = self._graph
        graph.given, graph.count, graph.marks = nodes, len(nodes), _integers(graph.size)
        graph.unknowns, graph.variables = self.variables, variables
        return graph

    def derivatives(self, nodes: np.ndarray, variables: int) -> np.ndarray:
        """For each node in turn, those by the first so many variables."""
        graph = self._give(nodes, variables)
        graph.tangents, graph.results = _integers(graph.size), _integers(len(nodes) * variables)
        entries.call("rewrite", graph)
        return graph.results

    def flattened(self, outputs: np.ndarray, rows: int, sides: int, variables: int) -> Flat | None:
        """A tape of so many variables, of which the first are `sides` of the box. None if it has no room."""
        graph = self._give(outputs, sides)
        size, room = graph.size + 1, 2 * graph.capacity
        flat = Flat(
            graph=graph,
            variables=variables,
            rows=rows,
            room=room,
            output_count=len(outputs),
            outputs=_integers(len(outputs)),
            **{name: _integers(size) for name in ("code", "start", "places", "slots", "stack")},
            **{name: _integers(size, 2) for name in ("slope_span", "row_span")},
            **{name: np.zeros(size) for name in ("offset", "offset_error", "blur")},
            bits=np.zeros(size, np.int8),
            terms=_integers(room + size),
            factors=np.zeros(room + size),
            stacked=np.zeros(3 * size + 2),
        )
        if self.is_full or not entries.call("flatten", flat):
            return None
        size = flat.size
        for name in ("places", "slots", "stack", "stacked"):
            setattr(flat, name, np.zeros(0))
        flat.graph, terms = Graph(), flat.terms[: flat.start[size]]
        owners = np.repeat(np.arange(size), np.diff(flat.start[: size + 1]))
        uses = np.bincount(terms, minlength=size)
        flat.parents, flat.parent_start = (
            owners[np.argsort(terms, kind="stable")],
            np.append(0, uses.cumsum()),
        )
        flat.busiest = uses.max()
        return flat


def build(written: Written, make: Callable[[Builder], Flat | None]) -> Flat:
    """What `make` gives, with a builder that is large enough."""
    capacity = _GROWTH * len(written.tape.code)
    while (flat := make(Builder(written, min(capacity, MOST_NODES)))) is None:
        if capacity >= MOST_NODES:
            raise op.TooLarge
        capacity *= _GROWTH
    return flat
