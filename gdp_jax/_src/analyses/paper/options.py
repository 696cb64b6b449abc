"""The paper's settings."""

import dataclasses
from typing import NamedTuple

from numpy.typing import DTypeLike

from gdp_jax._src.base import checks
from gdp_jax._src.base.designs import DESIGNS
from gdp_jax._src.base.shapes import Numbers
from gdp_jax._src.bayes import gp
from gdp_jax._src.bayes.refinement.schedules import Schedule, paper_setting


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options:
    """Settings of Algorithm 1. None takes the paper's choice for the dimension."""

    gradient_bound: float | None = None
    """ε: the prior allows gradient norms below it."""
    schedule: Schedule | None = None
    """ηₖ."""
    samples: int = 50_000
    """N, rounded up to a whole number for each chain."""
    resample: int = 1_000
    """M."""
    burn_in: int = 100_000
    """The least number of iterations that each chain discards."""
    thin: int = 10
    chains: int = 8
    stages: int | None = None
    """S: 40, or 100 from d = 50 on."""
    early_stopping: bool = True
    """Whether the first two stopping rules may end the run before `stages`."""
    single_optimum: bool = False
    """Skip step (2) and report the best sample."""
    sampler: str = "tmcmc"
    """Or `"iid"`, for independent draws from shells round the starting points."""
    move: str | None = None
    """`"additive"` (the default up to d = 2) or `"mixture"`."""
    step_size: float | None = None
    """1 for additive moves, and 0.05 for the mixture."""
    design: str = "diagonal"
    design_size: int = 10
    length_scales: Numbers = None
    """The square roots of Λ's diagonal. By default they are fitted."""
    prior: gp.Prior = gp.Prior()
    model: gp.Model = gp.Exact()
    flatness: float = 0.1
    """The size of eigenvalue below which the prior calls a Hessian inconclusive."""
    progress: bool | None = None
    dtype: DTypeLike | None = None
    """As in `gdp_jax.Options`. `pure` follows JAX's own setting."""

    def __post_init__(self) -> None:
        for name in ("samples", "resample", "thin", "chains"):
            checks.check_integer(name, getattr(self, name), 1, checks.MAX_PARTICLES)
        checks.check_integer("burn_in", self.burn_in, 0)
        checks.check_integer("design_size", self.design_size, 2, checks.MAX_GP_ROWS)
        checks.check_choice("design", self.design, DESIGNS)
        checks.check_choice("sampler", self.sampler, ("tmcmc", "iid"))
        checks.check_type("model", self.model, gp.Model)
        checks.check_type("prior", self.prior, gp.Prior)
        checks.check_positive("flatness", self.flatness)
        checks.check_dtype(self.dtype)
        for name in ("gradient_bound", "step_size"):
            if getattr(self, name) is not None:
                checks.check_positive(name, getattr(self, name))
        if self.stages is not None:
            checks.check_integer("stages", self.stages, 1, 800)
        if self.move is not None:
            checks.check_choice("move", self.move, ("additive", "mixture"))
        if self.schedule is not None:
            checks.check_type("schedule", self.schedule, Schedule)


class Settings(NamedTuple):
    """The options that depend on the dimension, with the paper's choice for each that was left out."""

    bound: float
    schedule: Schedule
    stages: int
    move: str
    step_size: float

    @classmethod
    def of(cls, options: Options, dimension: int) -> "Settings":
        """The settings of a search in this dimension."""
        move = options.move or ("additive" if dimension <= 2 else "mixture")
        return cls(
            bound=options.gradient_bound or paper_setting(dimension, (1, 3, 6, 100, 400)),
            schedule=options.schedule or Schedule.of_paper(dimension),
            stages=options.stages or (40 if dimension < 50 else 100),
            move=move,
            step_size=options.step_size or (1.0 if move == "additive" else 0.05),
        )
