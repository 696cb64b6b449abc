"""The core, driven from the host: a block of draws or a stage at a time, on every device of every rank.

Samples and weights stay on their devices. mpi4jax cannot run inside `pmap`, so ranks meet between two calls.
"""

import functools
from collections.abc import Callable, Hashable, Iterator
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from gdp_jax._src.analyses.paper import prior, sampling, stages
from gdp_jax._src.analyses.paper.keys import Keys
from gdp_jax._src.analyses.paper.options import Options, Settings
from gdp_jax._src.analyses.paper.prior import Samples, Target
from gdp_jax._src.analyses.paper.sampling import Division
from gdp_jax._src.analyses.paper.stages import Offer, Progress, State
from gdp_jax._src.analyses.paper.surrogate import Surrogate
from gdp_jax._src.base.hardware import Hardware
from gdp_jax._src.base.numerics import stack_rows, take
from gdp_jax._src.base.parallel.workers import (
    Effort,
    ShareMap,
    device_axis,
    from_devices,
    to_devices,
)
from gdp_jax._src.base.shapes import Numbers, Rows
from gdp_jax._src.bayes import gp
from gdp_jax._src.bayes.refinement.shards import DeviceShards
from gdp_jax._src.bayes.samplers.chains import Kernel, Walk, count_parts
from gdp_jax._src.model.problem import Frame, Objective
from gdp_jax._src.model.problem.evaluator import CHEAP
from gdp_jax._src.model.problem.objective import Compilations
from gdp_jax._src.search.driver.loop import Driver
from gdp_jax._src.search.driver.task import Task
from gdp_jax._src.search.results import archive

_BLOCK = 250
"""The most draws between two checkpoints."""
_KEPT_KERNELS = 64
"""Of those that serve every f."""
_SAME_SIGNATURE = 1e-3
"""The GP's solve may amplify the rounding of another machine to this."""


class _Shared(NamedTuple):
    """What every device is given."""

    frame: Frame | None
    settings: Settings
    seed: Numbers

    @property
    def keys(self) -> Keys:
        return Keys.of(jax.random.wrap_key_data(self.seed, impl="threefry2x32"))


def _advance(
    f: Objective, kind: str | int, division: Division, length: int, given: tuple, walk: Walk
) -> Walk:
    shared, posterior, first = given
    target = Target(f, kind, shared.frame, shared.settings)
    return sampling.advance(target, posterior, division, shared.keys.chains, walk, first, length)


def _begin(
    f: Objective, kind: str | int, division: Division, total: int, given: tuple, draws: jax.Array
) -> State:
    shared, surrogate = given
    target = Target(f, kind, shared.frame, shared.settings)
    samples = sampling.measure(target, division, draws, surrogate.data.gradients is not None)
    return stages.begin(shared.settings, kind, division.of_samples, total, samples, surrogate)


def _propose(shards: DeviceShards, shared: _Shared, state: State) -> Offer:
    return stages.propose(shards, shared.keys.of_stage(state.progress.stage), state)


def _settle(kind: str | int, given: tuple, progress: Progress) -> tuple[Progress, Offer]:
    settings, offer = given[0], stages.merge(given[1])
    return stages.settle(settings, kind, offer, progress), offer


def _reweigh(rows: int, settings: Settings, state: State) -> tuple[jax.Array, ...]:
    return stages.reweigh(settings, rows, state).shard[1:]


def _compiled(function: Callable[..., PyTree], effort: Effort, *static: Hashable) -> ShareMap:
    return ShareMap(functools.partial(function, *static), effort, in_place=function is _advance)


_for_any_f = functools.lru_cache(_KEPT_KERNELS)(_compiled)


class _Saved(NamedTuple):
    """This rank's chains, as a checkpoint holds them. The draws of the burn-in have negative numbers."""

    next_draw: int
    x: Numbers
    draws: Numbers
    accepted: float
    """Over all chains, in units of the proposals of one draw."""
    evaluations: np.ndarray


def _migrated(arrays: archive.Arrays) -> archive.Arrays:
    """Formats 1 to 4 count whole blocks. If they were shorter than `_BLOCK`, some of the burn-in is repeated."""
    if "chains.next_block" not in arrays:
        return arrays
    draws, block = arrays["chains.paths.x"], arrays["chains.next_block"]
    next_draw = np.array(draws.shape[1] if block >= 0 else _BLOCK * block)
    return arrays | {"chains.next_draw": next_draw, "chains.draws": draws}


class Shards:
    """This rank's devices, and the core's functions compiled for them."""

    def __init__(self, task: Task[Options], settings: Settings, chains: int) -> None:
        problem, self.task, self.settings, self.chains = task.problem, task, settings, chains
        self._shared = _Shared(problem.frame, settings, np.array(problem.seed[-2:], np.uint32))
        self._own = range(*problem.team.edges(chains)[problem.team.rank :][:2].tolist())
        self._kernels = problem.objective if settings.plan.is_built_in else Compilations()

    def _division(self, draws: int) -> Division:
        problem, devices = self.task.problem, Hardware.current().size
        return Division.of(
            problem.evaluator, problem.dimension, self._own, draws, devices, device_axis()
        )

    def _kernel(self, function: Callable[..., PyTree], *static: Hashable) -> ShareMap:
        """For a function that does not read f."""
        if self.settings.plan.is_built_in:
            return _for_any_f(function, "tiny", *static)
        return self._kernels.keep((function, static), lambda: _compiled(function, "tiny", *static))

    def _kernel_of_f(self, function: Callable[..., PyTree], *static: Hashable) -> ShareMap:
        problem = self.task.problem
        effort: Effort = "tiny" if problem.cost(1) < CHEAP else "usual"
        static = problem.objective, self.task.goal.kind, *static
        return self._kernels.keep((function, static), lambda: _compiled(function, effort, *static))

    def _spread(self, chains: PyTree, rows: int) -> PyTree:
        """This rank's chains on its devices. Spare rows repeat the last."""
        last = len(jax.tree.leaves(chains)[0]) - 1
        numbers = np.arange(Hardware.current().size * rows).reshape(-1, rows)
        return to_devices([take(chains, np.minimum(own, last)) for own in numbers])

    def _collected(self, held: PyTree, count: int) -> PyTree:
        return take(stack_rows(from_devices(held)), slice(count))

    def _signature(self, posterior: gp.Posterior) -> np.ndarray:
        """Numbers that tell the user's density and move from others, in a checkpoint or on another rank."""
        box, settings = self.task.problem.box, self.settings
        if settings.plan.is_built_in:
            return np.zeros(0)

        @jax.jit
        def probe(x: jax.Array) -> jax.Array:
            kernel = Kernel.of(settings.mover, lambda y: 0 * y.sum())
            noise = kernel.noise(jax.random.key(0, impl="threefry2x32"), len(x), x[0])
            moved = [
                jax.vmap(part)(noise[:, i], jax.vmap(kernel.init)(x))[0].position - x
                for i, part in enumerate(kernel.parts)
            ]
            heights = jax.vmap(functools.partial(prior.log_density, settings, posterior))(x)
            return jax.numpy.concatenate([heights, *(step.ravel() for step in moved)])

        return np.asarray(probe(box.from_unit(np.random.default_rng(0).random((8, box.dimension)))))

    def _check_functions(self, signature: np.ndarray) -> None:
        def differs(other: np.ndarray) -> bool:
            return other.shape != signature.shape or not np.allclose(
                other, signature, _SAME_SIGNATURE, 0, equal_nan=True
            )

        checkpoint, team = self.task.checkpoint, self.task.problem.team
        if any(map(differs, team.all_gather(signature))):
            raise ValueError("the ranks were given different functions as log_density or move")
        if differs((checkpoint.saved or {}).get("chains.signature", signature)):
            raise checkpoint.of_another_problem("log_density or move")

    def sample(
        self, driver: Driver, posterior: gp.Posterior, starts: Rows
    ) -> tuple[np.ndarray, float]:
        """Step (1): this rank's draws (chains, draws, d), and the acceptance rate of all ranks."""
        problem, plan, count = self.task.problem, self.settings.plan, len(self._own)
        draws, parts = (
            -(-self.task.options.samples // self.chains),
            count_parts(self.settings.mover),
        )
        first, before = sampling.first_draw(plan.burn_in, plan.thin), problem.meter.local.copy()
        self._check_functions(signature := self._signature(posterior))

        # A rank with no chain runs a spare one, to keep in step.
        walk = Walk.begin(starts[np.array(self._own or [0]) % len(starts)], draws, parts)
        saved = _Saved(first, walk.position[:count], walk.draws[:count, :0], 0.0, 0 * before)
        if self.task.checkpoint.saved:
            saved = archive.unpack("chains", saved, _migrated(self.task.checkpoint.saved))
            walk.position[:count] = saved.x
            walk.draws[:count, : saved.draws.shape[1]] = saved.draws[:, :draws]
        division, done = self._division(draws), int(np.clip(saved.next_draw, first, draws))
        length = -(-(draws - first) // -(-(draws - first) // _BLOCK))
        kernel, began = self._kernel_of_f(_advance, division, length), done
        walk = self._spread(walk, division.shards.rows)

        def blocks() -> Iterator[None]:
            nonlocal walk, done
            # Ranks that were killed may have saved at different blocks, but must make the same number.
            for _ in range(min(problem.team.all_gather(done)), draws, length):
                if done < draws:
                    walk = kernel.on_devices((self._shared, posterior, np.int32(done)), walk)
                    done = min(done + length, draws)
                    jax.block_until_ready(walk)
                yield

        def now() -> _Saved:
            own = self._collected(walk, count)
            moves = count * parts * plan.thin * (done - began)
            spent = np.array([moves, moves, 0]) + own.tested.sum(dtype=np.int64)
            accepted = saved.accepted + own.accepted.sum(dtype=float) / (parts * plan.thin)
            made = own.draws[:, : max(done, 0)]
            return _Saved(done, own.position, made, accepted, saved.evaluations + spent)

        def arrays(_: None) -> archive.Arrays:
            return archive.pack("chains", now()) | {"chains.signature": signature}

        driver.drive(None, blocks(), arrays)
        last = now()
        problem.meter.local += last.evaluations
        accepted, made = problem.team.sum([last.accepted, count * last.draws.shape[1]])
        shortest = min(problem.team.all_gather(last.draws.shape[1]))
        return last.draws[:, :shortest], float(accepted / max(made, 1))

    def begin(self, draws: np.ndarray, surrogate: Surrogate) -> tuple[State, Samples]:
        """The state before step (2), on the devices, and this rank's samples on the host."""
        (count, length, _), problem = draws.shape, self.task.problem
        division = self._division(length)
        spare = np.broadcast_to(problem.box.lower, (1, *draws.shape[1:]))
        held = self._spread(draws if count else spare, division.shards.rows)
        kernel = self._kernel_of_f(_begin, division, self.chains * length)
        state = kernel.on_devices((self._shared, surrogate), held)
        problem.meter.charge(count * length, 1)
        self._samples = division.of_samples
        return state, self._collected(state.shard.samples._replace(gradient=None), count * length)

    def reweigh(self, state: State, surrogate: Surrogate) -> State:
        """As `stages.reweigh`, given a copy of the GP's data on the host."""
        kernel = self._kernel(_reweigh, surrogate.size_for(int(surrogate.filled)))
        log_weights, log_density = kernel.on_devices(self.settings, state)
        return state._replace(shard=stages.Shard(state.shard.samples, log_weights, log_density))

    def resample(self, state: State) -> tuple[State, Progress, Offer]:
        """Race all ranks' samples, and settle the stage. The progress and the winners come to the host too."""
        shared = self._shared._replace(frame=None)
        own = from_devices(self._kernel(_propose, self._samples).on_devices(shared, state))[0]
        offers = self.task.problem.team.gather_arrays(own)
        settle = self._kernel(_settle, self.task.goal.kind)
        settled = settle.on_devices((self.settings, offers), state.progress)
        progress, winners = from_devices(settled)[0]
        return state._replace(progress=settled[0]), progress, winners
