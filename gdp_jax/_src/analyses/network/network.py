"""Minima, the saddles that join them, and the routes between them."""

import dataclasses
import itertools
import textwrap
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.cluster.hierarchy import DisjointSet
from scipy.sparse import csgraph

from gdp_jax._src.analyses.network import exports
from gdp_jax._src.base import checks
from gdp_jax._src.base.shapes import Json
from gdp_jax._src.search.results import archive, tables
from gdp_jax._src.search.results.drawing import draw
from gdp_jax._src.search.results.exports import optional_package
from gdp_jax._src.search.results.format import packed_part, unpacked_part
from gdp_jax._src.search.results.result import Result

_PARTS = ("minima", "saddles")


class Route(NamedTuple):
    """A way from one minimum to another."""

    minima: np.ndarray
    """The rows of `Network.minima` that it passes, from the first to the last."""
    saddles: np.ndarray
    """The rows of `Network.saddles` between them."""
    height: float
    """The greatest value of f on the way."""
    barrier: float
    """That, less the value at the start."""


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Network:
    """What `connect` returns. Several saddles may join one pair, and a saddle may join a minimum to its own copy."""

    minima: Result
    """Lowest first."""
    saddles: Result
    """Those of index 1, lowest first."""
    edges: np.ndarray
    """(saddles, 2): the rows of `minima` that each joins, or -1 where a path reaches none."""
    paths: tuple[np.ndarray, ...]
    """For each saddle, flat vectors along the steepest descents, from its first end over it to its second."""
    message: str
    """Why any path has no minimum."""

    @property
    def barriers(self) -> np.ndarray:
        """(saddles, 2): the height of each saddle over each of its minima, or NaN."""
        return self.saddles.fun[:, None] - np.append(self.minima.fun, np.nan)[self.edges]

    @property
    def links(self) -> np.ndarray:
        """The rows of `saddles` that have a minimum at both ends."""
        return np.flatnonzero((self.edges >= 0).all(axis=1))

    def lowest_path(self, start: int, end: int) -> Route:
        """The route between two rows of `minima` whose highest saddle is lowest; of those, the shortest.

        Raises:
            ValueError: No known saddles join the two.
        """
        for name, row in ("start", start), ("end", end):
            checks.check_integer(name, row, 0, len(self.minima) - 1)
        joined, lowest = DisjointSet(range(count := len(self.minima))), dict[tuple[int, ...], int]()
        for saddle in self.links:
            if joined.connected(start, end):
                break
            pair = tuple(sorted(self.edges[saddle].tolist()))
            joined.merge(*pair)
            lowest.setdefault(pair, saddle)
        if not joined.connected(start, end):
            raise ValueError(f"no known saddles join minimum {start} to minimum {end}")
        # Of routes with as few steps, the one over lower saddles is a little shorter.
        lengths = count * len(self.saddles) + np.array(list(lowest.values()), float)
        pairs = np.array(list(lowest), np.int32).reshape(-1, 2)
        graph = sparse.csr_array((lengths, pairs.T), (count, count))
        onward = csgraph.dijkstra(graph, False, end, return_predecessors=True)[1]
        rows = [start]
        while rows[-1] != end:
            rows.append(onward[rows[-1]])
        minima = np.array(rows)
        saddles = np.array([lowest[tuple(sorted(pair))] for pair in itertools.pairwise(rows)], int)
        height = float(self.saddles.fun[saddles].max(initial=self.minima.fun[start]))
        return Route(minima, saddles, height, height - float(self.minima.fun[start]))

    def __repr__(self) -> str:
        columns = [("fun", self.saddles.fun), *zip(("from", "to"), self.edges.T, strict=True)]
        columns += zip(("barrier_from", "barrier_to"), self.barriers.T, strict=True)
        table = [tables.as_text(columns)] if len(self.saddles) else []
        summary = f"{len(self.minima):,} minima, and {len(self.saddles):,} saddles of index 1"
        return "\n".join([summary, *table, textwrap.fill(self.message, 100)])

    def plot(self, ax: Any = None) -> Any:
        """Draw the paths on a landscape of two variables, or else the disconnectivity graph. Returns the axes."""
        return draw(self, ax)

    def to_networkx(self) -> Any:
        """A `MultiGraph` with a node for each minimum, and an edge, keyed by its row, for each of `links`.

        Both have `fun`, `x` and `multiplicity`. Edges also have `barriers`, by node. So that GraphML
        and GML can hold them, `x` is stored as `x_0`, `x_1`, …, and `barriers` as `end_0`,
        `barrier_0`, `end_1` and `barrier_1`.
        """
        optional_package("networkx")
        from gdp_jax._src.analyses.network.graphs import Graph

        graph, barriers = Graph(), self.barriers

        def facts(points: Result, row: int) -> dict[str, Any]:
            fun, copies = float(points.fun[row]), points.multiplicity[row].item()
            return {"fun": fun, "multiplicity": copies} | numbered("x", points.vectors[row])

        def numbered(name: str, numbers: np.ndarray) -> dict[str, Any]:
            return {f"{name}_{i}": number for i, number in enumerate(numbers.tolist())}

        graph.add_nodes_from((row, facts(self.minima, row)) for row in range(len(self.minima)))
        for row in self.links.tolist():
            sides = numbered("end", self.edges[row]) | numbered("barrier", barriers[row])
            graph.add_edge(*self.edges[row].tolist(), key=row, **facts(self.saddles, row), **sides)
        return graph

    def to_pathsample(
        self,
        folder: archive.Path,
        *,
        a: Sequence[int] | int | None = None,
        b: Sequence[int] | int | None = None,
    ) -> None:
        """Write a PATHSAMPLE database in `folder`, for unit masses. Saddles that are not among `links` are left out.

        Its files are `min.data`, `ts.data`, `points.min`, `points.ts`, `min.A` and `min.B`. The last two
        hold the rows `a` and `b` of `minima`, between which PATHSAMPLE finds rates. By default they hold
        the lowest minimum and the next, unless the folder already has them. A folder that holds any of the
        first four is refused.
        """
        for name, rows in ("a", a), ("b", b):
            for row in [] if rows is None else np.ravel(rows).tolist():
                checks.check_integer(name, row, 0, len(self.minima) - 1)
        exports.write_pathsample(folder, self.minima, self.saddles, self.edges, self.links)
        exports.write_end_sets(folder, len(self.minima), {"min.A": a, "min.B": b})

    def to_xyz(self, path: archive.Path, symbols: str | list[str] | None = None) -> None:
        """Write the minima and then the saddles of a cluster to `path`, as extended XYZ.

        `symbols` is one chemical symbol, or one for each particle. By default it is the declared
        species, if those are strings, and else X. Species that are not all elements, such as A and B,
        are written as H, He and so on, with their own names in a column `label`.
        """
        exports.write_xyz(path, self.minima, self.saddles, self.edges, symbols)

    def save(self, path: archive.Path) -> None:
        """Write an `.npz` file that `gdp_jax.load` reads."""
        header: dict[str, Json] = {"message": self.message}
        arrays = {"edges": self.edges, "paths.sizes": np.array([len(p) for p in self.paths], int)}
        arrays["paths.places"] = np.concatenate([self.saddles.vectors[:0], *self.paths])
        for part in _PARTS:
            its_header, its_arrays = packed_part(part, getattr(self, part))
            header, arrays = header | its_header, arrays | its_arrays
        archive.write(path, "network", header, arrays)


def unpacked(header: dict[str, Json], arrays: archive.Arrays) -> Network:
    """The network that a file holds. Raises KeyError if a part is missing."""
    minima, saddles = (Result(**unpacked_part(part, header, arrays)) for part in _PARTS)
    paths = np.split(arrays["paths.places"], np.cumsum(arrays["paths.sizes"]))[:-1]
    return Network(minima, saddles, arrays["edges"], tuple(paths), header["message"])
