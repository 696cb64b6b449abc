"""Show that the random programs catch past faults: take out each mend, and count programs until one fails.

python -m experiments.soundness.unmended

To save time, each program begins with a step of the sort that the fault concerned.
"""

import contextlib
import itertools
from unittest import mock

import jax
import jax.numpy as jnp

from experiments.measure import arguments, row
from experiments.soundness import reading
from gdp_jax._src.model.problem import objective
from gdp_jax._src.model.programs import program
from gdp_jax._src.model.programs import reading as reader
from gdp_jax._src.proof.intervals import arithmetic, indexing, ordering, powers, templates
from gdp_jax._src.proof.intervals.functions import CURVES

_DEPENDENTS, _SETTLED, _UPDATE = program.Block.dependents, reader._settled, indexing.update


def _by_logarithm(x, y):
    return CURVES["exp"](arithmetic.multiply(y, CURVES["log"](x)))


def _with_counters(block, slots, *barriers):
    carried = [slot for step in block.walk() for body in step.bodies for slot in body.inputs]
    return _DEPENDENTS(block, [*slots, *carried], *barriers)


def _as_promised(equation):
    return _SETTLED(equation) | {
        name: equation.params[name] for name in {"mode"} & set(equation.params)
    }


def _spreading(rule):
    def spread(*operands):
        result = rule(*operands)
        x, each = operands[1], result if isinstance(result, list) else [result]
        each[0] = each[0]._replace(state=jnp.broadcast_to(x.state.max(), each[0].state.shape))
        return each if isinstance(result, list) else each[0]

    return spread


def _wrapping_twice(step, table, new, *indices):
    if step.name == "dynamic_update_slice":
        indices = [
            jnp.where(i < 0, i + n, i)
            for i, n in zip(indices, jax.tree.leaves(table)[0].shape, strict=True)
        ]
    return _UPDATE(step, table, new, *indices)


FAULTS = {
    "A negative base has no power that varies": ("power", powers, "_varying_power", _by_logarithm),
    "A loop's counter varies with x": ("series", program.Block, "dependents", _with_counters),
    "A whole exponent is blurred": ("whole power", arithmetic, "kept_exact", lambda x, *_: x),
    "The gradient drops an index out of range": ("look-up", reader, "_settled", _as_promised),
    "An update wraps a negative index twice": ("update", indexing, "update", _wrapping_twice),
    "One NaN spreads through `cummax`": ("cummax", ordering, "extreme", _spreading(ordering.extreme)),
    "One NaN spreads through a sort": ("sort", ordering, "sort", _spreading(ordering.sort)),
    "NaN to the power 0 is NaN": ("power", powers, "power", lambda x, y, varies: (powers._varying_power if varies else powers._constant_power)(x, y)),
    "`betaln` is continuous": ("betaln", reader._Reader, "_is_seamless", lambda _, name, __: bool(name)),
    "`log_ndtr` is continuous": ("log_ndtr", reader._Reader, "_is_seamless", lambda _, name, __: bool(name)),
}  # fmt: skip
"""For each, the sort of step that shows it, and what stood in place of its mend."""


@contextlib.contextmanager
def unmended(fault):
    """The library with one fault back in it, and with none of the programs that it had read."""
    with (
        mock.patch.object(*FAULTS[fault][1:]),
        mock.patch.object(objective, "_cache", type(objective._cache)()),
    ):
        templates.forget()
        try:
            yield
        finally:
            templates.forget()


def first_failure(fault, forms, draws):
    """The number of programs up to the first that fails, its form's number, and the failure."""
    numbered = (
        (form, failure)
        for form in forms
        for _, failure in reading.trials(form, draws, 0, FAULTS[fault][0])
    )
    with unmended(fault):
        failures = ((count, *each) for count, each in zip(itertools.count(1), numbered) if each[1])
        return next(failures, None)


def main():
    given = arguments(__doc__, forms=200, draws=20)
    jax.config.update("jax_disable_most_optimizations", True)
    row("Fault", "Programs until one fails", "Its form")
    for fault in FAULTS:
        row(fault, *(first_failure(fault, range(given.forms), given.draws) or ["not caught"])[:2])


if __name__ == "__main__":
    main()
