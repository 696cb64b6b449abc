"""The devices that a search may use, and what they can do."""

import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax

_EMULATING_FLOAT64 = ("tpu",)


class Hardware(NamedTuple):
    """This process's devices, all of one backend."""

    backend: str
    devices: tuple[Any, ...]

    @classmethod
    def current(cls) -> "Hardware":
        """All local devices, or the one that the user has chosen with `jax.default_device`."""
        chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
        if chosen is None:
            return cls(jax.default_backend(), tuple(jax.local_devices()))
        device = jax.local_devices(backend=chosen)[0] if isinstance(chosen, str) else chosen
        return cls(device.platform, (device,))

    @property
    def size(self) -> int:
        """The number of devices."""
        return len(self.devices)

    @property
    def is_cpu(self) -> bool:
        """Whether they are no accelerators."""
        return self.backend == "cpu"

    @property
    def has_float64(self) -> bool:
        """Whether float64 has IEEE's range and rounding. A TPU emulates it with pairs of float32."""
        return self.backend not in _EMULATING_FLOAT64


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
