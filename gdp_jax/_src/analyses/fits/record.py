"""What `profile` returns."""

import dataclasses
import textwrap
from typing import Any, NamedTuple

import numpy as np

from gdp_jax._src.base.shapes import Json
from gdp_jax._src.search.results import archive, tables
from gdp_jax._src.search.results.drawing import draw

_HEADER = ("names", "level", "best", "threshold", "quantity", "proved", "message", "n_values")


class Curve(NamedTuple):
    """The profile of one coordinate."""

    x: np.ndarray
    """Its values, ascending."""
    fun: np.ndarray
    """The best f with the coordinate held at each; NaN where f is undefined."""


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Profile:
    """The profile likelihood of some coordinates, over all modes."""

    names: tuple[str, ...]
    """Those of the coordinates."""
    intervals: tuple[np.ndarray, ...]
    """For each an (m, 2) array: its confidence set, in as many parts as it has."""
    curves: tuple[Curve, ...]
    """For each, `.x` and `.fun`."""
    reaches_box: np.ndarray
    """(coordinates, 2): whether the set runs into the lower and the upper bound."""
    level: float
    """The confidence level."""
    best: float
    """The best value of f, or the least sum of squares."""
    threshold: float
    """A place is in the confidence set if it fits at least this well."""
    quantity: str
    """What those are values of."""
    proved: bool
    """Whether it is proved that no value outside the intervals fits so well."""
    message: str
    """An account in words."""
    n_values: int
    """The evaluations of f."""

    def __repr__(self) -> str:
        sets = [
            " and ".join(f"[{low:.6g}, {high:.6g}]" for low, high in each)
            for each in self.intervals
        ]
        head = f"{100 * self.level:g}% profile intervals; {'proved' if self.proved else 'searched, not proved'}"
        return "\n".join(
            [
                head,
                tables.aligned(list(zip(self.names, sets, strict=True))),
                textwrap.fill(self.message, 100),
            ]
        )

    def plot(self, ax: Any = None) -> Any:
        """Draw each curve with the threshold and the intervals, on one axes for each coordinate, and return those."""
        return draw(self, ax)

    def save(self, path: archive.Path) -> None:
        """Write an `.npz` file that `gdp_jax.load` reads. Under MPI, call it on one rank."""
        arrays = {"reaches_box": self.reaches_box}
        for number, (intervals, curve) in enumerate(zip(self.intervals, self.curves, strict=True)):
            arrays |= {f"intervals.{number}": intervals, **archive.pack(f"curve.{number}", curve)}
        archive.write(path, "profile", {name: getattr(self, name) for name in _HEADER}, arrays)


def unpacked(header: dict[str, Json], arrays: archive.Arrays) -> Profile:
    """The profile that a file holds. Raises KeyError if a part is missing."""
    fields: dict[str, Any] = {name: header[name] for name in _HEADER} | {
        "names": tuple(header["names"])
    }
    numbers = range(len(fields["names"]))
    return Profile(
        intervals=tuple(arrays[f"intervals.{number}"] for number in numbers),
        curves=tuple(
            Curve(*(arrays[f"curve.{number}.{n}"] for n in Curve._fields)) for number in numbers
        ),
        reaches_box=arrays["reaches_box"],
        **fields,
    )
