"""One call's problem: what the layers above evaluate, on this rank's devices."""

import dataclasses
import functools
import warnings
from collections.abc import Callable, Hashable

import jax
import numpy as np
from jaxtyping import ArrayLike, PyTree

from gdp_jax.hardware import Hardware
from gdp_jax.numerics import own_settings, power_of_two
from gdp_jax.parallel import Team
from gdp_jax.parallel.workers import cores
from gdp_jax.problem.box import Box
from gdp_jax.problem.checks import seed_of
from gdp_jax.problem.foreign import Bridge, NumpyFunction
from gdp_jax.problem.identity import Identity
from gdp_jax.problem.meter import Meter
from gdp_jax.problem.objective import Frame, Objective, Sight, prepare
from gdp_jax.problem.program import Program
from gdp_jax.problem.reading import read
from gdp_jax.problem.space import Space
from gdp_jax.problem.tracing import trace
from gdp_jax.shapes import Arguments, Function, Key, Point, Scalar, Vector

_LANES_FOR_SMALL_CALLS = 16
"""A solver's loop or a callback makes many small calls, which cost no more for several rows than for one."""
_BLOCK_NUMBERS, _MOST_LANES = 250_000, 128
"""A block computes about this many numbers: few enough to waste little when few rows are left."""
_WORK_FOR_A_THREAD = 1e6
"""Less than this many numbers is done before another thread could begin."""


def _sight(objective: Objective, frame: Frame, _: None, x: Vector) -> Sight:
    return objective.see(frame, x)


def _gradient(objective: Objective, frame: Frame, _: None, x: Vector) -> tuple[Scalar, Vector]:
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
    space: Space
    constraint: Program | None = None

    @classmethod
    def create(
        cls,
        f: Function,
        lower: Point,
        upper: Point,
        args: Arguments = (),
        key: Key = 0,
        *,
        sign: int = 1,
        team: Team | None = None,
        max_evaluations: int | None = None,
        max_seconds: float | None = None,
        make_space: Callable[[Box], Space] = Space,
    ) -> "Problem":
        """Check the user's arguments."""
        team = team or Team()
        meter = Meter(team, max_evaluations, max_seconds)
        seed = seed_of(key)
        with own_settings():
            space = make_space(Box.from_bounds(lower, upper, jax.dtypes.canonicalize_dtype(float)))
        box = space.box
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
        return cls(box, program, objective, frame, sign, seed, team, meter, bridge, space)

    @property
    def dimension(self) -> int:
        """The number of free coordinates."""
        return self.box.dimension

    @property
    def eps(self) -> float:
        """The rounding unit of the objective's arithmetic."""
        return self.objective.eps

    @property
    def is_double(self) -> bool:
        """Whether that is finer than float32's."""
        return self.eps < float(np.finfo(np.float32).eps) ** 1.5

    @functools.cached_property
    def identity(self) -> Identity:
        """What tells this f and `args` from others, in a checkpoint or on another rank."""
        derivatives = [self.objective.highest.program] if self.program.rules else []
        return Identity.of(self.program, *derivatives, *filter(None, [self.constraint]))

    def real(self, value: ArrayLike | list) -> np.ndarray:
        """`value` in the precision of the kernels."""
        return np.asarray(value, self.box.lower.dtype)

    def random(self, *purpose: int | str) -> np.random.Generator:
        """A stream that depends on the key and `purpose` alone, so resumed runs repeat it."""
        words = [int.from_bytes(p.encode()) if isinstance(p, str) else p for p in purpose]
        return np.random.default_rng([*self.seed, *words])

    @property
    def workers(self) -> int:
        """The devices or cores that can evaluate f at once."""
        return Hardware.current().size * cores()

    def cost(self, order: int) -> int:
        """The numbers that one evaluation computes, with derivatives up to `order`."""
        return self.objective.cost if order == 2 else self.objective.gradient_cost

    def lanes(self, order: int) -> int:
        """The rows of a block on a CPU, for derivatives up to `order`."""
        lanes = min(power_of_two(_BLOCK_NUMBERS / self.cost(order)), _MOST_LANES)
        if order == 1 and lanes == 2:
            # A pair of descents waits for the slower, and is too narrow to gain that back.
            lanes = 1
        makes_small_calls = self.objective.has_open_loop or self.bridge
        return max(lanes, _LANES_FOR_SMALL_CALLS) if makes_small_calls else lanes

    def raise_failure(self) -> None:
        """Raise what a NumPy function raised inside a kernel."""
        if self.bridge and self.bridge.failure:
            raise self.bridge.failure

    def run(
        self,
        function: Callable[..., PyTree],
        shared: PyTree,
        rows: PyTree,
        *static: Hashable,
        order: int = 2,
        evaluations: float = 1,
    ) -> PyTree:
        """Apply a kernel to this rank's rows. For each it makes `evaluations`, of up to that `order`."""
        work = len(jax.tree.leaves(rows)[0]) * evaluations * self.cost(order)
        threads = int(np.clip(work / _WORK_FOR_A_THREAD, 1, self.workers))
        kernel = self.objective.kernel(function, self.lanes(order), *static)
        results = kernel((self.frame, shared), rows, threads)
        self.raise_failure()
        return results

    def _at(self, function: Callable[..., PyTree], x: np.ndarray, order: int) -> PyTree:
        rows = self.real(x).reshape(-1, self.dimension)
        self.meter.charge(len(rows), order)
        results = self.run(function, None, rows, order=order)
        return jax.tree.map(lambda a: a.astype(float).reshape(x.shape[:-1] + a.shape[1:]), results)

    def see(self, x: np.ndarray) -> Sight:
        """All that is known of f at points along the last axis, in box units and in float64."""
        return self._at(_sight, x, 2)

    def evaluate(self, x: np.ndarray, order: int = 2) -> tuple[np.ndarray, ...]:
        """The values and the derivatives up to `order` (1 or 2), as from `see`."""
        if order == 1:
            return self._at(_gradient, x, 1)
        sight = self.see(x)
        return sight.value, sight.gradient, sight.hessian

    def alone(self) -> "Problem":
        """The problem on this rank only, with evaluations that are not charged to the search."""
        team = Team()
        return dataclasses.replace(self, team=team, meter=Meter(team, None, None))

    def with_loosest(self, gap: float) -> "Problem":
        """The problem in which runs give up once particles drift this far apart."""
        return dataclasses.replace(self, frame=self.frame._replace(loosest=self.real(gap)))

    def with_equal_sides(self) -> "Problem":
        """The problem in a box of the same walls whose unit is one length in every coordinate."""
        box = self.box
        side = np.exp2(np.round(np.log2(box.width).mean()))
        lower, upper = self.real(np.zeros(box.dimension)), self.real(np.full(box.dimension, side))
        return dataclasses.replace(self, frame=self.frame._replace(lower=lower, upper=upper))
