"""What `sample` returns."""

import dataclasses
import html
import textwrap
from typing import Any

import numpy as np

from gdp_jax._src.base.shapes import Json, Point
from gdp_jax._src.search.results import archive, exports, tables
from gdp_jax._src.search.results.drawing import draw
from gdp_jax._src.search.results.format import packed_part, unpacked_part
from gdp_jax._src.search.results.result import Result

_ARRAYS = ("weights", "weight_errors", "covariance", "vectors", "aligned_vectors", "mode")
_HEADER = (
    "log_evidence",
    "log_evidence_error",
    "effective_size",
    "n_values",
    "reliable",
    "message",
)


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Posterior:
    """The mass of a density in a box, its share at each of k modes, and n draws from it."""

    modes: Result
    """As given, unless a box that was only guessed had to be widened and searched again."""
    log_evidence: float
    """The log of the integral of exp(log_density) over the box's free coordinates."""
    log_evidence_error: float
    """Its standard error."""
    weights: np.ndarray
    """(k,): each mode's share of the mass, its copies included. What they lack of 1 lies elsewhere."""
    weight_errors: np.ndarray
    """(k,): their standard errors."""
    covariance: np.ndarray
    """(k, d, d): Laplace's approximation at each mode, in the order of `modes.names`."""
    vectors: np.ndarray
    """(n, d): the draws as flat vectors."""
    aligned_vectors: np.ndarray
    """(n, d): the copy of each, under the symmetry, that lies nearest to the listed modes."""
    mode: np.ndarray
    """(n,): each draw's row of `modes`, or -1 if it belongs to a maximum that is not listed."""
    effective_size: float
    """That of the importance weights."""
    n_values: int
    """The evaluations of the log density."""
    reliable: bool
    """False if the message names a reason for doubt."""
    message: str
    """An account in words."""
    model_names: tuple[str, ...] = ()
    """From a NumPyro model, the name of each entry of its sites, the deterministic ones too."""
    model_vectors: np.ndarray | None = None
    """(n, entries): the draws of those, in the model's own terms."""

    @property
    def draws(self) -> Point:
        """Equally weighted and in random order, shaped like x with a leading axis."""
        return self.modes.layout.unflatten(self.vectors)

    @property
    def aligned_draws(self) -> Point:
        """The same without label switching, so that a mean over one mode's draws makes sense."""
        return self.modes.layout.unflatten(self.aligned_vectors)

    def _columns(self) -> tables.Columns:
        own = [("weight", self.weights.round(4)), ("fun", self.modes.fun)]
        names = tables.distinct(self.modes.names, ["weight", "fun"])
        return [*own, *zip(names, self.modes.vectors.T, strict=True)]

    def _summary(self) -> str:
        evidence = f"log evidence {self.log_evidence:.3f} ± {self.log_evidence_error:.3f}"
        return f"{len(self.mode):,} draws; {evidence}; {'reliable' if self.reliable else 'not reliable'}"

    def __repr__(self) -> str:
        return "\n".join(
            [self._summary(), tables.as_text(self._columns()), textwrap.fill(self.message, 100)]
        )

    def _repr_html_(self) -> str:
        table = tables.as_html(self._columns())
        return f"<p><b>{self._summary()}</b></p>{table}<p>{html.escape(self.message)}</p>"

    def to_arviz(self) -> Any:
        """The draws as one chain of an ArviZ posterior, with one variable a coordinate.

        Those of a NumPyro model are in its own terms, as `constrain` gives them.
        """
        if self.model_vectors is not None:
            return exports.to_arviz(self.model_vectors[None], self.model_names)
        return exports.to_arviz(self.vectors[None], self.modes.names)

    def plot(self, ax: Any = None) -> Any:
        """Draw the aligned draws, coloured by mode, and return the axes."""
        return draw(self, ax)

    def save(self, path: archive.Path) -> None:
        """Write an `.npz` file that `gdp_jax.load` reads. Under MPI, call it on one rank."""
        header, arrays = packed_part("modes", self.modes)
        header |= {name: getattr(self, name) for name in _HEADER}
        if self.model_vectors is not None:
            header["model_names"], arrays["model_vectors"] = self.model_names, self.model_vectors
        archive.write(path, "posterior", header, arrays | {n: getattr(self, n) for n in _ARRAYS})


def unpacked(header: dict[str, Json], arrays: archive.Arrays) -> Posterior:
    """The posterior that a file holds. Raises KeyError if a part is missing."""
    fields: dict[str, Any] = {name: header[name] for name in _HEADER}
    fields |= {name: arrays[name] for name in _ARRAYS}
    if "model_names" in header:
        fields |= {
            "model_names": tuple(header["model_names"]),
            "model_vectors": arrays["model_vectors"],
        }
    return Posterior(modes=Result(**unpacked_part("modes", header, arrays)), **fields)
