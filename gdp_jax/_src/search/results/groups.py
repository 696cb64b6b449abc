"""The fields of a `Result`, in groups. One that is left None gets its value for a search without that feature."""

import dataclasses
from collections.abc import Callable

import numpy as np

from gdp_jax._src.base.shapes import Function
from gdp_jax._src.model.geometry.declarations import Symmetry
from gdp_jax._src.model.problem.box import Layout
from gdp_jax._src.model.problem.identity import READER
from gdp_jax._src.points.catalogue.number import NumberPosterior
from gdp_jax._src.search.results.dates import Calendar
from gdp_jax._src.search.results.estimates import Errors
from gdp_jax._src.search.results.fits import Fit
from gdp_jax._src.search.results.history import Stage


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PointFields:
    """What is known of each of k points in d coordinates."""

    vectors: np.ndarray
    """(k, d): the points as flat vectors, in the order of `names`."""
    fun: np.ndarray
    """f at each point. From `roots`, the norm of F."""
    grad_norm: np.ndarray
    """The norm of the gradient at each."""
    kind: np.ndarray
    """`"minimum"`, `"maximum"`, `"saddle"` or `"degenerate"`, for each. From `roots`, `"stable"`, `"unstable"`, `"saddle"`, `"centre"` or `"degenerate"`; or `"regular"`, where there is no flow to be stable under."""
    index: np.ndarray
    """The number of directions in which f clearly curves down at each. From `roots`, of eigenvalues with a positive real part."""
    eigenvalues: np.ndarray
    """Those of each Hessian, ascending. From `roots`, the complex ones of each Jacobian."""
    on_boundary: np.ndarray
    """Whether each lies on a face of the box."""
    isolated: np.ndarray
    """False for a point that stands for a continuum."""
    error: np.ndarray
    """(k, d): the error of each coordinate."""
    spread: np.ndarray
    """(k, d): its standard deviation, for a unit of a stage's tolerance."""
    hits: np.ndarray
    """The Newton runs that reached each from elsewhere."""
    confirmed: np.ndarray
    """Whether each was checked against f's own derivatives."""
    kind_probability: np.ndarray
    """The probability that each is real, and of its kind."""


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class VerdictFields:
    """How far the list can be trusted."""

    complete: bool
    """Whether all the evidence says that no point is left."""
    status: str
    """Why the search ended."""
    message: str
    """The same in words, with anything that is in doubt."""
    unconfirmed: int
    """The runs that ended somewhere suspicious."""
    unlisted: np.ndarray = None  # type: ignore[assignment]
    """(m, d): places that are better than every listed optimum but could not be confirmed, best first. From `find` and `roots`, the kinks, poles and near misses at which runs ended."""
    number_posterior: NumberPosterior
    """The distribution of the number of points."""


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ProofFields:
    """What is proved."""

    proved: bool = False
    """Whether the box holds these points and no other of the wanted kind."""
    is_global: bool = None  # type: ignore[assignment]
    """From `minimize` and `maximize`, whether it is proved that nothing in the box beats the first point, beyond rounding and the margin that the message states."""
    unique: np.ndarray = None  # type: ignore[assignment]
    """Whether exactly one point, of this index, is proved to lie within `error` of each."""
    unresolved: np.ndarray = None  # type: ignore[assignment]
    """(m, 2, d): the corners of the boxes that a proof neither cleared nor explained."""
    bound: float = None  # type: ignore[assignment]
    """From `minimize`, f is nowhere below it; from `maximize`, nowhere above."""
    proof_version: int = READER
    """That of the prover behind those five fields. It is 0 in a file that does not record it."""


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SearchFields:
    """The call, and what it took."""

    method: str
    """The function that made this result."""
    lower: np.ndarray
    """The box's lower corner, as a flat vector."""
    upper: np.ndarray
    """Its upper corner."""
    unbounded: np.ndarray = None  # type: ignore[assignment]
    """(2, d): which lower and upper bounds were given as infinite. `lower` and `upper` then hold the box that was searched."""
    layout: Layout
    """The structure of x."""
    n_values: int
    """The evaluations of f."""
    n_gradients: int
    """Those of its gradient."""
    n_hessians: int
    """Those of its Hessian."""
    stages: tuple[Stage, ...]
    """The history of the search."""
    chains: np.ndarray
    """(chains, draws, d): TMCMC draws."""
    landscape: Callable[[np.ndarray], np.ndarray] | None = None
    """f, or its surrogate, at rows of flat vectors; from `roots`, F. It serves plots, and is not saved."""


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class GeometryFields:
    """What comes of symmetries and constraints."""

    symmetry: tuple[Symmetry, ...] = ()
    """As declared. The maps of a `Finite` are not saved."""
    multiplicity: np.ndarray = None  # type: ignore[assignment]
    """(k,): the copies of each point under the discrete symmetries."""
    order: np.ndarray = None  # type: ignore[assignment]
    """(k,): the number of those symmetries that leave each where it is: the order of its point group."""
    constraint: Function | None = None
    """As given. It is not saved."""
    multipliers: np.ndarray = None  # type: ignore[assignment]
    """(k, equations): the λ for which ∇f = Σ λᵢ ∇cᵢ, where c is the constraint."""
    active: np.ndarray = None  # type: ignore[assignment]
    """(k, inequalities): whether each is zero at each point."""
    inequality_multipliers: np.ndarray = None  # type: ignore[assignment]
    """(k, inequalities): the rate at which each optimum would improve if an inequality's limit rose from 0. None is negative."""
    infeasible: Callable[[np.ndarray], np.ndarray] | None = None
    """The greatest entry of any inequality, in the same way."""


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FitFields:
    """What comes of `minimize`, `maximize` and `least_squares`."""

    ends: np.ndarray = None  # type: ignore[assignment]
    """The values at which runs ended, best first. It is empty if the proof needed none."""
    best_seen: np.ndarray = None  # type: ignore[assignment]
    """What `best` reads: f, and then the place as a flat vector."""
    errors: Errors | None = None
    """What `covariance` and `standard_errors` read."""


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DataFields:
    """What comes of noisy data."""

    fit: Fit | None = None
    """From noisy data, the fitted curve and the weaker candidates."""
    draws: np.ndarray = None  # type: ignore[assignment]
    """(k, m, d): each point's place in m posterior draws, or NaN. m is 0 unless the data are noisy."""
    fun_error: np.ndarray = None  # type: ignore[assignment]
    """(k,): from `infer`, the standard error of each point's height, `fun`. Otherwise NaN."""
    prominence: np.ndarray = None  # type: ignore[assignment]
    """(k,): from `infer` in one dimension, each point's prominence as `scipy.signal.find_peaks` defines it. Otherwise NaN."""
    prominence_error: np.ndarray = None  # type: ignore[assignment]
    """(k,): its standard error."""
    calendar: Calendar | None = None
    """If x holds dates or durations, their sort. `x` and the regions then do too, and all other places are in days."""
