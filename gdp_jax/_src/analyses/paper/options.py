"""The paper's settings, and the parts of its algorithm that can be replaced."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from numpy.typing import DTypeLike

from gdp_jax._src.base import checks
from gdp_jax._src.base.designs import DESIGNS
from gdp_jax._src.base.numerics import array_module, real_type
from gdp_jax._src.base.shapes import Number, Numbers, Scalar, Vector
from gdp_jax._src.bayes import gp
from gdp_jax._src.bayes.gp.kernels import Parted
from gdp_jax._src.bayes.refinement.schedules import Schedule, paper_setting
from gdp_jax._src.bayes.samplers import tmcmc
from gdp_jax._src.bayes.samplers.chains import Mover

Density = Callable[[gp.Posterior, Vector], Scalar]
_SWEEPS = {"additive": (tmcmc.additive, 1.0), "mixture": (tmcmc.mixture, 0.05)}
"""Each with the paper's step size."""
_MOST_STAGES = 800


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options:
    """Settings of Algorithm 1. None takes the paper's choice for the dimension.

    In `pure`, its real numbers may be traced, and so may those of its kernel, move, schedule and design.
    """

    gradient_bound: Number | None = None
    """ε: the prior allows gradient norms below it. It may be infinite."""
    schedule: Schedule | Callable[[int], Number] | None = None
    """ηₖ: a `Schedule`, or any function of the stage k = 1, 2, …"""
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
    log_density: Density = gp.Posterior.log_density_printed
    """Any function of the GP's posterior and a flat x, such as the corrected `gp.Posterior.log_density`."""
    move: str | Mover | None = None
    """`"additive"` (the default up to d = 2), `"mixture"`, a sweep from `samplers`, or a function from a log density to a reversible BlackJAX kernel."""
    step_size: Numbers = None
    """Of a move that is given by name: one number, or one for each coordinate. It is 1 for `"additive"`, and 0.05 for `"mixture"`."""
    design: str | Numbers | gp.Observations = "diagonal"
    """One of `gp.DESIGNS`, points (n, d) at which to evaluate f, or `gp.Observations`. If those have gradients, so do the points that the GP learns."""
    design_size: int = 10
    """Of a design that is given by name."""
    length_scales: Numbers = None
    """The square roots of Λ's diagonal. By default they are fitted."""
    prior: gp.Prior | None = gp.Prior()
    """As in `gp.condition`, so None puts it in the data's own units."""
    model: gp.Model = gp.Exact()
    flatness: Number = 0.1
    """The size of eigenvalue below which the prior calls a Hessian inconclusive."""
    progress: bool | None = None
    dtype: DTypeLike | None = None
    """As in `gdp_jax.Options`. `pure` follows JAX's own setting."""

    def __post_init__(self) -> None:
        for name in ("samples", "resample", "thin", "chains"):
            checks.check_integer(name, getattr(self, name), 1, checks.MAX_PARTICLES)
        checks.check_integer("burn_in", self.burn_in, 0)
        checks.check_integer("design_size", self.design_size, 2, checks.MAX_GP_ROWS)
        checks.check_choice("sampler", self.sampler, ("tmcmc", "iid"))
        checks.check_type("model", self.model, gp.Model)
        checks.check_dtype(self.dtype)
        checks.check_traced_positive("flatness", self.flatness)
        if isinstance(self.design, str):
            checks.check_choice("design", self.design, DESIGNS)
        if self.prior is not None:
            checks.check_type("prior", self.prior, gp.Prior)
        if self.gradient_bound is not None:
            checks.check_traced_positive("gradient_bound", self.gradient_bound, finite=False)
        for name in ("step_size", "length_scales"):
            if getattr(self, name) is not None:
                checks.check_traced_positive(name, getattr(self, name), most_axes=1)
        if self.stages is not None:
            checks.check_integer("stages", self.stages, 1, _MOST_STAGES)
        if not callable(self.log_density):
            raise TypeError(
                f"log_density must be a function of (posterior, x), not {self.log_density!r}"
            )
        if not (self.schedule is None or callable(self.schedule)):
            raise TypeError(f"schedule must be a function of the stage, not {self.schedule!r}")
        self._check_move()

    def _check_move(self) -> None:
        move = self.move
        if isinstance(move, str):
            checks.check_choice("move", move, tuple(_SWEEPS))
        elif move is not None:
            is_sweep = type(move) in (tuple, list) and move and all(map(callable, move))  # type: ignore[arg-type]
            if not (is_sweep or callable(move)):
                raise TypeError(
                    "move must be a name, a sweep such as samplers.mixture(0.01), or a function "
                    f"from a log density to BlackJAX's init and step, not {type(move).__name__}"
                )
            if self.step_size is not None:
                raise ValueError("step_size is for a move given by name: yours has its own")


class Plan(NamedTuple):
    """The settings on which the compiled code depends."""

    log_density: Density
    move: str | Mover
    burn_in: int
    thin: int
    resample: int
    early_stopping: bool
    single_optimum: bool

    @property
    def is_built_in(self) -> bool:
        """Whether it holds no function of the user's, which may read other numbers at its next call."""
        densities = gp.Posterior.log_density, gp.Posterior.log_density_printed
        return isinstance(self.move, str) and self.log_density in densities


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Settings:
    """The options as a pytree, with the paper's choice for each that was left out."""

    bound: Scalar
    flatness: Scalar
    step_size: Vector
    tolerances: Numbers
    """One for each stage."""
    prior: gp.Prior | None
    model: Parted
    plan: Plan = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, options: Options, dimension: int) -> "Settings":
        """The settings of a search in this dimension."""
        checks.check_type("options", options, Options)
        move = options.move or ("additive" if dimension <= 2 else "mixture")
        bound, step_size = options.gradient_bound, options.step_size
        if bound is None:
            bound = paper_setting(dimension, (1, 3, 6, 100, 400))
        if step_size is None:
            step_size = _SWEEPS[move][1] if isinstance(move, str) else 1.0
        schedule = options.schedule or Schedule.of_paper(dimension)
        stages = options.stages or (40 if dimension < 50 else 100)
        tolerances = [schedule(stage + 1) for stage in range(stages)]
        for stage, tolerance in enumerate(tolerances, 1):
            checks.check_traced_positive(f"schedule({stage})", tolerance, finite=False)
        bound, flatness, step_size, tolerances = (
            array_module(numbers).asarray(numbers, real_type())
            for numbers in (bound, options.flatness, step_size, tolerances)
        )
        if np.shape(step_size) not in ((), (dimension,)):
            raise ValueError(f"expected 1 or {dimension} step sizes, got {np.shape(step_size)}")
        plan = Plan(
            options.log_density,
            tuple(move) if isinstance(move, list) else move,
            int(options.burn_in),
            int(options.thin),
            int(options.resample),
            options.early_stopping,
            options.single_optimum,
        )
        model = Parted.of(options.model)
        return cls(bound, flatness, step_size, tolerances, options.prior, model, plan)

    def of_prior(self) -> "Settings":
        """Only what the prior reads, so that its compiled test serves all other settings."""
        return Settings(self.bound, self.flatness, *[None] * 5)  # type: ignore[arg-type]

    @property
    def mover(self) -> Mover:
        """The move, with its step size."""
        move = self.plan.move
        return _SWEEPS[move][0](self.step_size) if isinstance(move, str) else move  # type: ignore[operator]
