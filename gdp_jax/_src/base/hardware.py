"""The devices that a search may use, as one value. Nothing else asks JAX what they are."""

import contextlib
import contextvars
import dataclasses
import functools
import os
from collections.abc import Iterator
from typing import Any

import jax

_EMULATING_FLOAT64 = ("tpu",)
_ACCELERATOR_WIDTH = 64
"""An accelerator needs about this many times the lanes that suit a CPU core."""
_NARROWING = 8
"""Each width of a block compiles anew, so they are this far apart."""
_USUAL_MEMORY = 8 * 2**30
"""For a device that does not report its own."""
_SHARE_FOR_A_BLOCK = 0.5
"""Of the memory. The rest is for f's data, and for the user's own arrays."""


@dataclasses.dataclass(frozen=True)
class Hardware:
    """This process's devices, all of one backend."""

    backend: str
    devices: tuple[Any, ...]
    memory: int
    """The bytes of one device."""
    has_float64: bool
    """Whether float64 has IEEE's range and rounding. A TPU emulates it with pairs of float32."""
    width: int
    """The lanes that keep one device busy, as a multiple of those for a CPU core."""
    is_chosen: bool = dataclasses.field(default=True, compare=False)
    """Whether the user asked for these devices, so that even a small problem must use them."""

    @staticmethod
    def current() -> "Hardware":
        """All local devices, or the one that the user has chosen with `jax.default_device`."""
        chosen, width = jax.config.jax_default_device, os.environ.get("GDP_JAX_WIDTH")  # type: ignore[attr-defined]
        if (used := _used.get()) and chosen == used.devices[0]:
            return used
        if chosen is None:
            return _assumed.get() or _detected(tuple(jax.local_devices()), width, bool(width))
        device = jax.local_devices(backend=chosen)[0] if isinstance(chosen, str) else chosen
        return _detected((device,), width, True)

    @contextlib.contextmanager
    def used(self) -> Iterator[None]:
        """Keep all work to these devices."""
        with contextlib.ExitStack() as stack:
            if self != Hardware.current():
                stack.callback(_used.reset, _used.set(self))
                stack.enter_context(jax.default_device(self.devices[0]))
            yield

    def share(self, number: int, count: int) -> "Hardware":
        """The devices of one of `count` processes that all see these. If they are too few, some share one."""
        return dataclasses.replace(self, devices=self.devices[number % self.size :: count])

    def for_small_work(self) -> "Hardware":
        """The host's CPU in place of accelerators that the user has not asked for, if JAX may use it."""
        allowed = jax.config.jax_platforms or "cpu"  # type: ignore[attr-defined]
        if self.is_cpu or self.is_chosen or "cpu" not in allowed:
            return self
        return _detected((host_cpu("a small problem"),), None, False)

    @contextlib.contextmanager
    def assumed(self) -> Iterator[None]:
        """Let searches take the branches of this hardware, whatever its devices really are."""
        token = _assumed.set(self)
        try:
            yield
        finally:
            _assumed.reset(token)

    @property
    def size(self) -> int:
        """The number of devices."""
        return len(self.devices)

    @property
    def is_cpu(self) -> bool:
        """Whether they are no accelerators."""
        return self.backend == "cpu"

    @property
    def is_host(self) -> bool:
        """Whether the one device is the host's own CPU, so that a call to it costs next to nothing."""
        return self.is_cpu and self.size == self.width == 1

    @property
    def cores(self) -> int:
        """The cores that one device may use. XLA itself leaves all but one idle on small arrays."""
        return host_cores() if self.is_cpu and self.size == 1 else 1

    def lanes_that_fit(self, lane_bytes: float) -> int:
        """The most lanes of this size that a block may have. It is a power of two, and at least 1."""
        return 1 << max(
            int(_SHARE_FOR_A_BLOCK * self.memory / max(lane_bytes, 1)).bit_length() - 1, 0
        )

    def widths(self, lanes: int, lane_bytes: float = 0) -> list[int]:
        """The sizes of block to use, narrowest first, for work of which `lanes` suit a CPU core."""
        factors = [self.width]
        while factors[-1] > 1:
            factors.append(max(factors[-1] // _NARROWING, 1))
        return sorted({min(lanes * factor, self.lanes_that_fit(lane_bytes)) for factor in factors})


_assumed: contextvars.ContextVar[Hardware | None] = contextvars.ContextVar("hardware", default=None)
_used: contextvars.ContextVar[Hardware | None] = contextvars.ContextVar("used", default=None)


def host_cores() -> int:
    """Those that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def _detected(devices: tuple[Any, ...], width: str | None, is_chosen: bool) -> Hardware:
    if width is not None and not (width.isdigit() and int(width)):
        raise ValueError(f"GDP_JAX_WIDTH must be a positive whole number, not {width!r}")
    backend = devices[0].platform
    return Hardware(
        backend=backend,
        devices=devices,
        memory=(devices[0].memory_stats() or {}).get("bytes_limit", _USUAL_MEMORY),
        has_float64=backend not in _EMULATING_FLOAT64,
        width=int(width or (1 if backend == "cpu" else _ACCELERATOR_WIDTH)),
        is_chosen=is_chosen,
    )


def default_precision() -> str:
    """float64 wherever the devices have it, and else what JAX is set to."""
    is_double = Hardware.current().has_float64 or jax.config.jax_enable_x64  # type: ignore[attr-defined]
    return "float64" if is_double else "float32"


def host_cpu(purpose: str) -> Any:
    """This host's CPU as a device, or an error that says how to allow it."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError as error:
        allowed = jax.config.jax_platforms or jax.default_backend()  # type: ignore[attr-defined]
        raise RuntimeError(
            f"{purpose} needs JAX's CPU backend beside the accelerator: set "
            f"JAX_PLATFORMS={allowed},cpu, or leave that variable unset."
        ) from error


@contextlib.contextmanager
def in_float64(hardware: Hardware | None = None) -> Iterator[None]:
    """Compute in true float64 on these devices, or on the host's CPU if they have none."""
    hardware = hardware or Hardware.current()
    place = hardware.used() if hardware.has_float64 else jax.default_device(host_cpu("float64"))
    with jax.enable_x64(True), place:
        yield
