"""Give a slack that several later results inherit a noise symbol of its own, so that it can cancel among them.

A form then has a slope for each coordinate of x, and after those one for each symbol.
Reference: de Figueiredo and Stolfi, Numerical Algorithms 37, 147 (2004).
"""

import collections
import math

import jax.numpy as jnp
import numpy as np

from gdp_jax._src.model.programs.program import MOVES, Block
from gdp_jax._src.model.programs.reading import kept_call
from gdp_jax._src.proof.intervals.bounds import Bounds, Form, above

_PER_COORDINATE = 6
"""Every symbol makes each step costlier, so there are at most this many for each coordinate."""
_LINEAR = (
    *MOVES, "add", "add_any", "sub", "neg", "reduce_sum", "cumsum", "copy", "convert_element_type", "gather",
)  # fmt: skip
_PARTS = ("slice", "unstack", "split")


def _shared(block: Block) -> dict[int, int]:
    """The size of each slot that several results inherit, if a curved step has added to its slack."""
    varying = block.dependents(block.inputs[-1:])
    uses = collections.Counter[int]()
    for step in block.steps:
        fans_out = (
            step.name in ("dot_general", "broadcast_in_dim")
            and math.prod(step.types[1][0].shape) > 1
        )
        for slot in set(step.inputs):
            uses[slot] += 0 if step.name in _PARTS else 1 + fans_out
    shared, curved = dict[int, int](), set[int]()
    for step in block.steps:
        moving = [slot for slot in step.inputs if slot in varying]
        is_scaling = step.name in ("mul", "dot_general") and len(moving) == 1
        is_scaling |= step.name == "div" and moving == [step.inputs[0]]
        if moving and (curved.intersection(moving) or not (step.name in _LINEAR or is_scaling)):
            for slot, result in zip(step.outputs, step.types[1], strict=True):
                if uses[slot] > 1 and jnp.issubdtype(result.dtype, jnp.floating):
                    shared[slot] = math.prod(result.shape)
                else:
                    curved.add(slot)
    return shared


def places(block: Block, d: int) -> tuple[dict[int, int], int]:
    """The first symbol of each slot that gets some, and the number of slopes in all. Later slots go first."""
    firsts, total = {}, d
    for slot, size in reversed(
        _shared(block._replace(outputs=block.outputs[-1:]).pruned()).items()
    ):
        if total + size <= (1 + _PER_COORDINATE) * d:
            firsts[slot], total = total, total + size
    return firsts, total


@kept_call
def _named(form: Form, own: np.ndarray) -> Form:
    assert form.slopes is not None
    moved = jnp.where(form.slack < np.inf, form.slack, 0)
    slopes = form.slopes + moved[..., None] * own
    return Form(form.centre, slopes, form.slack - moved, above(form.size + moved))


def with_symbols(x: Bounds, first: int) -> Bounds:
    """x with the slack of each entry as its slope for a new symbol."""
    if x.form is None or x.form.slopes is None:
        return x
    count, shape = x.low.size, x.form.slopes.shape
    return x._replace(
        form=_named(x.form, np.eye(count, shape[-1], first, x.low.dtype).reshape(shape))
    )
