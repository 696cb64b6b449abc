"""The result of a search."""

import dataclasses
import html
import textwrap
import warnings
from typing import Any

import numpy as np

from gdp_jax._src.base.checks import KINDS, ROOT_KINDS, check_integer, check_kind, check_positive
from gdp_jax._src.base.shapes import Point
from gdp_jax._src.model.geometry import declarations
from gdp_jax._src.points.catalogue.regions import Regions, credible_boxes, nearest_samples
from gdp_jax._src.proof.prover.boxes import are_few_and_small
from gdp_jax._src.search.results import archive, estimates, exports, groups, tables
from gdp_jax._src.search.results.drawing import draw
from gdp_jax._src.search.results.estimates import NO_ERRORS, Best, Errors
from gdp_jax._src.search.results.format import PER_POINT, packed, whose_proof

_PLURALS = {
    "minimum": "minima",
    "maximum": "maxima",
    "stable": "stable",
    "unstable": "unstable",
    "saddle": "saddles",
    "centre": "centres",
    "regular": "regular",
    "degenerate": "degenerate",
}
_OPTIMA = {"minimize": "minimum", "maximize": "maximum", "least_squares": "minimum"}
_RELIEF = ("fun_error", "prominence", "prominence_error")
_SEARCHES = ("find", "roots", *_OPTIMA)


def check_chains(method: str, chains: np.ndarray) -> None:
    """Refuse a result that has none, and say how to get them."""
    if not chains.size:
        advice = (
            ", as its refinement did not run. Options(refinement=True) brings them back, "
            "except under constraints or rigid motions"
        )
        raise ValueError(f"this result of {method} has no chains{advice * (method in _SEARCHES)}")


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result(
    groups.PointFields,
    groups.VerdictFields,
    groups.ProofFields,
    groups.SearchFields,
    groups.GeometryFields,
    groups.FitFields,
    groups.DataFields,
):
    """k points, best first, and an account of the search. docs/results.md explains each field."""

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
            "unbounded": np.zeros((2, len(self.lower)), bool),
            "ends": np.empty(0),
            "best_seen": np.append(self.fun[:1], self.vectors[:1])[
                : None if self.method in _OPTIMA else 0
            ],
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

    @property
    def best(self) -> Best:
        """The best feasible place that the search saw, as `x` and `fun`, even if it could not be confirmed."""
        if not len(self.best_seen):
            raise ValueError(
                f"this result of {self.method} has no best place: that takes a search for optima"
            )
        return Best(self.layout.unflatten(self.best_seen[1:]), float(self.best_seen[0]))

    @property
    def quantity(self) -> str:
        """What `fun` holds, in words."""
        if self.errors is None:
            return "|F|" if self.method == "roots" else "f"
        return {"least_squares": "sum of squares", "maximize": "log likelihood"}.get(
            self.method, "minus log likelihood"
        )

    def _errors(self) -> Errors:
        if self.errors is None:
            raise ValueError(NO_ERRORS)
        return self.errors

    @property
    def covariance(self) -> np.ndarray:
        """(k, d, d): s²(JᵀJ)⁻¹ from `least_squares`, or the inverse Hessian of a likelihood."""
        return self._errors().covariance

    @property
    def standard_errors(self) -> np.ndarray:
        """(k, d), in the order of `names`. One is infinite if the data do not identify it, and NaN if a bound holds it."""
        return self._errors().standard

    def summary(self, row: int = 0) -> str:
        """A table of one optimum: its estimates, their errors, the bounds that hold, and how often it was reached."""
        if not len(self):
            raise ValueError(
                "no optimum was confirmed, so there is none to summarise: see `best` and `message`"
            )
        check_integer("row", row, -len(self), len(self) - 1)
        return estimates.summary(self, row % len(self))

    def __len__(self) -> int:
        return len(self.fun)

    def __getstate__(self) -> dict[str, Any]:
        symmetry = declarations.decode(declarations.encode(self.symmetry, self.layout))
        return (
            self.__dict__
            | dict.fromkeys(("landscape", "infeasible", "constraint"))
            | {"symmetry": symmetry}
        )

    def select(self, kind: str | int) -> "Result":
        """The points of one kind or Morse index. The account of the search stays as it is."""
        kinds = ROOT_KINDS if self.method == "roots" else KINDS
        kind = check_kind(kind, int((self.lower < self.upper).sum()), kinds)
        if isinstance(kind, int):
            keep = (self.index == kind) & (self.kind != "degenerate")
        else:
            keep = (self.kind == kind) | (kind == "all")
        return subset(self, keep)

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
            own = [
                "kind",
                *["index"] * bool(self.eigenvalues.shape[1]),
                *["fun"] * (not brief),
                *shown,
            ]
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
        check_chains(self.method, chains)
        if self.method not in _SEARCHES:
            return exports.to_arviz(chains, names)
        warnings.warn(
            "these are the search's particles, in the group `particles`: for a posterior of x, use gdp_jax.sample",
            stacklevel=2,
        )
        return exports.to_arviz(chains, names, "particles")

    def plot(self, ax: Any = None) -> Any:
        """Draw the points on their landscape, and return the axes. `gdp_jax.plots` has more."""
        return draw(self, ax)

    def save(self, path: archive.Path) -> None:
        """Write an `.npz` file that `gdp_jax.load` reads. Under MPI, call it on one rank."""
        archive.write(path, "result", *packed(self))


def subset(result: Result, keep: np.ndarray) -> Result:
    """The points that a mask keeps, or those of these rows. The account of the search stays as it is."""
    kept = {name: getattr(result, name)[keep] for name in PER_POINT}
    kept["errors"] = result.errors and result.errors._replace(covariance=result.covariance[keep])
    return dataclasses.replace(result, **kept, is_global=result.is_global and bool(keep[:1].any()))


def check_finite(name: str, result: Result) -> None:
    """Refuse a result whose bounds were infinite."""
    if result.unbounded.any():
        raise ValueError(f"{name} needs a finite box: search again with finite bounds")
