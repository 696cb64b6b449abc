"""One call's problem: what the layers above evaluate, on this rank's devices."""

import dataclasses
import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from gdp_jax.numerics import own_settings, power_of_two
from gdp_jax.parallel import Team
from gdp_jax.problem.box import Box
from gdp_jax.problem.checks import seed_of
from gdp_jax.problem.foreign import Bridge, NumpyFunction
from gdp_jax.problem.identity import Identity
from gdp_jax.problem.meter import Meter
from gdp_jax.problem.objective import Frame, Objective, prepare
from gdp_jax.problem.program import Program
from gdp_jax.problem.reading import read
from gdp_jax.problem.tracing import trace

_LANES_FOR_SMALL_CALLS = 16
"""A solver's loop or a callback makes many small calls, which cost no more for several rows than for one."""


def _derivatives(objective: Objective, frame: Frame, _: None, x: jax.Array) -> Any:
    return objective.derivatives(frame, x)


def _gradient(objective: Objective, frame: Frame, _: None, x: jax.Array) -> Any:
    return objective.gradient(frame, x)


@functools.cache
def _mention_float32() -> None:
    warnings.warn(
        "JAX is in float32, so points are good to about six digits. For float64, call "
        'jax.config.update("jax_enable_x64", True) before you make any array.',
        stacklevel=2,
    )


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """An objective in a box, with the seed, the team and the meter of one call."""

    box: Box
    program: Program
    objective: Objective
    frame: Frame
    sign: int
    seed: tuple[int, ...]
    team: Team
    meter: Meter
    bridge: Bridge | None
    """The way to f, if it is a NumPy function."""

    @classmethod
    def create(
        cls,
        f: Callable[..., Any],
        lower: Any,
        upper: Any,
        args: Any = (),
        key: Any = 0,
        *,
        sign: int = 1,
        team: Team | None = None,
        max_evaluations: int | None = None,
        max_seconds: float | None = None,
    ) -> "Problem":
        """Check the user's arguments."""
        team = team or Team()
        meter = Meter(team, max_evaluations, max_seconds)
        seed = seed_of(key)
        box = Box.from_bounds(lower, upper, jax.dtypes.canonicalize_dtype(float))
        bridge = Bridge(f, box, args) if isinstance(f, NumpyFunction) else None
        jaxpr = trace(bridge.in_jax(), box, ()) if bridge else trace(f, box, args)
        with own_settings():
            program = read(jaxpr)
            objective = (
                Objective(jaxpr, program, box, bridge) if bridge else prepare(jaxpr, program, box)
            )
            frame = jax.device_put(objective.frame(program, box, sign))
        if box.lower.dtype == np.float32 and team.rank == 0:
            _mention_float32()
        return cls(box, program, objective, frame, sign, seed, team, meter, bridge)

    @property
    def dimension(self) -> int:
        """The number of free coordinates."""
        return self.box.dimension

    @property
    def eps(self) -> float:
        """The rounding unit of the objective's arithmetic."""
        return self.objective.eps

    @functools.cached_property
    def identity(self) -> Identity:
        """What tells this f and `args` from others, in a checkpoint or on another rank."""
        derivatives = [self.objective.highest.program] if self.program.rules else []
        return Identity.of(self.program, *derivatives)

    def real(self, value: Any) -> np.ndarray:
        """`value` in the precision of the kernels."""
        return np.asarray(value, self.box.lower.dtype)

    def random(self, *purpose: int | str) -> np.random.Generator:
        """A stream that depends on the key and `purpose` alone, so resumed runs repeat it."""
        words = [int.from_bytes(p.encode()) if isinstance(p, str) else p for p in purpose]
        return np.random.default_rng([*self.seed, *words])

    def run(
        self, function: Callable[..., Any], shared: Any, rows: Any, *static: Any, order: int = 2
    ) -> Any:
        """Apply a kernel that uses derivatives up to `order` to this rank's rows."""
        cost = self.objective.cost if order == 2 else self.objective.gradient_cost
        # Small blocks waste little on a CPU when few rows are left; accelerators need wide ones.
        widen = 1 if jax.default_backend() == "cpu" else 64
        lanes = min(power_of_two(widen * 250_000 / cost), widen * 128)
        lanes = (
            max(lanes, _LANES_FOR_SMALL_CALLS)
            if self.objective.has_open_loop or self.bridge
            else lanes
        )
        results = self.objective.kernel(function, lanes, *static)((self.frame, shared), rows)
        if self.bridge and self.bridge.failure:
            raise self.bridge.failure
        return results

    def evaluate(self, x: np.ndarray, order: int = 2) -> tuple[np.ndarray, ...]:
        """Values and derivatives up to `order` (1 or 2) at points along the last axis.

        Derivatives are in box units. Everything is returned in float64.
        """
        rows = self.real(x).reshape(-1, self.dimension)
        self.meter.charge(len(rows), order)
        results = self.run(_derivatives if order == 2 else _gradient, None, rows, order=order)
        return tuple(a.astype(float).reshape(x.shape[:-1] + a.shape[1:]) for a in results)
