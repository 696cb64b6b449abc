"""The result of a search."""

import dataclasses
import html
import importlib
import textwrap
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from gdp_jax._src.base.checks import KINDS, ROOT_KINDS, check_integer, check_kind, check_positive
from gdp_jax._src.base.shapes import Function, Point
from gdp_jax._src.model.geometry import declarations
from gdp_jax._src.model.geometry.declarations import Symmetry
from gdp_jax._src.model.problem.box import Layout
from gdp_jax._src.model.problem.identity import READER
from gdp_jax._src.points.catalogue.number import NumberPosterior
from gdp_jax._src.points.catalogue.regions import Regions, credible_boxes, nearest_samples
from gdp_jax._src.proof.provers.boxes import are_few_and_small
from gdp_jax._src.search.results import archive, exports, tables
from gdp_jax._src.search.results.dates import Calendar
from gdp_jax._src.search.results.fits import Fit
from gdp_jax._src.search.results.format import PER_POINT, packed, whose_proof
from gdp_jax._src.search.results.history import Stage

_PLURALS = {
    "minimum": "minima",
    "maximum": "maxima",
    "stable": "stable",
    "unstable": "unstable",
    "saddle": "saddles",
    "centre": "centres",
    "degenerate": "degenerate",
}
_OPTIMA = {"minimize": "minimum", "maximize": "maximum"}
_RELIEF = ("fun_error", "prominence", "prominence_error")


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """k points, best first, and an account of the search. docs/results.md explains each field."""

    vectors: np.ndarray
    """(k, d): the points as flat vectors, in the order of `names`."""
    fun: np.ndarray
    """f at each point. From `roots`, the norm of F."""
    grad_norm: np.ndarray
    """The norm of the gradient at each."""
    kind: np.ndarray
    """`"minimum"`, `"maximum"`, `"saddle"` or `"degenerate"`, for each. From `roots`, `"stable"`, `"unstable"`, `"saddle"`, `"centre"` or `"degenerate"`."""
    index: np.ndarray
    """The number of directions in which f clearly curves down at each. From `roots`, of eigenvalues with a positive real part."""
    eigenvalues: np.ndarray
    """Those of each Hessian, ascending. From `roots`, the complex ones of each Jacobian."""
    on_boundary: np.ndarray
    """Whether each lies on a face of the box."""
    isolated: np.ndarray
    """False for a point that stands for a continuum."""
    confirmed: np.ndarray
    """Whether each was checked against f's own derivatives."""
    kind_probability: np.ndarray
    """The probability that each is real, and of its kind."""
    hits: np.ndarray
    """The Newton runs that reached each from elsewhere."""
    error: np.ndarray
    """(k, d): the error of each coordinate."""
    spread: np.ndarray
    """(k, d): its standard deviation, for a unit of a stage's tolerance."""

    method: str
    """The function that made this result."""
    complete: bool
    """Whether all the evidence says that no point is left."""
    status: str
    """Why the search ended."""
    message: str
    """The same in words, with anything that is in doubt."""
    unconfirmed: int
    """The runs that ended somewhere suspicious."""
    n_values: int
    """The evaluations of f."""
    n_gradients: int
    """Those of its gradient."""
    n_hessians: int
    """Those of its Hessian."""
    number_posterior: NumberPosterior
    """The distribution of the number of points."""
    stages: tuple[Stage, ...]
    """The history of the search."""
    chains: np.ndarray
    """(chains, draws, d): TMCMC draws."""
    lower: np.ndarray
    """The box's lower corner, as a flat vector."""
    upper: np.ndarray
    """Its upper corner."""
    layout: Layout
    """The structure of x."""
    proved: bool = False
    """Whether the box holds these points and no other of the wanted kind."""
    is_global: bool = None  # type: ignore[assignment]
    """From `minimize` and `maximize`, whether it is proved that nothing in the box beats the first point, beyond rounding and the gap that the message states."""
    unique: np.ndarray = None  # type: ignore[assignment]
    """Whether exactly one point, of this index, is proved to lie within `error` of each."""
    unresolved: np.ndarray = None  # type: ignore[assignment]
    """(m, 2, d): the corners of the boxes that a proof neither cleared nor explained."""
    bound: float = None  # type: ignore[assignment]
    """From `minimize`, f is nowhere below it; from `maximize`, nowhere above."""
    proof_version: int = READER
    """That of the prover behind those five fields. It is 0 in a file that does not record it."""
    draws: np.ndarray = None  # type: ignore[assignment]
    """(k, m, d): each point's place in m posterior draws, or NaN. m is 0 unless the data are noisy."""
    unlisted: np.ndarray = None  # type: ignore[assignment]
    """(m, d): places that are better than every listed optimum but could not be confirmed, best first. From `find` and `roots`, the kinks, poles and near misses at which runs ended."""
    multiplicity: np.ndarray = None  # type: ignore[assignment]
    """(k,): the copies of each point under the discrete symmetries."""
    order: np.ndarray = None  # type: ignore[assignment]
    """(k,): the number of those symmetries that leave each where it is: the order of its point group."""
    multipliers: np.ndarray = None  # type: ignore[assignment]
    """(k, equations): the λ for which ∇f = Σ λᵢ ∇cᵢ, where c is the constraint."""
    active: np.ndarray = None  # type: ignore[assignment]
    """(k, inequalities): whether each is zero at each point."""
    inequality_multipliers: np.ndarray = None  # type: ignore[assignment]
    """(k, inequalities): the rate at which each optimum would improve if an inequality's limit rose from 0. None is negative."""
    fun_error: np.ndarray = None  # type: ignore[assignment]
    """(k,): from `infer`, the standard error of each point's height, `fun`. Otherwise NaN."""
    prominence: np.ndarray = None  # type: ignore[assignment]
    """(k,): from `infer` in one dimension, each point's prominence as `scipy.signal.find_peaks` defines it. Otherwise NaN."""
    prominence_error: np.ndarray = None  # type: ignore[assignment]
    """(k,): its standard error."""
    calendar: Calendar | None = None
    """If x holds dates or durations, their sort. `x` and the regions then do too, and all other places are in days."""
    symmetry: tuple[Symmetry, ...] = ()
    """As declared. The maps of a `Finite` are not saved."""
    constraint: Function | None = None
    """As given. It is not saved."""
    fit: Fit | None = None
    """From noisy data, the fitted curve and the weaker candidates."""
    landscape: Callable[[np.ndarray], np.ndarray] | None = None
    """f, or its surrogate, at rows of flat vectors; from `roots`, F. It serves plots, and is not saved."""
    infeasible: Callable[[np.ndarray], np.ndarray] | None = None
    """The greatest entry of any inequality, in the same way."""

    def __post_init__(self) -> None:
        nothing = {
            "is_global": bool(self.proved and len(self) and self.method in _OPTIMA),
            "unique": np.zeros(len(self), bool),
            "multiplicity": np.ones(len(self), int),
            "order": np.ones(len(self), int),
            "multipliers": np.empty((len(self), 0)),
            "active": np.empty((len(self), 0), bool),
            "inequality_multipliers": np.empty((len(self), 0)),
            "draws": np.empty((len(self), 0, len(self.lower))),
            "unlisted": np.empty((0, len(self.lower))),
            "unresolved": np.array([[self.lower, self.upper]]),
            "bound": np.inf if self.method == "maximize" else -np.inf,
        } | {name: np.full(len(self), np.nan) for name in _RELIEF}
        for name, value in nothing.items():
            if getattr(self, name) is None:
                object.__setattr__(self, name, value)

    @property
    def x(self) -> Point:
        """The points, shaped like the bounds with a leading axis of length k."""
        return self._dated(self.layout.unflatten(self.vectors))

    def _dated(self, places: Point) -> Point:
        return self.calendar.from_days(places) if self.calendar else places

    @property
    def names(self) -> tuple[str, ...]:
        """The name of each coordinate."""
        return self.layout.names()

    def __len__(self) -> int:
        return len(self.fun)

    def __getstate__(self) -> dict[str, Any]:
        symmetry = declarations.decode(declarations.encode(self.symmetry, self.layout))
        return (
            self.__dict__
            | dict.fromkeys(("landscape", "infeasible", "constraint"))
            | {"symmetry": symmetry}
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update({"proof_version": 0} | state)
        self.__post_init__()  # A pickle from an earlier release lacks some fields.

    def select(self, kind: str | int) -> "Result":
        """The points of one kind or Morse index. The account of the search stays as it is."""
        kinds = ROOT_KINDS if self.method == "roots" else KINDS
        kind = check_kind(kind, int((self.lower < self.upper).sum()), kinds)
        if isinstance(kind, int):
            keep = (self.index == kind) & (self.kind != "degenerate")
        else:
            keep = (self.kind == kind) | (kind == "all")
        kept = {name: getattr(self, name)[keep] for name in PER_POINT}
        return dataclasses.replace(self, **kept, is_global=self.is_global and bool(keep[:1].any()))

    def credible_regions(self, level: float = 0.95, stage: int = -1) -> Regions:
        """Where the search had localised each point by the end of `stages[stage]`."""
        check_positive("level", level, below=1)
        check_integer("stage", stage, -len(self.stages), len(self.stages) - 1)
        then, lower = self.stages[stage], self.lower.astype(float)
        width = np.where(self.upper > lower, self.upper - lower, 1)
        deviations = np.maximum(self.spread * then.tolerance if then.tolerance else 0, self.error)
        x = (self.vectors - lower) / width
        if self.draws.shape[1]:
            samples = [(own[np.isfinite(own[:, 0])] - lower) / width for own in self.draws]
        else:
            samples = nearest_samples(x, (then.samples - lower) / width)
        corners = credible_boxes(x, deviations / width, samples, level)
        return Regions(level, *(self._dated(lower + corner * width) for corner in corners))

    def _columns(self, brief: bool = False) -> tables.Columns:
        usual = {"on_boundary": False, "isolated": True, "confirmed": True, "kind_probability": 1}
        usual |= {"multiplicity": 1} if self.symmetry else {}
        shown = [n for n, value in usual.items() if not brief or (getattr(self, n) != value).any()]
        relief = [name for name in _RELIEF if np.isfinite(getattr(self, name)).any()]
        if self.fit and brief:
            own = ["kind", "fun", *relief[1:2], "kind_probability"]
        elif self.method == "roots":
            own = ["kind", "index", *["fun"] * (not brief), *shown]
        else:
            own = ["kind", "index", "fun", "grad_norm", *shown]
        last = [] if brief else relief
        before, after = ([(name, getattr(self, name)) for name in part] for part in (own, last))
        if self.active.shape[1]:
            numbers = [" ".join(map(str, np.flatnonzero(row))) or "none" for row in self.active]
            before, own = [*before, ("active", np.array(numbers, str))], [*own, "active"]
        names = tables.distinct(self.names, own + last)
        return [*before, *zip(names, map(self._dated, self.vectors.T), strict=True), *after]

    def _summary(self) -> str:
        has_proof = self.proved or self.is_global or self.unique.any() or self._is_nearly_proved
        return self._verdict() + whose_proof(self.proof_version) * bool(has_proof)

    @property
    def _is_nearly_proved(self) -> bool:
        return len(self.unresolved) > 0 and are_few_and_small(
            self.unresolved, self.upper - self.lower
        )

    def _verdict(self) -> str:
        counts = {kind: int((self.kind == kind).sum()) for kind in _PLURALS}
        kinds = ", ".join(f"{n:,} {k if n == 1 else _PLURALS[k]}" for k, n in counts.items() if n)
        noun = "root" if self.method == "roots" else "point"
        points = f"{len(self):,} {noun}{'s' * (len(self) != 1)}" + f" ({kinds})" * bool(kinds)
        completeness = "complete" if self.complete else "not known to be complete"
        if self.is_global:
            completeness = f"the first is the proved global {_OPTIMA[self.method]}; {completeness}"
        if self.proved:
            return f"{points}; {completeness}; proved"
        if self._is_nearly_proved:
            boxes = (
                "1 small box"
                if len(self.unresolved) == 1
                else f"{len(self.unresolved)} small boxes"
            )
            return f"{points}; {completeness}; proved apart from {boxes}"
        return f"{points}; {completeness}; {'inferred' if self.fit else 'searched'}, not proved"

    def __repr__(self) -> str:
        table = [tables.as_text(self._columns(brief=True))] if len(self) else []
        return "\n".join([self._summary(), *table, textwrap.fill(self.message, 100)])

    def _repr_html_(self) -> str:
        table = tables.as_html(self._columns(brief=True)) if len(self) else ""
        return f"<p><b>{self._summary()}</b></p>{table}<p>{html.escape(self.message)}</p>"

    def to_pandas(self) -> Any:
        """A data frame with one row a point."""
        return exports.optional_package("pandas").DataFrame(dict(self._columns()))

    def to_csv(self, path: archive.Path | None = None) -> str:
        """One row a point, with all digits. It is also written to `path`, if that is given."""
        return exports.to_csv(self._columns(), path)

    def to_arviz(self) -> Any:
        """The TMCMC chains as an ArviZ posterior, with one variable a coordinate.

        From `infer`, they are the chains of the GP's length scale along each coordinate. The particles of
        a default search are no posterior of x, so they are in the group `particles`: `sample` gives one.
        """
        chains, names = self.chains, list(self.names)
        if self.fit:
            chains, names = self.fit.length_scales, [f"length_scale.{name}" for name in names]
        if not chains.size:
            raise ValueError(f"this result of {self.method} has no chains")
        if self.method not in ("find", "roots", *_OPTIMA):
            return exports.to_arviz(chains, names)
        warnings.warn(
            "these are the search's particles, in the group `particles`: for a posterior of x, use gdp_jax.sample",
            stacklevel=2,
        )
        return exports.to_arviz(chains, names, "particles")

    def plot(self, ax: Any = None) -> Any:
        """Draw the points on their landscape, and return the axes. `gdp_jax.plots` has more."""
        return importlib.import_module("gdp_jax.plots").landscape(self, ax=ax)

    def save(self, path: archive.Path) -> None:
        """Write an `.npz` file that `gdp_jax.load` reads. Under MPI, call it on one rank."""
        archive.write(path, "result", *packed(self))
