"""A network in the formats of other programs."""

import pathlib

import numpy as np

from gdp_jax._src.base.shapes import Numbers, PerRow
from gdp_jax._src.model.geometry.declarations import Permutation
from gdp_jax._src.search.results import archive
from gdp_jax._src.search.results.result import Result

_ELEMENTS = """H He Li Be B C N O F Ne Na Mg Al Si P S Cl Ar K Ca Sc Ti V Cr Mn Fe Co Ni Cu Zn Ga Ge As Se
Br Kr Rb Sr Y Zr Nb Mo Tc Ru Rh Pd Ag Cd In Sn Sb Te I Xe Cs Ba La Ce Pr Nd Pm Sm Eu Gd Tb Dy Ho Er Tm Yb
Lu Hf Ta W Re Os Ir Pt Au Hg Tl Pb Bi Po At Rn Fr Ra Ac Th Pa U Np Pu Am Cm Bk Cf Es Fm Md No Lr Rf Db Sg
Bh Hs Mt Ds Rg Cn Nh Fl Mc Lv Ts Og X""".split()  # noqa: SIM905
"""X is no element, but readers take it for a dummy atom."""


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


def check_pathsample(name: str, folder: archive.Path) -> pathlib.Path:
    """Refuse a folder that holds a database, to which PATHSAMPLE may have added."""
    target = pathlib.Path(folder).expanduser()
    for file in "min.data", "ts.data", "points.min", "points.ts":
        if (target / file).exists():
            raise ValueError(
                f"{name}: {folder} already holds a PATHSAMPLE database, with {file}. Give another "
                "folder, or delete that one."
            )
    return target


def check_xyz(name: str, path: archive.Path) -> pathlib.Path:
    """Refuse a path at which an XYZ file would replace one of another kind."""
    return archive.check_export(name, path, ".xyz", b"\nProperties=")


def write_pathsample(
    folder: archive.Path, minima: Result, saddles: Result, edges: np.ndarray, links: PerRow
) -> None:
    """The points of a PATHSAMPLE database. Its minima are numbered from 1, and a particle has three numbers."""
    target = check_pathsample("folder", folder)
    target.mkdir(parents=True, exist_ok=True)
    parts = {
        "min": (minima, np.arange(len(minima)), np.empty((len(minima), 0), int)),
        "ts": (saddles, links, edges + 1),
    }
    for name, (points, rows, ends) in parts.items():
        (target / f"{name}.data").write_text(_lines(points, rows, ends), encoding="ascii")
        x = _particles(points)
        (points.vectors if x is None else x)[rows].astype(np.float64).tofile(
            target / f"points.{name}"
        )


def write_end_sets(folder: archive.Path, count: int, chosen: dict[str, Numbers | None]) -> None:
    """`min.A` and `min.B`: a number of minima, and then each one's number. A file that is not chosen is kept."""
    for usual, (name, rows) in enumerate(chosen.items()):
        path = pathlib.Path(folder).expanduser() / name
        if rows is None and path.exists():
            continue
        numbers = np.arange(count)[usual : usual + 1] if rows is None else np.ravel(rows)
        path.write_text("".join(f"{n}\n" for n in [len(numbers), *(numbers + 1)]), encoding="ascii")


def _symbols(points: Result, given: str | list[str] | None, count: int) -> list[str]:
    if given is None:
        declared = [s.species for s in points.symmetry if isinstance(s, Permutation)]
        named = [
            list(map(str, s))
            for s in declared
            if s is not None and all(str(a).isalpha() for a in s)
        ]
        given = next((labels for labels in named if len(labels) == count), "X")
    symbols = [given] * count if isinstance(given, str) else list(given)
    if len(symbols) != count or not all(isinstance(s, str) and s.isalnum() for s in symbols):
        raise ValueError(f"symbols must be one chemical symbol, or {count} of them, not {given!r}")
    return symbols


def _atoms(labels: list[str]) -> tuple[str, list[str], list[str]]:
    """The columns of a frame, each particle's element, and what follows its position.

    Readers refuse a species that is no element. Such labels get the first elements in their place,
    and a column of their own.
    """
    columns = "species:S:1:pos:R:3"
    if all(label.capitalize() in _ELEMENTS for label in labels):
        return columns, labels, [""] * len(labels)
    elements = dict(zip(sorted(set(labels)), _ELEMENTS, strict=False))
    return f"{columns}:label:S:1", [elements.get(s, "X") for s in labels], [f" {s}" for s in labels]


def write_xyz(
    path: archive.Path,
    minima: Result,
    saddles: Result,
    edges: np.ndarray,
    symbols: str | list[str] | None,
) -> None:
    """One frame a point. Its comment line has `energy`, `kind`, `row`, and for a saddle `ends`."""
    target, lines = check_xyz("path", path), []
    for kind, points in ("minimum", minima), ("saddle", saddles):
        if (x := _particles(points)) is None:
            raise ValueError(
                f"XYZ needs x of shape (particles, 2 or 3), not {points.layout.shapes}"
            )
        columns, names, tails = _atoms(_symbols(points, symbols, x.shape[1]))
        for row, cluster in enumerate(x):
            ends = f' ends="{edges[row, 0]} {edges[row, 1]}"' if kind == "saddle" else ""
            facts = f"energy={points.fun[row]:.17e} kind={kind} row={row}{ends}"
            lines += [str(len(names)), f"Properties={columns} {facts}"]
            lines += [
                f"{n} {a:.15e} {b:.15e} {c:.15e}{tail}"
                for n, (a, b, c), tail in zip(names, cluster, tails, strict=True)
            ]
    target.write_text("".join(f"{line}\n" for line in lines), encoding="utf-8")
