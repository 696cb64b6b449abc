"""A rule is traced once for each sort of operand, and never serves another sort."""

import jax.numpy as jnp
import numpy as np
import pytest

from gdp_jax._src.proof.intervals import templates
from gdp_jax.intervals import enclose


def ends(f):
    return np.array(enclose(f, np.zeros(2), order=0)([-1, -1], [2, 2]).value)


@pytest.mark.parametrize("order", [1, -1])
def test_a_square_and_a_product_have_their_own_bounds(order):
    templates.forget()
    cases = [(lambda x: (x * x)[0], [0, 4]), (lambda x: (x * x[::-1])[0], [-2, 4])]
    for f, truth in cases[::order]:
        assert ends(f) == pytest.approx(truth, abs=1e-12)


def test_a_look_up_is_taken_case_by_case_when_its_rule_is_reused():
    table = jnp.array([5.0, -5, 7])
    for scale in 1, 2:
        found = enclose(lambda x, s=scale: (table[x.astype(int)] ** 2) ** s, 0.0, order=0)(0.9, 1.1)
        assert np.array(found.value) == pytest.approx([25**scale] * 2)


def test_a_new_program_of_known_steps_traces_no_rule():
    ends(lambda x: jnp.sin(x[0] * x[1]) + x[1])
    before = templates._template.cache_info().misses
    assert ends(lambda x: jnp.sin(x[0] + x[1] * x[0]))[1] == pytest.approx(1)
    assert templates._template.cache_info().misses == before
