"""A network in the formats of other programs."""

import pathlib

import numpy as np

from gdp_jax.geometry.declarations import Permutation
from gdp_jax.results import archive
from gdp_jax.results.result import Result
from gdp_jax.shapes import PerRow


def _particles(points: Result) -> np.ndarray | None:
    """(k, n, 3), if x is one array of positions in a plane or in space."""
    shape, *more = points.layout.shapes
    if more or len(shape) != 2 or shape[1] not in (2, 3):
        return None
    return np.pad(points.x.astype(float), [(0, 0), (0, 0), (0, 3 - shape[1])])


def _moments(points: Result) -> np.ndarray:
    """The principal moments of inertia; ones if x is no cluster."""
    if (x := _particles(points)) is None:
        return np.ones((len(points), 3))
    x = x - x.mean(axis=1, keepdims=True)
    return np.linalg.eigvalsh(np.sum(x**2, axis=(1, 2))[:, None, None] * np.eye(3) - x.mT @ x)


def _lines(points: Result, rows: PerRow, ends: np.ndarray) -> str:
    """The value, the log product of the positive eigenvalues, the order of the point group, any ends, and the moments."""
    log_products = np.log(np.where(points.eigenvalues > 0, points.eigenvalues, 1)).sum(axis=1)
    moments, lines = _moments(points), []
    for row in rows:
        whole = [int(points.order[row]), *ends[row]]
        numbers = [f"{points.fun[row]:.17g}", f"{log_products[row]:.17g}", *map(str, whole)]
        lines.append(" ".join([*numbers, *(f"{moment:.10g}" for moment in moments[row])]) + "\n")
    return "".join(lines)


def write_pathsample(
    folder: archive.Path, minima: Result, saddles: Result, edges: np.ndarray, links: PerRow
) -> None:
    """The four files of a PATHSAMPLE database. Its minima are numbered from 1."""
    target = pathlib.Path(folder).expanduser()
    target.mkdir(parents=True, exist_ok=True)
    parts = {
        "min": (minima, np.arange(len(minima)), np.empty((len(minima), 0), int)),
        "ts": (saddles, links, edges + 1),
    }
    for name, (points, rows, ends) in parts.items():
        (target / f"{name}.data").write_text(_lines(points, rows, ends), encoding="ascii")
        points.vectors[rows].astype(np.float64).tofile(target / f"points.{name}")


def _symbols(points: Result, given: str | list[str] | None, count: int) -> list[str]:
    if given is None:
        declared = [s.species for s in points.symmetry if isinstance(s, Permutation)]
        named = [list(s) for s in declared if s is not None and all(str(a).isalpha() for a in s)]
        given = next((labels for labels in named if len(labels) == count), "X")
    symbols = [given] * count if isinstance(given, str) else list(given)
    if len(symbols) != count or not all(isinstance(s, str) and s.isalnum() for s in symbols):
        raise ValueError(f"symbols must be one chemical symbol, or {count} of them, not {given!r}")
    return symbols


def write_xyz(
    path: archive.Path,
    minima: Result,
    saddles: Result,
    edges: np.ndarray,
    symbols: str | list[str] | None,
) -> None:
    """One frame a point. Its comment line has `energy`, `kind`, `row`, and for a saddle `ends`."""
    target, lines = archive.check_writable("path", path), []
    for kind, points in ("minimum", minima), ("saddle", saddles):
        if (x := _particles(points)) is None:
            raise ValueError(
                f"XYZ needs x of shape (particles, 2 or 3), not {points.layout.shapes}"
            )
        names = _symbols(points, symbols, x.shape[1])
        for row, cluster in enumerate(x):
            ends = f' ends="{edges[row, 0]} {edges[row, 1]}"' if kind == "saddle" else ""
            facts = f"energy={points.fun[row]:.17e} kind={kind} row={row}{ends}"
            lines += [str(len(names)), f"Properties=species:S:1:pos:R:3 {facts}"]
            lines += [
                f"{n} {a:.15e} {b:.15e} {c:.15e}"
                for n, (a, b, c) in zip(names, cluster, strict=True)
            ]
    target.write_text("".join(f"{line}\n" for line in lines), encoding="utf-8")
