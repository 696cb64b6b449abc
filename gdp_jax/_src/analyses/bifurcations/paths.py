"""Join the arcs of a graph into branches, cut those to the box, and find the stability along them."""

import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from gdp_jax._src.analyses.bifurcations.continuation import corrected
from gdp_jax._src.analyses.bifurcations.family import Family
from gdp_jax._src.analyses.bifurcations.graph import Node, Port
from gdp_jax._src.base.numerics import stack_rows, take
from gdp_jax._src.base.shapes import PerRow, PerRowBools, Rows
from gdp_jax._src.points.verification.stability import Spectra, spectra

_MOST_HALVINGS = 48
_MOST_NEAR_MISSES = 12
"""A pair of eigenvalues that only nears the imaginary axis is looked at by so many halvings."""


class Path(NamedTuple):
    """Unit places in order along one branch."""

    unit: Rows
    is_singular: PerRowBools


def _partners(nodes: list[Node]) -> dict[Port, Port]:
    """The port by which a branch leaves a node, for that by which it came: the most nearly opposite."""
    partners = dict[Port, Port]()
    for node in nodes:
        pairs = itertools.combinations(node.ports, 2)
        for a, b in sorted(pairs, key=lambda pair: pair[0].start.tangent @ pair[1].start.tangent):
            if a not in partners and b not in partners:
                partners |= {a: b, b: a}
    return partners


def _at(node: Node) -> Path:
    return Path(node.unit[None], np.array([node.is_fold or node.cube > 0]))


def joined(nodes: list[Node]) -> Iterator[Path]:
    """Each branch, from one end to the other or once round. An isolated root is a branch of one place."""
    partners, ports = _partners(nodes), [port for node in nodes for port in node.ports]
    done = set[Port]()
    yield from (_at(node) for node in nodes if not node.ports)

    def walk(port: Port | None) -> Iterator[Path]:
        while port and port not in done and port.arc is not None:
            end, arc = port.other_end, port.arc
            done.update(filter(None, [port, end]))
            inner = arc[int(not port.node.cube) : len(arc) - bool(end and not end.node.cube)]
            yield Path(inner, np.zeros(len(inner), bool))
            yield from [_at(end.node)] if end else []
            port = end and partners.get(end)

    # A branch that has ends must be begun at one of them.
    for port in sorted(ports, key=lambda p: p in partners and partners[p].other_end is not None):
        if port not in done:
            before = (
                list(walk(partners.get(port)))
                if port in partners and not partners[port].other_end
                else []
            )
            behind = [take(part, np.s_[::-1]) for part in before[::-1]]
            yield stack_rows([*behind, _at(port.node), *walk(port)])


def _on_face(family: Family, inner: np.ndarray, outer: np.ndarray) -> Path:
    """Where the branch leaves the box between two places."""
    with np.errstate(all="ignore"):
        shares = np.where(
            _excess(outer) > 0, (np.clip(outer, 0, 1) - inner) / (outer - inner), np.inf
        )
    is_out = _excess(outer) > min(family.tolerances.negligible, _excess(outer).max() / 2)
    axis = np.where(is_out, shares, np.inf).argmin()
    guess = inner + shares[axis] * (outer - inner)
    if shares[axis] * np.abs(outer - inner).max() < family.tolerances.converged:
        return Path(np.empty((0, len(inner))), np.empty(0, bool))
    root = corrected(family, guess, np.eye(len(inner))[axis], float(np.linalg.norm(outer - inner)))
    return Path((guess if root is None else root)[None], np.zeros(1, bool))


def _excess(unit: np.ndarray) -> np.ndarray:
    return np.maximum(-unit, unit - 1)


def is_in_box(family: Family, unit: np.ndarray) -> np.ndarray:
    """Which unit places are in the user's box, but for rounding."""
    excess = _excess(unit).max(axis=1)
    is_in = excess <= family.tolerances.negligible
    for row in np.flatnonzero(is_in & (excess > 0)):
        is_in[row] = family.is_root_on_face(unit[row])
    return is_in


def within_box(family: Family, path: Path) -> Iterator[Path]:
    """The parts of a branch that lie in the user's box."""
    inside = is_in_box(family, path.unit)
    if (
        path.unit[0] == path.unit[-1]
    ).all() and not inside.all():  # A loop is opened where it is outside.
        order = np.roll(np.arange(len(inside) - 1), -inside.argmin())
        path, inside = take((path, inside), np.append(order, order[:1]))
    for start, stop in np.flatnonzero(np.diff(inside, prepend=False, append=False)).reshape(-1, 2):
        first = [_on_face(family, path.unit[start], path.unit[start - 1])] if start else []
        last = (
            [_on_face(family, path.unit[stop - 1], path.unit[stop])] if stop < len(inside) else []
        )
        part = stack_rows([*first, take(path, np.s_[start:stop]), *last])
        if len(part.unit) > 1 or len(inside) == 1:
            yield take(part, np.s_[:: -1 if part.unit[0, -1] > part.unit[-1, -1] else 1])


def _spectra(family: Family, path: Path) -> Spectra:
    jacobians = np.array([family.linearised(unit)[1][:, :-1] for unit in path.unit])
    errors = family.tolerances.agreement * np.abs(jacobians)
    return spectra(jacobians, family.tolerances.eps, errors, path.is_singular)


def _changes(path: Path, found: Spectra) -> PerRowBools:
    """The steps over which the index changes, by more than a zero eigenvalue at either end explains."""
    rise = np.diff(found.unstable)
    return (rise > path.is_singular[:-1]) | (-rise > path.is_singular[1:])


def _damping(found: Spectra) -> PerRow:
    """How near a complex pair comes to the imaginary axis, as the ratio of its parts."""
    values = found.eigenvalues
    with np.errstate(all="ignore"):
        return np.fmin.reduce(
            np.where(values.imag != 0, np.abs(values.real / values.imag), np.inf), axis=1
        )


def _least_sum(found: Spectra) -> PerRow:
    """The least size of a sum of two eigenvalues. It vanishes at a Hopf point, and is smooth where a pair turns real."""
    first, second = np.triu_indices(found.eigenvalues.shape[1], 1)
    return np.abs(found.eigenvalues[:, first] + found.eigenvalues[:, second]).min(1, initial=np.inf)


@np.errstate(all="ignore")
def _near_misses(found: Spectra, nearness: PerRow) -> PerRowBools:
    """The steps on either side of a place where a pair could have crossed the axis and come back."""
    damping = np.where((found.signs == 0).any(axis=1), np.nan, nearness)
    before, after = (
        side - damping for side in (np.append(np.inf, damping[:-1]), np.append(damping[1:], np.inf))
    )
    slope = np.fmax(*(np.where(np.isfinite(side), side, np.nan) for side in (before, after)))
    is_near = (before >= 0) & (after >= 0) & (damping < 2 * slope)
    return is_near[:-1] | is_near[1:]


def with_stability(
    family: Family, path: Path, is_late: Callable[[], bool]
) -> tuple[Rows, PerRow, Rows]:
    """The places of a branch, with its Hopf points among them; the index at each; and those points.

    A Hopf point is found by halving a step over which the index changes. At a neutral saddle it does not.
    """
    found, tolerances, original = (
        _spectra(family, path),
        family.tolerances,
        np.ones(len(path.unit), bool),
    )
    is_stuck = np.zeros(len(path.unit), bool)
    for halvings in range(_MOST_HALVINGS):
        chords = np.diff(path.unit, axis=0)
        lengths, is_open = np.linalg.norm(chords, axis=1), _changes(path, found)
        for nearness in (_damping(found), _least_sum(found)) * (halvings < _MOST_NEAR_MISSES):
            is_open |= _near_misses(found, nearness)
        is_open &= not is_late()
        steps = np.flatnonzero(is_open & (lengths > tolerances.identical) & ~is_stuck[:-1])
        roots = {
            i: corrected(family, path.unit[i] + chords[i] / 2, chords[i], lengths[i]) for i in steps
        }
        is_stuck[[i for i, root in roots.items() if root is None]] = True
        if not len(steps := steps[~is_stuck[steps]]):
            break
        no = np.zeros(len(steps), bool)
        new, order = (
            Path(np.array([roots[i] for i in steps]), no),
            np.append(np.arange(len(original)), steps + 0.5),
        )
        both = [(path, found, original, is_stuck), (new, _spectra(family, new), no, no)]
        path, found, original, is_stuck = take(stack_rows(both), np.argsort(order))
    steps = np.flatnonzero(_changes(path, found))
    steps += np.diff(found.unstable)[steps] < 0  # The point belongs to the more stable side.
    hopfs = steps[(_damping(found)[steps] < tolerances.coarse) & ~path.is_singular[steps]]
    # Between two Hopf points that are close together, one place must show the index.
    kept = original | np.isin(np.arange(len(original)), hopfs)
    kept[(hopfs[:-1] + hopfs[1:]) // 2] = True
    return path.unit[kept], found.unstable[kept], path.unit[hopfs]
