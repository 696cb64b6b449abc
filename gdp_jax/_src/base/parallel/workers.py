"""Run a compiled function on several shares of work at once: on devices, or on a CPU's cores."""

import concurrent.futures
import contextvars
import dataclasses
import functools
import os
from collections.abc import Callable, Hashable, Sequence
from typing import Any, Literal, TypeVar

import jax
import numpy as np
from jax.extend.core import jaxprs_in_params
from jaxtyping import PyTree

from gdp_jax._src.base.hardware import Hardware
from gdp_jax._src.base.numerics import full_precision, own_settings, take
from gdp_jax._src.base.shapes import Jaxpr, Kernel, Numbers

T = TypeVar("T")

BURST_NUMBERS = 2e9
"""A kernel returns after computing this many numbers, about a core's second, to see if it must stop."""
_AXIS = "gdp_jax_devices"
_IN_FLIGHT = 16
"""Calls that may wait on a device before the first is fetched. This bounds its memory."""


Effort = Literal["usual", "lean", "tiny", "step", "least"]
_OPTIONS: dict[Effort, dict[str, Any]] = {
    "usual": {},
    # Short loops over lanes gain nothing from LLVM's costlier passes.
    "lean": {"xla_backend_optimization_level": 1},
    # Nor do many operations on a few numbers each, for which a call to XLA's library costs more than it saves.
    "tiny": {"xla_backend_optimization_level": 1, "xla_cpu_experimental_ynn_fusion_type": ""},
    # The same level for a solver's step, which serves every function and so repays it whatever JAX's settings.
    "step": {"xla_backend_optimization_level": 1},
    # This compiles in a third of the time, and runs three times as long.
    "least": {"xla_backend_optimization_level": 0},
}
"""How hard XLA works on a kernel for a CPU."""


@dataclasses.dataclass
class Usage:
    """How well this process has used its devices."""

    visits: int = 0
    """The times that the host has waited for results."""
    lanes: int = 0
    """The lanes that were computed, whether they held work or padding."""
    work: Numbers = 0
    """For each device, the lanes that held work."""

    def add(self, work: Sequence[int] | np.ndarray, lanes: int) -> None:
        """Enter one visit, with the work of each share."""
        places = np.arange(len(work)) % Hardware.current().size
        self.work = self.work + np.bincount(places, work, len(jax.local_devices()))
        self.visits, self.lanes = self.visits + 1, self.lanes + lanes

    def reset(self) -> None:
        """Count from here."""
        self.visits = self.lanes = self.work = 0


usage = Usage()


@functools.cache
def _known_to_xla(options: tuple[tuple[str, Any], ...]) -> dict[str, Any]:
    """Those of the options that this XLA accepts. Usually one small compilation shows that it has all."""
    try:
        jax.jit(lambda: 0, compiler_options=dict(options)).lower().compile()
    except jax.errors.JaxRuntimeError:
        each = [_known_to_xla((option,)) for option in options] if len(options) > 1 else []
        return {name: value for known in each for name, value in known.items()}
    return dict(options)


def _cpu_options(effort: Effort, cores: int) -> dict[str, Any] | None:
    options = {
        "xla_cpu_use_fusion_emitters": False,
        # Each part of the code is compiled by one core, at a fixed cost.
        "xla_cpu_parallel_codegen_split_count": cores,
    }
    return _known_to_xla(tuple((options | _OPTIONS[effort]).items())) or None


@functools.cache
def _threads(process: int) -> concurrent.futures.ThreadPoolExecutor:
    """One pool for each process, as threads do not survive a fork."""
    return concurrent.futures.ThreadPoolExecutor(os.cpu_count(), f"gdp_jax-{process}")


def _in_thread(function: Callable[[], T]) -> concurrent.futures.Future[T]:
    """Begin `function` in another thread, with this one's settings of JAX."""
    is_double, device = jax.config.jax_enable_x64, jax.config.jax_default_device  # type: ignore[attr-defined]

    def work() -> T:
        with jax.enable_x64(is_double), jax.default_device(device), own_settings():
            return function()

    return _threads(os.getpid()).submit(contextvars.copy_context().run, work)


def in_threads(functions: Sequence[Callable[[], T]]) -> list[T]:
    """What each returns. The first runs in this thread, and each other in one of its own."""
    others = [_in_thread(function) for function in functions[1:]]
    try:
        return [functions[0](), *(other.result() for other in others)]
    finally:
        concurrent.futures.wait(others)


def _is_safe_in_threads(jaxpr: Jaxpr) -> bool:
    """Whether two runs of a program can overlap.

    A batch of LAPACK calls, or an FFT, waits for XLA's own threads while it holds one of them, so
    two at once can wait for ever. Python that a program calls may not expect threads either.
    """
    linear_algebra = [p for name, p in vars(jax.lax.linalg).items() if name.endswith("_p")]
    for equation in jaxpr.eqns:
        name, inner = equation.primitive.name, jaxprs_in_params(equation.params)
        if equation.primitive in linear_algebra and equation.invars[0].aval.ndim > 2:
            return False
        if (
            name in ("fft", "ffi_call")
            or "callback" in name
            or not all(map(_is_safe_in_threads, inner))
        ):
            return False
    return True


def device_axis() -> str | None:
    """Inside a `ShareMap`, the name of the axis of its devices, if there are several."""
    return _AXIS if Hardware.current().size > 1 else None


def _fetched(arrays: PyTree) -> PyTree:
    return jax.tree.map(np.asarray, arrays)


def to_devices(shares: Sequence[PyTree]) -> PyTree:
    """One host pytree for each device, as `ShareMap.on_devices` takes them."""
    if len(shares) == 1:
        return jax.device_put(shares[0])
    mesh = jax.sharding.Mesh(np.array(Hardware.current().devices), (_AXIS,))
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *shares)
    return jax.device_put(stacked, jax.sharding.NamedSharding(mesh, jax.P(_AXIS)))


def from_devices(held: PyTree) -> list[PyTree]:
    """The inverse of `to_devices`."""
    fetched, size = jax.device_get(held), Hardware.current().size
    return [take(fetched, (i, ...)) for i in range(size)] if size > 1 else [fetched]


class Executable:
    """A kernel for one set of devices."""

    def __init__(
        self, function: Kernel, hardware: Hardware, effort: Effort, donated: tuple[int, ...]
    ) -> None:
        self.devices = hardware.size
        self._is_safe: bool | None = None
        self._is_new = True
        self._ahead: concurrent.futures.Future | None = None
        if effort in ("lean", "tiny") and jax.config.read("jax_disable_most_optimizations"):
            effort = "usual"  # The user has asked for still less.
        self._options = _cpu_options(effort, hardware.cores) if hardware.is_cpu else None
        self._executables: dict[Hashable, Kernel] = {}
        if self.devices == 1:
            self._compiled: Any = jax.jit(
                function, donate_argnums=donated, compiler_options=self._options
            )
        else:
            self._mapped = jax.pmap(
                function, _AXIS, in_axes=(None, 0), devices=hardware.devices, donate_argnums=donated
            )
            self._compiled = self._with_options if self._options else self._mapped

    def _with_options(self, *arguments: PyTree) -> PyTree:
        """`pmap` takes options for the compiler only ahead of time."""
        leaves, structure = jax.tree.flatten(arguments)
        key = structure, *map(jax.typeof, leaves)
        if key not in self._executables:
            self._executables[key] = self._mapped.lower(*arguments).compile(self._options)
        return self._executables[key](*arguments)

    def _in_turn(self, shared: PyTree, shares: Sequence[PyTree]) -> list[PyTree]:
        queued, done = [], []
        for share in shares:
            queued.append(self.one(shared, share))
            if len(queued) > _IN_FLIGHT:
                done.append(_fetched(queued.pop(0)))
        return done + _fetched(queued)

    def _on_devices(self, shared: PyTree, shares: Sequence[PyTree]) -> list[PyTree]:
        groups = [shares[i : i + self.devices] for i in range(0, len(shares), self.devices)]
        stacked = [jax.tree.map(lambda *leaves: np.stack(leaves), *group) for group in groups]
        results = self._in_turn(shared, stacked)
        return [take(result, (i, ...)) for result in results for i in range(self.devices)]

    def _on_threads(self, shared: PyTree, shares: Sequence[PyTree], count: int) -> list[PyTree]:
        edges = [part * len(shares) // count for part in range(count + 1)]
        parts = [shares[start:stop] for start, stop in zip(edges, edges[1:], strict=False)]
        done = in_threads([functools.partial(self._in_turn, shared, part) for part in parts])
        return [result for part in done for result in part]

    def is_safe_in_threads(self, shared: PyTree, share: PyTree) -> bool:
        """Whether calls with arguments like these may overlap."""
        if self._is_safe is None:
            self._is_safe = _is_safe_in_threads(self._compiled.trace(shared, share).jaxpr)
        return self._is_safe

    def compile_ahead(self, shared: PyTree, share: PyTree) -> None:
        """If a core is spare and this has never run, begin to compile it for arguments like these."""
        if self._is_new and Hardware.current().cores > 1:
            self._is_new = False
            self._ahead = _in_thread(self._compiled.lower(shared, share).compile)

    def one(self, shared: PyTree, share: PyTree) -> PyTree:
        """Begin one call, whose result stays on the device."""
        if self._ahead:
            concurrent.futures.wait([self._ahead])  # Any error will be met again below.
        self._is_new, self._ahead = False, None
        return self._compiled(shared, share)

    def __call__(self, shared: PyTree, shares: Sequence[PyTree], threads: int = 1) -> list[PyTree]:
        if self.devices > 1:
            return self._on_devices(shared, shares)
        if min(threads, len(shares)) > 1 and self.is_safe_in_threads(shared, shares[0]):
            return self._on_threads(shared, shares, min(threads, len(shares)))
        return self._in_turn(shared, shares)


class ShareMap:
    """`function(shared, share)` for each of a list of shares, which are host pytrees of one shape.

    Share i runs on device i modulo their number, under `pmap`. The devices are those of each call.
    """

    def __init__(
        self, function: Kernel, effort: Effort = "usual", *, in_place: bool = False
    ) -> None:
        """If it works `in_place`, it writes its result over a share that is on the devices."""
        self.function = full_precision(function)
        self._on = functools.cache(
            functools.partial(Executable, self.function, effort=effort, donated=(1,) * in_place)
        )

    def on_devices(self, shared: PyTree, held: PyTree) -> PyTree:
        """One share for each device, from `to_devices` or from an earlier call. The results stay there."""
        return self._on(Hardware.current()).one(shared, held)

    def on_first_device(self) -> Executable:
        """The function for a loop on the host, which calls it one share at a time."""
        hardware = Hardware.current()
        return self._on(dataclasses.replace(hardware, devices=hardware.devices[:1]))

    def __call__(self, shared: PyTree, shares: Sequence[PyTree], threads: int = 1) -> list[PyTree]:
        """The number of shares is a multiple of that of the devices."""
        return self._on(Hardware.current())(shared, shares, threads)
