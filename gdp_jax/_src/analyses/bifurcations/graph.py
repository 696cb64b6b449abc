"""The branches as a graph. Its nodes are folds, crossings and roots on faces, and arcs are followed between them.

Each way out of a node is a port, which exactly one arc must use. Along an arc the parameter never turns back.
"""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gdp_jax._src.analyses.bifurcations.continuation import (
    OnBranch,
    corrected,
    crossing_near,
    heading,
)
from gdp_jax._src.analyses.bifurcations.family import Family
from gdp_jax._src.analyses.bifurcations.searches import Found, Searches
from gdp_jax._src.base.numerics import take
from gdp_jax._src.base.shapes import Rows

_LONGEST_STEP, _TURN, _GROWTH = 0.02, 0.1, 1.6
"""A step goes at most this share of the box, turns by at most this angle, and grows by this factor."""
_CUBE = 1e-3
"""Half the side of the cube on whose faces the ways out of a singular node are sought."""
_APART = 4
"""Such a cube, or a first step, reaches this many times less far than the nearest other node."""
_ERRORS, _ARRIVED = 8, 1e-4
"""An arc has reached a port within so many of its errors, and this share of the last step."""
_MOST_STEPS, _MOST_STALLS = 100_000, 12
_CRAWL = (500, 0.01)
"""So many steps that stay within this share of the box have stalled, as along the edge of a domain."""


@dataclasses.dataclass(eq=False)
class Port:
    """A way out of a node."""

    node: "Node"
    start: OnBranch
    error: float
    arc: Rows | None = None
    """The unit places from here to the other end, once it has been followed."""
    other_end: "Port | None" = None


@dataclasses.dataclass(eq=False)
class Node:
    """A place at which arcs end."""

    unit: np.ndarray
    cube: float = 0.0
    """Half the side of the cube round a singular node, on whose faces its ports lie."""
    is_fold: bool = False
    ports: list[Port] = dataclasses.field(default_factory=list)

    @property
    def is_crossing(self) -> bool:
        """Whether more than one branch passes through it."""
        return len(self.ports) > 2

    def holds(self, unit: np.ndarray) -> np.ndarray:
        """Which places lie in its cube."""
        return np.abs(unit - self.unit).max(axis=-1) < self.cube


class _Ending(NamedTuple):
    places: list[np.ndarray]
    port: Port | None


class Graph:
    """The nodes, with their arcs."""

    def __init__(self, family: Family, searches: Searches) -> None:
        self._family, self._searches = family, searches
        self.nodes: list[Node] = []
        self.surprises: list[np.ndarray] = []
        """Places at which the arcs and the searches disagree."""

    def _ports(self) -> Iterator[Port]:
        return (port for node in self.nodes for port in node.ports)

    def _is_inside(self, unit: np.ndarray) -> bool:
        return bool((unit == np.clip(unit, *self._family.walls)).all())

    def _add_port(self, node: Node, unit: np.ndarray, way: np.ndarray, error: float) -> None:
        port = Port(
            node, heading(self._family, unit, way), error + self._family.tolerances.identical
        )
        beyond = unit + _ERRORS * port.error * port.start.tangent
        if np.abs(np.clip(beyond, *self._family.walls) - beyond).max() > port.error * _ARRIVED:
            port.arc = unit[None]  # It leads out of the box.
        node.ports.append(port)

    def _add_singular(self, unit: np.ndarray, error: float, others: Rows) -> Node:
        """A node whose branches are found where they leave a small cube round it."""
        gaps = np.abs(others - unit).max(axis=1)
        nearest = gaps[gaps > _ERRORS * error].min(initial=np.inf)
        reach = max(min(max(_CUBE, self._family.tolerances.coarse), nearest / _APART), 2 * error)
        node = Node(unit, reach)
        cube = self._family.place(unit + np.array([[-reach], [reach]]))
        found = self._searches.on_faces(np.clip(cube, *self._family.outer))
        found = take(found, found.isolated)
        for place, own, inward in zip(*found.as_units(self._family), found.inward, strict=True):
            if all(
                np.abs(port.start.unit - place).max() > _ERRORS * (own + port.error)
                for port in node.ports
            ):
                self._add_port(node, place, -inward, own)
        if node.is_crossing:
            node.unit = crossing_near(self._family, unit, reach)
        elif len(node.ports) == 2:
            node.is_fold = np.prod([port.start.tangent[-1] for port in node.ports]) > 0
        self.nodes.append(node)
        return node

    def _add_regular(self, unit: np.ndarray, error: float, inward: np.ndarray) -> Node:
        """A root on a face has one port, and any other has two."""
        node = Node(unit)
        tangent = heading(self._family, unit, inward).tangent
        for way in [tangent] if inward.any() else [tangent, -tangent]:
            self._add_port(node, unit, way, error)
        self.nodes.append(node)
        return node

    def _is_known(self, unit: np.ndarray, error: float) -> bool:
        near = _ERRORS * (error + self._family.tolerances.identical)
        places = [port.start.unit for port in self._ports()]
        is_port = bool(places) and (np.abs(np.array(places) - unit).max(axis=1) < near).any()
        return bool(is_port or any(node.holds(unit) for node in self.nodes))

    def add(self, found: Found) -> None:
        """Make nodes of the isolated roots of the searches for folds and on faces. Singular ones go first."""
        found = take(found, found.isolated)
        units, errors = found.as_units(self._family)
        inner = units[~found.inward.any(axis=1)]
        for row in np.argsort(found.is_regular, kind="stable"):
            unit, error, inward = units[row], errors[row], found.inward[row]
            if self._is_known(unit, error):
                continue
            if found.is_regular[row]:
                self._add_regular(unit, error, inward).is_fold = not inward.any()
            else:
                self._add_singular(unit, error, inner)

    def _step(self, here: OnBranch, length: float) -> OnBranch | None:
        """The next root, unless the way there bends too much to be sure that it is on the same branch."""
        unit = corrected(
            self._family, here.unit + length * here.tangent, here.tangent, _TURN * length
        )
        there = None if unit is None else heading(self._family, unit, here.tangent)
        is_sound = (
            there
            and there.tangent @ here.tangent > np.cos(_TURN)
            and there.orientation == here.orientation
        )
        return there if is_sound else None

    def _arrival(self, here: OnBranch, ports: list[Port], length: float) -> Port | None:
        """The port among these that the branch reaches within a step."""
        for port in ports:
            ahead = (port.start.unit - here.unit) @ here.tangent
            is_facing = ahead > 0 and port.start.tangent @ here.tangent < 0
            there = self._step(here, ahead) if is_facing else None
            near = _ERRORS * port.error + _ARRIVED * length
            if there and np.abs(there.unit - port.start.unit).max() < near:
                return port
        return None

    def _follow(self, origin: Port) -> _Ending:
        """The arc from a port, as far as another, or as far as steps can go."""
        ports, tolerances = list(self._ports()), self._family.tolerances
        places, here, rising = np.array([port.start.unit for port in ports]), origin.start, 0.0
        gaps = np.linalg.norm(places - here.unit, axis=1)
        length = min(_LONGEST_STEP, gaps[gaps > 0].min(initial=np.inf)) / _APART
        arc, shortest = [here.unit], min(tolerances.converged, _ARRIVED * length)
        while length > shortest and len(arc) < _MOST_STEPS and not self._searches.is_late():
            gaps = np.linalg.norm(places - here.unit, axis=1)
            # A step may pass the nearest port by a little, so that one on another branch cannot hold it up.
            length = min(length, _GROWTH * gaps[gaps > 0].min(initial=np.inf))
            near = [ports[i] for i in np.argsort(gaps) if 0 < gaps[i] <= (1 + _TURN) * length]
            if port := self._arrival(here, near, length):
                return _Ending([*arc, port.start.unit], port)
            there = self._step(here, length)
            slope = (
                there.tangent[-1] * (abs(there.tangent[-1]) > tolerances.converged) if there else 0
            )
            is_lost = not there or slope * rising < 0 or not self._is_inside(there.unit)
            if (
                not there
                or is_lost
                or any(node.holds(there.unit) for node in self.nodes if node.cube)
            ):
                length /= 2
                continue
            here, rising, length = there, slope or rising, min(_GROWTH * length, _LONGEST_STEP)
            arc.append(here.unit)
            if len(arc) % _CRAWL[0] == 0 and np.ptp(arc[-_CRAWL[0] :], axis=0).max() < _CRAWL[1]:
                break
        return _Ending(arc, None)

    def follow_all(self) -> None:
        """Follow the arc from every port. Where steps stall, the searches have missed a node, and one is added."""
        while origin := next((port for port in self._ports() if port.arc is None), None):
            arc, end = self._follow(origin)
            if (
                end is None
                and not self._searches.is_late()
                and len(self.surprises) < _MOST_STALLS
                and not self._is_by_a_node(arc[-1])
            ):
                self.surprises.append(arc[-1])
                others = np.array([node.unit for node in self.nodes])
                self._add_singular(arc[-1], self._family.tolerances.converged, others)
                continue
            origin.arc = np.array(arc)
            if end is None or end.arc is not None:
                self.surprises.append(arc[-1])
            else:
                origin.other_end, end.other_end, end.arc = end, origin, origin.arc[::-1]

    def _is_by_a_node(self, unit: np.ndarray) -> bool:
        least = _ERRORS * self._family.tolerances.half_precision
        return any(np.abs(unit - node.unit).max() < 2 * node.cube + least for node in self.nodes)

    def _is_on_an_arc(self, unit: np.ndarray, error: float) -> bool:
        for arc in (port.arc for port in self._ports() if port.arc is not None):
            chords = np.diff(arc, axis=0)
            lengths = np.linalg.norm(chords, axis=1)
            shares = np.clip(((unit - arc[:-1]) * chords).sum(axis=1) / lengths**2, 0, 1)
            feet = arc[:-1] + shares[:, None] * chords
            for i in np.flatnonzero(np.linalg.norm(feet - unit, axis=1) < _TURN * lengths):
                root = corrected(self._family, feet[i], chords[i], lengths[i])
                if (
                    root is not None
                    and np.abs(root - unit).max() < _ERRORS * error + _ARRIVED * lengths[i]
                ):
                    return True
        return False

    def drop_doubtful_places(self) -> None:
        """Keep no singular place that a search in doubt gave, unless branches cross there."""
        self.nodes = [node for node in self.nodes if node.ports]
        for node in self.nodes:
            if node.cube and not node.is_crossing:
                node.unit, node.is_fold = node.ports[0].start.unit, False

    def check(self, found: Found) -> None:
        """Follow the branch through each of these roots that no arc has passed."""
        for unit, error in zip(*found.as_units(self._family), strict=True):
            if not self._is_known(unit, error) and not self._is_on_an_arc(unit, error):
                self.surprises.append(unit)
                if len(self.surprises) < _MOST_STALLS:
                    self._add_regular(unit, error, 0 * unit)
                    self.follow_all()
