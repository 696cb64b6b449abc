"""Options of the default search."""

import dataclasses

from numpy.typing import DTypeLike

from gdp_jax._src.base import checks
from gdp_jax._src.bayes.gp.models import Model


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options:
    """Budgets and switches for `find`, `minimize`, `maximize` and `count`. None means automatic."""

    max_evaluations: int | None = None
    """The most points at which f is evaluated. Given, it replaces the default limit on effort."""
    max_seconds: float | None = None
    """The time after which the search winds up. Given, it replaces the default limit on effort."""
    max_points: int = 100_000
    """The size of the catalogue."""
    particles: int | None = None
    """The size of the population that TMCMC moves and the refinement reweights."""
    moves: int | None = None
    """Moves of each particle at each stage."""
    gp: Model | None = None
    """A GP to guide the particles, such as `gp.Exact()`."""
    refinement: bool | None = None
    """Whether to run the particles. By default they run if the proof does not close, or if any of the last three is given."""
    determinant: bool = True
    """Whether to weight by |det ∇²f|, which gives the Kac–Rice count."""
    jumps: bool = True
    """Whether to start new runs from known points."""
    proof: bool | None = None
    """Whether to prove that no point is left. By default that is tried, within a bounded effort."""
    progress: bool | None = None
    """Whether to show a bar. By default long runs do, on a terminal or in a notebook."""
    dtype: DTypeLike | None = None
    """`"float64"` or `"float32"`. By default it is float64, wherever the device and f allow that."""

    def __post_init__(self) -> None:
        checks.check_integer("max_points", self.max_points, 1, checks.MAX_POINTS)
        for name, least, most in (
            ("max_evaluations", 100, 2**62),
            ("particles", 16, checks.MAX_PARTICLES),
            ("moves", 1, 100_000),
        ):
            if getattr(self, name) is not None:
                checks.check_integer(name, getattr(self, name), least, most)
        if self.max_seconds is not None:
            checks.check_positive("max_seconds", self.max_seconds)
        if self.gp is not None:
            checks.check_type("gp", self.gp, Model)
        for name in ("determinant", "jumps"):
            checks.check_type(name, getattr(self, name), bool)
        for name in ("refinement", "proof", "progress"):
            if getattr(self, name) is not None:
                checks.check_type(name, getattr(self, name), bool)
        checks.check_dtype(self.dtype)

    @property
    def asks_for_refinement(self) -> bool:
        """Whether the particles run even after a proof has closed."""
        if self.refinement is None:
            return any(part is not None for part in (self.gp, self.particles, self.moves))
        return self.refinement


def check_only(options: Options | None, method: str, *obeyed: str) -> None:
    """Refuse options that ask of a call what it cannot do. A switch that is off asks nothing."""
    if options is None:
        return
    checks.check_type("options", options, Options)
    for field in dataclasses.fields(options):
        if field.name not in obeyed and getattr(options, field.name) not in (field.default, False):
            raise ValueError(f"{method} takes no {field.name}: only {', '.join(obeyed)} apply")
