"""Apply a function of one row to many rows, over all local devices."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from gdp_jax.numerics import full_precision, stack_rows, take

_QUEUE = 16


@functools.cache
def _quick_compilation() -> dict[str, Any] | None:
    """Options under which XLA compiles many small CPU kernels sooner, if this XLA has them."""
    options = {"xla_cpu_use_fusion_emitters": False}
    try:
        jax.jit(lambda: 0, compiler_options=options).lower().compile()
    except jax.errors.JaxRuntimeError:
        return None
    return options if jax.default_backend() == "cpu" else None


class RowMap:
    """`function(shared, row)`, vmapped over `lanes` rows on each local device.

    Rows go through in padded blocks of one shape, so any number of them costs one compilation
    and bounded device memory. Rows and results are pytrees of host arrays.
    """

    def __init__(self, function: Callable[[Any, Any], Any], lanes: int) -> None:
        self.lanes = lanes
        self.devices = jax.local_device_count()
        self.block = full_precision(jax.vmap(function, in_axes=(None, 0)))
        self._compiled = (
            jax.jit(self.block, compiler_options=_quick_compilation())
            if self.devices == 1
            else jax.pmap(self.block, in_axes=(None, 0))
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

        queued, done = [], []
        for start in range(0, max(count, 1), size):
            which = np.minimum(np.arange(start, start + size), max(count - 1, 0)).reshape(shape)
            queued.append(self._compiled(shared, take(rows, which)))
            if len(queued) > _QUEUE:
                done.append(fetch(queued.pop(0)))
        return take(stack_rows(done + [fetch(block) for block in queued]), slice(count))
