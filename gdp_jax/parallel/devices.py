"""Apply a function of one row to many rows, over all local devices."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from gdp_jax.numerics import full_precision, stack_rows, take

_QUEUE = 16


@functools.cache
def _has_option(name: str, value: Any) -> bool:
    try:
        jax.jit(lambda: 0, compiler_options={name: value}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return jax.default_backend() == "cpu"


def _cpu_options(tangled: bool) -> dict[str, Any] | None:
    """Options under which XLA compiles many small CPU kernels sooner, if this XLA has them.

    In a `tangled` kernel most values are read several times, and XLA would compute each again.
    """
    options: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}
    if tangled:
        options["xla_cpu_opt_preset"] = "CPU_OPT_PRESET_FAST_COMPILE"
        options["xla_cpu_experimental_ynn_fusion_type"] = ""
    return {name: value for name, value in options.items() if _has_option(name, value)} or None


class RowMap:
    """`function(shared, row)`, vmapped over `lanes` rows on each local device.

    Rows go through in padded blocks of one shape, so any number of them costs one compilation
    and bounded device memory. Rows and results are pytrees of host arrays.
    """

    usage = np.zeros(2, np.int64)
    """The rows that this process has computed, and the lanes that it has spent on them."""

    def __init__(
        self, function: Callable[[Any, Any], Any], lanes: int, tangled: bool = False
    ) -> None:
        self.lanes = lanes
        self.devices = jax.local_device_count()
        self.block = full_precision(jax.vmap(function, in_axes=(None, 0)))
        self._compiled = (
            jax.jit(self.block, compiler_options=_cpu_options(tangled))
            if self.devices == 1
            else jax.pmap(self.block, in_axes=(None, 0), devices=jax.local_devices())
        )

    @staticmethod
    @functools.cache
    def of(function: Callable[[Any, Any], Any], lanes: int) -> "RowMap":
        """The one map of a module-level function, so that its compilations are reused."""
        return RowMap(function, lanes)

    def __call__(self, shared: Any, rows: Any) -> Any:
        count = len(jax.tree.leaves(rows)[0])
        if count == 0:
            rows = jax.tree.map(lambda a: np.zeros((1, *a.shape[1:]), a.dtype), rows)
        size = self.lanes * self.devices
        shape = (self.lanes,) if self.devices == 1 else (self.devices, self.lanes)

        def fetch(block: Any) -> Any:
            return jax.tree.map(
                lambda a: np.asarray(a).reshape(size, *a.shape[len(shape) :]), block
            )

        RowMap.usage += (count, -(-max(count, 1) // size) * size)
        queued, done = [], []
        for start in range(0, max(count, 1), size):
            which = np.minimum(np.arange(start, start + size), max(count - 1, 0)).reshape(shape)
            queued.append(self._compiled(shared, take(rows, which)))
            if len(queued) > _QUEUE:
                done.append(fetch(queued.pop(0)))
        return take(stack_rows(done + [fetch(block) for block in queued]), slice(count))
