"""Make the constants of a program into inputs, so that new data compile nothing."""

from collections.abc import Hashable, Mapping, Sequence
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np

from gdp_jax._src.base.shapes import Numbers
from gdp_jax._src.model.programs.fixing import Fixed
from gdp_jax._src.model.programs.program import Block, Program, run, slots_read


class _Packing:
    """Arrays by slot as a short list. Scalars of one type share a vector, as each input has a cost."""

    def __init__(self, like: Mapping[int, Numbers]) -> None:
        self._alone: list[int] = []
        self._groups: dict[Hashable, list[int]] = {}
        for slot, value in like.items():
            if value.shape == () and not jax.dtypes.issubdtype(value.dtype, jax.dtypes.extended):
                self._groups.setdefault(value.dtype, []).append(slot)
            else:
                self._alone.append(slot)

    def pack(self, values: Mapping[int, Numbers], xp: ModuleType) -> list[Numbers]:
        vectors = [xp.stack([values[slot] for slot in group]) for group in self._groups.values()]
        return [values[slot] for slot in self._alone] + vectors

    def unpack(self, packed: Sequence[Numbers], xp: ModuleType = jnp) -> dict[int, Numbers]:
        values = dict(zip(self._alone, packed, strict=False))
        for group, vector in zip(self._groups.values(), packed[len(self._alone) :], strict=True):
            values.update(zip(group, xp.unstack(vector), strict=True))
        return values


class Lifted:
    """A program in two parts: one that makes `data` from the constants, and one that reads x.

    The first runs once for a search, so all its kernels see the very same numbers.
    """

    def __init__(self, program: Program) -> None:
        block, self.fixed = program.block, program.fixed
        early = [bool(s.outputs) and program.fixed.issuperset(s.outputs) for s in block.steps]
        first = tuple(step for step, is_early in zip(block.steps, early, strict=True) if is_early)
        rest = tuple(
            step for step, is_early in zip(block.steps, early, strict=True) if not is_early
        )
        available = set(program.constants).union(*(step.outputs for step in first))
        needed = tuple(sorted(available & (slots_read(rest) | set(block.outputs))))
        self._first, self.rest = Block((), first, needed).pruned(), block._replace(steps=rest)
        self._constants = _Packing(program.constants)
        shapes = jax.eval_shape(self._compute, self._constants.pack(program.constants, np))
        self._data = _Packing(shapes)
        self._prepare = jax.jit(lambda packed: self._data.pack(self._compute(packed), jnp))

    def _compute(self, packed: Sequence[Numbers]) -> dict[int, Numbers]:
        values = run(self._first, self._constants.unpack(packed), ())
        return dict(zip(self._first.outputs, values, strict=True))

    def data(self, program: Program) -> list[Numbers]:
        """The inputs that stand for the constants of any program of this form."""
        if not self._first.steps:
            return self._data.pack(program.constants, np)
        return self._prepare(self._constants.pack(program.constants, np))

    def on_host(self, data: Sequence[Numbers]) -> dict[int, Numbers]:
        """The slots that the `rest` reads, as NumPy arrays. Random keys stay JAX's."""
        arrays = [
            a if jax.dtypes.issubdtype(a.dtype, jax.dtypes.extended) else np.asarray(a)
            for a in data
        ]
        return {
            slot: np.asarray(a) if np.isscalar(a) else a
            for slot, a in self._data.unpack(arrays, np).items()
        }

    def __call__(
        self,
        data: Sequence[Numbers],
        x: jax.Array,
        free: np.ndarray,
        full: Numbers,
    ) -> jax.Array:
        """The output where the coordinates `free` are x, and the rest are those of `full`."""
        overrides = None
        if len(free) < len(full):
            whole, is_free = jnp.asarray(full).at[free].set(x), np.isin(np.arange(len(full)), free)
            fixed = Fixed(whole, is_free, full, self.fixed, {})
            x, overrides = fixed.x, fixed.overrides
        return run(self.rest, self._data.unpack(data), (x,), overrides)[0]
