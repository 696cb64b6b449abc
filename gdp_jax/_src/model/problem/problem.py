"""One call's problem: what the layers above evaluate, on this rank's devices."""

import contextlib
import copy
import dataclasses
import functools
from collections.abc import Callable, Hashable, Iterator

import jax
import numpy as np
from jaxtyping import ArrayLike, PyTree

from gdp_jax._src.base.checks import seed_of
from gdp_jax._src.base.hardware import Hardware
from gdp_jax._src.base.numerics import own_settings
from gdp_jax._src.base.parallel import Team
from gdp_jax._src.base.parallel.packing import Packing
from gdp_jax._src.base.shapes import Arguments, Function, Key, Point
from gdp_jax._src.base.tolerances import Tolerances
from gdp_jax._src.model.problem import apart
from gdp_jax._src.model.problem.box import Box
from gdp_jax._src.model.problem.evaluator import Derivatives, Evaluator, Query
from gdp_jax._src.model.problem.fields import Field
from gdp_jax._src.model.problem.foreign import Bridge, NumpyFunction
from gdp_jax._src.model.problem.identity import Identity
from gdp_jax._src.model.problem.meter import Meter
from gdp_jax._src.model.problem.objective import Frame, Objective, prepare
from gdp_jax._src.model.problem.space import Space
from gdp_jax._src.model.problem.tracing import trace
from gdp_jax._src.model.programs.program import Program
from gdp_jax._src.model.programs.reading import read

_LARGE_DIMENSION = 24
"""Above this, a Hessian and its eigenvectors cost many gradients, however cheap f is."""
_COSTLY_HESSIAN, _MANY_COLUMNS = 2e6, 8
"""So does one that computes this many numbers, about a millisecond's, if it has this many columns."""
_WORK_FOR_A_THREAD = 1e6
"""Less than this many numbers is done before another thread could begin."""


class Undefined(ValueError):
    """f is NaN wherever it was tried."""


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """An objective in a box, with the seed, the team and the meter of one call."""

    box: Box
    program: Program
    evaluator: Evaluator
    frame: Frame
    sign: int
    seed: tuple[int, ...]
    team: Team
    meter: Meter
    bridge: Bridge | None
    """The way to f, if it is a NumPy function."""
    space: Space
    hardware: Hardware = dataclasses.field(default_factory=Hardware.current, kw_only=True)
    """The devices for which it was made."""
    walls_hold: bool = False
    """Whether the points are the minima of `sign * f`, so that a wall may stand in for a zero slope."""
    constraint: Program | None = None
    rests: bool = False
    """On a manifold, whether a wall that x presses on counts as one more constraint."""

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
        sort: type[Objective] = Objective,
        walls_hold: bool = False,
    ) -> "Problem":
        """Check the user's arguments. The `sort` says how f gives the field."""
        team = team or Team()
        meter = Meter(team, max_evaluations, max_seconds)
        seed = seed_of(key)
        with own_settings():
            space = make_space(Box.from_bounds(lower, upper, jax.dtypes.canonicalize_dtype(float)))
        box = space.box
        bridge = sort.bridge_type(f, box, args) if isinstance(f, NumpyFunction) else None
        jaxpr = trace(bridge.in_jax() if bridge else f, box, () if bridge else args, sort.flat)
        with own_settings():
            program = read(jaxpr)
            objective = (
                sort(jaxpr, program, box, bridge) if bridge else prepare(jaxpr, program, box, sort)
            )
            frame = objective.frame(program, box, sign)._replace(core=np.ones_like(box.lower))
            frame = jax.device_put(frame)
        evaluator = Evaluator.of(objective)
        return cls(
            box, program, evaluator, frame, sign, seed, team, meter, bridge, space, walls_hold
        )

    @contextlib.contextmanager
    def settings(self) -> Iterator[None]:
        """JAX's settings for any work on this problem, with its precision and its devices."""
        is_double = self.box.lower.dtype == np.float64
        with own_settings(), jax.enable_x64(is_double), self.hardware.used():
            yield

    @property
    def objective(self) -> Objective:
        """f in the plain box, whatever the space."""
        return self.evaluator.objective

    @property
    def field(self) -> Field:
        """The sort of field whose zeros are sought."""
        return self.objective.field

    def holding(self, x: np.ndarray) -> np.ndarray:
        """As `Box.inward`, for the walls that may hold a point."""
        return self.box.inward(x) * self.walls_hold

    @property
    def dimension(self) -> int:
        """The number of free coordinates."""
        return self.box.dimension

    @property
    def eps(self) -> float:
        """The rounding unit of the objective's arithmetic."""
        return self.objective.eps

    @property
    def tolerances(self) -> Tolerances:
        """Those for that rounding unit."""
        return Tolerances(self.eps)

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
        return Hardware.current().size * Hardware.current().cores

    def cost(self, order: int) -> int:
        """The numbers that one evaluation computes, with derivatives up to `order`."""
        return self.evaluator.costs[order]

    @property
    def has_cheap_hessians(self) -> bool:
        """Whether to take the Hessian wherever f is evaluated. If not, gradients do what they can."""
        is_costly = self.dimension >= _MANY_COLUMNS and self.objective.cost > _COSTLY_HESSIAN
        return self.dimension <= _LARGE_DIMENSION and not (is_costly or self.runs_apart)

    def threads(self, evaluations: float, order: int, more: float = 0) -> int:
        """The workers that so many evaluations repay, if each comes with `more` numbers to compute."""
        work = evaluations * (self.cost(order) + more)
        return int(np.clip(work / _WORK_FOR_A_THREAD, 1, self.workers))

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
        evaluator, threads = (
            self.evaluator,
            self.threads(len(jax.tree.leaves(rows)[0]) * evaluations, order),
        )
        kernel = evaluator.kernel(
            function, evaluator.lanes(order), *static, lane_bytes=evaluator.lane_bytes(order)
        )
        results = kernel((self.frame, shared), rows, threads)
        self.raise_failure()
        return results

    def derivatives(self, x: np.ndarray, order: int = 2) -> Derivatives:
        """All that is known of f at points along the last axis, in box units and in float64."""
        query = Query.at(self.real(x).reshape(-1, self.dimension).T, self.rests)
        self.meter.charge(count := len(query.sign), order)
        if self.runs_apart:
            found = self.answers_apart(query, order, self.threads(count, order))
        else:
            kernel, packing = self.evaluator.compiled(self.frame, order)
            table = kernel(self.frame, Packing.of(query).pack(query).T, self.threads(count, order))
            found = packing.unpack(table.T)
        self.raise_failure()
        return jax.tree.map(
            lambda a: np.moveaxis(a, -1, 0).astype(float).reshape(x.shape[:-1] + a.shape[:-1]),
            found,
        )

    @property
    def runs_apart(self) -> bool:
        """Whether f is evaluated at one place at a time."""
        return self.objective.has_solver and self.hardware.is_host and not self.space.on_manifold

    def answers_apart(self, query: Query, order: int, threads: int = 1) -> Derivatives:
        """Those of such an f. In them and in the query, the last axis holds the places."""
        return apart.answers(self.evaluator, self.frame, query, order, threads, self.meter.is_late)

    def evaluate(self, x: np.ndarray, order: int = 2) -> tuple[np.ndarray, ...]:
        """The values and the derivatives up to `order` (1 or 2), as from `derivatives`."""
        return self.derivatives(x, order)[1 : 2 + order]

    def gradients(self, x: np.ndarray) -> tuple[np.ndarray, ...]:
        """The values and the gradients. Cheap Hessians come too, so that f is compiled once."""
        return self.evaluate(x)[:2] if self.has_cheap_hessians else self.with_model().evaluate(x, 1)

    @property
    def is_plain_fit(self) -> bool:
        """Whether descents take Levenberg and Marquardt's steps, which a surface does not allow."""
        return self.objective.has_model and not self.space.on_manifold

    def with_model(self) -> "Problem":
        """The problem whose first order comes with a model of the Hessian, if it has one."""
        if not self.is_plain_fit:
            return self
        return dataclasses.replace(self, evaluator=Evaluator.of(self.objective, gives_model=True))

    def gradients_together(self, x: np.ndarray) -> tuple[np.ndarray, ...]:
        """The same at rows that all ranks hold."""
        return self.team.spread(self.gradients, x)

    def alone(self) -> "Problem":
        """The problem on this rank only, with evaluations that are not charged to the search."""
        team = Team()
        return dataclasses.replace(self, team=team, meter=Meter(team, None, None))

    def without_holding(self) -> "Problem":
        """The problem whose points are zeros of the field, wherever they lie."""
        return dataclasses.replace(self, walls_hold=False)

    def without_contact(self) -> "Problem":
        """The problem in which no inequality holds x, so that the gradient does not jump at its boundary."""
        return dataclasses.replace(self, rests=False) if self.space.inequalities else self

    def with_max_gap(self, gap: float) -> "Problem":
        """The problem in which runs give up once particles drift this far apart."""
        return dataclasses.replace(self, frame=self.frame._replace(max_gap=self.real(gap)))

    def with_scales(self, scales: np.ndarray) -> "Problem":
        """The system whose equations the search sees multiplied by these factors."""
        frame = self.frame._replace(scales=jax.device_put(self.real(scales)))
        return dataclasses.replace(self, frame=frame)

    def with_core(self, core: np.ndarray) -> "Problem":
        """The problem in a box whose `core` is this."""
        space = copy.copy(self.space)
        space.box = dataclasses.replace(self.box, core=core)
        frame = self.frame._replace(core=jax.device_put(self.real(core)))
        return dataclasses.replace(self, box=space.box, space=space, frame=frame)

    def without_floor(self) -> "Problem":
        """The problem in which a run towards zero neither leaps nor stops at the rounding of the box."""
        return dataclasses.replace(self, frame=self.frame._replace(core=0 * self.box.lower))

    def equations(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A system's F and its Jacobian at points along the last axis, in the user's own units."""
        _, field, jacobian = self.evaluate(x)
        width = np.asarray(self.frame.width, float)
        factor = width * np.asarray(self.frame.scales, float)
        return field / factor, jacobian / factor[:, None] / width

    def with_equal_sides(self) -> "Problem":
        """The problem in a box of the same walls whose unit is one length in every coordinate."""
        box = self.box
        side = np.exp2(np.round(np.log2(box.width).mean()))
        lower, upper = self.real(np.zeros(box.dimension)), self.real(np.full(box.dimension, side))
        plain = self.with_core(np.ones(box.dimension))
        return dataclasses.replace(plain, frame=plain.frame._replace(lower=lower, upper=upper))
