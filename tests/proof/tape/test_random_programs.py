"""Bounds on random programs hold what JAX computes."""

import jax
import numpy as np
import pytest

from experiments.soundness import random_programs, reading, unmended
from gdp_jax._src.model.programs.program import MOVES
from gdp_jax._src.model.programs.reading import read
from gdp_jax._src.proof.tape import arrays, entrywise, indexing
from helpers import mostly_slow


@pytest.mark.parametrize(
    "first",
    ["power", "series", "look-up", "update", "sort", "branch", *mostly_slow([None] * 6)],
)
def test_bounds_of_random_programs_hold_what_jax_computes(first, request):
    checks, failures = zip(
        *reading.trials(request.node.callspec.indices["first"], 6, 1, first), strict=True
    )
    assert sum(checks) > 0 and not any(failures), next(filter(None, failures), "")


def test_the_random_programs_catch_a_fault_that_is_put_back():
    *_, failure = unmended.first_failure("One NaN spreads through a sort", range(3), 6)
    assert "breaks" in failure


def test_the_random_programs_use_every_primitive_that_has_a_rule():
    constants, x, used = (
        random_programs.Constants.random(np.random.default_rng(0)),
        np.ones(3),
        set(),
    )
    for step in (step for variants in random_programs.STEPS.values() for step in variants):
        both = jax.make_jaxpr(
            lambda a, b, step=step: (
                step(a, b, constants),
                jax.jvp(lambda a: step(a, b, constants), [a], [b]),
            )
        )
        used |= {each.name for each in read(both(x, x), final=True).block.walk()}
    covered = {*entrywise.ON_REALS, *arrays.REDUCTIONS, *arrays.RUNNING, *indexing.SCATTERS, *MOVES}
    # JAX no longer makes the first, and makes the others only in some versions.
    assert covered - used <= {
        "expand_dims",
        "log2",
        "fma",
        "fmuladd",
        "polynomial",
        "one_minus_square",
    }
