"""A bifurcation diagram, and its file."""

import dataclasses
import textwrap
from collections.abc import Iterator
from typing import Any

import numpy as np

from gdp_jax._src.base.shapes import Json, Point
from gdp_jax._src.model.problem.box import Layout
from gdp_jax._src.model.problem.identity import READER
from gdp_jax._src.search.results import archive, tables
from gdp_jax._src.search.results.drawing import draw
from gdp_jax._src.search.results.format import packed_layout, unpacked_layout, whose_proof

_SPECIAL = {"folds": "fold", "hopfs": "Hopf point", "crossings": "crossing"}


@dataclasses.dataclass(frozen=True, eq=False)
class Equilibria:
    """Some roots, each at its own value of the parameter. Indexing or iterating gives them one by one."""

    parameter: np.ndarray
    """That value, for each."""
    vectors: np.ndarray
    """(k, d): the roots as flat vectors."""
    layout: Layout = dataclasses.field(repr=False)
    """The structure of x."""

    @property
    def x(self) -> Point:
        """The roots, shaped like the bounds with a leading axis of length k."""
        return self.layout.unflatten(self.vectors)

    def __len__(self) -> int:
        return len(self.parameter)

    def __getitem__(self, which: Any) -> "Equilibria":
        return Equilibria(self.parameter[which], self.vectors[which], self.layout)

    def __iter__(self) -> Iterator["Equilibria"]:
        return map(self.__getitem__, range(len(self)))


@dataclasses.dataclass(frozen=True, eq=False)
class Curve(Equilibria):
    """The roots in order along one branch. A closed branch ends where it begins."""

    index: np.ndarray
    """At each, the number of the Jacobian's eigenvalues that have a positive real part."""


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Diagram:
    """The branches of F(x, p) = 0 in a box. docs/systems.md explains each field."""

    curves: list[Curve]
    """One for each branch. At a crossing each runs straight on."""
    folds: Equilibria
    """Where a branch turns back in the parameter."""
    hopfs: Equilibria
    """Where a complex pair of eigenvalues crosses the imaginary axis."""
    crossings: Equilibria
    """Where branches meet."""
    complete: bool
    """Whether all the evidence says that no branch is left."""
    proved: bool
    """Whether it is proved that every branch passes through one of the places from which these were followed."""
    message: str
    """The grounds, and anything that is in doubt."""
    lower: np.ndarray
    """The box's lower corner, as a flat vector."""
    upper: np.ndarray
    """Its upper corner."""
    interval: tuple[float, float]
    """The range of the parameter."""
    proof_version: int = READER
    """As in a `Result`."""

    @property
    def names(self) -> tuple[str, ...]:
        """The name of each coordinate."""
        return self.folds.layout.names()

    def __repr__(self) -> str:
        special = {kind: getattr(self, name) for name, kind in _SPECIAL.items()}
        counts = ", ".join(
            f"{len(each)} {kind}{'s' * (len(each) != 1)}" for kind, each in special.items()
        )
        verdict = (
            "complete" if self.complete else "not known to be complete"
        ) + f"; proved{whose_proof(self.proof_version)}" * self.proved
        lines = [f"{len(self.curves)} branch{'es' * (len(self.curves) != 1)} ({counts}); {verdict}"]
        kinds = np.repeat(list(special), list(map(len, special.values())))
        if len(kinds):
            rows = np.vstack([np.column_stack([e.parameter, e.vectors]) for e in special.values()])
            names = ["parameter", *tables.distinct(self.names, ["kind", "parameter"])]
            lines.append(tables.as_text([("kind", kinds), *zip(names, rows.T, strict=True)]))
        return "\n".join([*lines, textwrap.fill(self.message, 100)])

    def plot(self, ax: Any = None, coordinate: int | str | None = None) -> Any:
        """Draw one coordinate against the parameter, solid where stable and else dashed, and return the axes.

        `coordinate` is a number or one of `names`; by default the first that is free.
        """
        return draw(self, ax, coordinate)

    def save(self, path: archive.Path) -> None:
        """Write an `.npz` file that `gdp_jax.load` reads."""
        header = {
            name: getattr(self, name)
            for name in ("complete", "proved", "message", "interval", "proof_version")
        }
        arrays = {"lower": self.lower, "upper": self.upper}
        parts = {name: getattr(self, name) for name in _SPECIAL}
        for name, part in (parts | {f"curve.{i}": c for i, c in enumerate(self.curves)}).items():
            arrays |= {f"{name}.{key}": v for key, v in vars(part).items() if key != "layout"}
        header |= packed_layout(self.folds.layout) | {"curves": len(self.curves)}
        archive.write(path, "diagram", header, arrays)


def unpacked(header: dict[str, Json], arrays: archive.Arrays) -> Diagram:
    """The diagram that `save` wrote. Raises KeyError if a part is missing."""
    layout = unpacked_layout(header)

    def places(name: str) -> tuple[np.ndarray, np.ndarray, Layout]:
        return arrays[f"{name}.parameter"], arrays[f"{name}.vectors"], layout

    return Diagram(
        curves=[
            Curve(*places(f"curve.{i}"), arrays[f"curve.{i}.index"])
            for i in range(header["curves"])
        ],
        folds=Equilibria(*places("folds")),
        hopfs=Equilibria(*places("hopfs")),
        crossings=Equilibria(*places("crossings")),
        **{name: header[name] for name in ("complete", "proved", "message")},
        lower=arrays["lower"],
        upper=arrays["upper"],
        interval=tuple(header["interval"]),
        proof_version=header.get("proof_version", 0),
    )
