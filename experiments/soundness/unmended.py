"""Show that the random programs catch past faults: take out each mend, and count programs until one fails.

python -m experiments.soundness.unmended

To save time, each program begins with a step of the sort that the fault concerned.
"""

import contextlib
import itertools
from unittest import mock

import jax
import numpy as np

from experiments.measure import arguments, row
from experiments.soundness import reading
from gdp_jax._src.model.problem import objective
from gdp_jax._src.model.programs import reading as reader
from gdp_jax._src.proof.tape import arrays, entrywise, indexing
from gdp_jax._src.proof.tape import operations as op

_UPDATE, _SORT = indexing.update, arrays.sort


def _by_logarithm(x, y):
    return y.to(op.IS_CONSTANT).choose((y * x.to(op.LOG)).to(op.EXP), x**y)


def _spreading(axis, keys, *others):
    first, *rest = _SORT(axis, keys, *others)
    return [first + 0 * keys.moved(lambda ids: ids.ravel()).total(), *rest]


def _wrapping_twice(step, table, indices, new):
    if step.name == "dynamic_update_slice":
        indices = indices + (indices < 0) * np.array(table.shape)
    return _UPDATE(step, table, indices, new)


FAULTS = {
    "A negative base has no power that varies": ("power", entrywise, "ON_REALS", entrywise.ON_REALS | {"pow": _by_logarithm}),
    "An update wraps a negative index twice": ("update", indexing, "update", _wrapping_twice),
    "One NaN spreads through a sort": ("sort", arrays, "sort", _spreading),
    "`betaln` is continuous": ("betaln", reader._Reader, "_is_seamless", lambda _, name, __: bool(name)),
}  # fmt: skip
"""For each, the sort of step that shows it, and what stood in place of its mend."""


@contextlib.contextmanager
def unmended(fault):
    """The library with one fault back in it, and with none of the programs that it had read."""
    with (
        mock.patch.object(*FAULTS[fault][1:]),
        mock.patch.object(objective, "_cache", type(objective._cache)()),
    ):
        yield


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
