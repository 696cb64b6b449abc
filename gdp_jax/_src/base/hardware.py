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

    @staticmethod
    def current() -> "Hardware":
        """All local devices, or the one that the user has chosen with `jax.default_device`."""
        chosen, width = jax.config.jax_default_device, os.environ.get("GDP_JAX_WIDTH")  # type: ignore[attr-defined]
        if chosen is None:
            return _assumed.get() or _detected(tuple(jax.local_devices()), width)
        device = jax.local_devices(backend=chosen)[0] if isinstance(chosen, str) else chosen
        return _detected((device,), width)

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
        if not self.is_cpu or self.size > 1:
            return 1
        return (
            len(os.sched_getaffinity(0))
            if hasattr(os, "sched_getaffinity")
            else os.cpu_count() or 1
        )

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


@functools.cache
def _detected(devices: tuple[Any, ...], width: str | None) -> Hardware:
    if width is not None and not (width.isdigit() and int(width)):
        raise ValueError(f"GDP_JAX_WIDTH must be a positive whole number, not {width!r}")
    backend = devices[0].platform
    return Hardware(
        backend=backend,
        devices=devices,
        memory=(devices[0].memory_stats() or {}).get("bytes_limit", _USUAL_MEMORY),
        has_float64=backend not in _EMULATING_FLOAT64,
        width=int(width or (1 if backend == "cpu" else _ACCELERATOR_WIDTH)),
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
def in_float64() -> Iterator[None]:
    """Compute in true float64, on the host's CPU if the devices have none."""
    is_emulated = not Hardware.current().has_float64
    place = jax.default_device(host_cpu("float64")) if is_emulated else contextlib.nullcontext()
    with jax.enable_x64(True), place:
        yield
