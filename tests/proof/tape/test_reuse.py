"""Equal nodes are shared, and one tape serves any values of `args`."""

import jax.numpy as jnp
import numpy as np
import pytest

import gdp_jax as gdp
from gdp_jax._src.proof.prover.writing import Written
from gdp_jax._src.proof.tape import entrywise, nodes
from gdp_jax.intervals import enclose


def ends(f):
    return np.array(enclose(f, np.zeros(2), order=0)([-1, -1], [2, 2]).value)


@pytest.mark.parametrize("order", [1, -1])
def test_a_square_and_a_product_have_their_own_bounds(order):
    cases = [(lambda x: (x * x)[0], [0, 4]), (lambda x: (x * x[::-1])[0], [-2, 4])]
    for f, truth in cases[::order]:
        assert ends(f) == pytest.approx(truth, abs=1e-12)


def test_a_look_up_is_taken_case_by_case():
    table = jnp.array([5.0, -5, 7])
    for scale in 1, 2:
        found = enclose(lambda x, s=scale: (table[x.astype(int)] ** 2) ** s, 0.0, order=0)(0.9, 1.1)
        assert np.array(found.value) == pytest.approx([25**scale] * 2)


def test_new_values_of_args_write_no_tape(monkeypatch):
    def f(x, centres):
        return jnp.sum((x - centres) ** 2)

    options = gdp.Options(refinement=False)
    assert gdp.find(f, -9, 9, args=(np.array([0.0, 1]),), options=options).proved
    monkeypatch.delattr(Written, "of")
    result = gdp.find(f, -9, 9, args=(np.array([5.0, -2]),), options=options)
    assert result.proved and result.x == pytest.approx([1.5])


def test_rows_of_data_cost_no_steps_in_python(monkeypatch):
    true, calls = nodes.Recorder.write, []
    monkeypatch.setattr(nodes.Recorder, "write", lambda *given: calls.append(0) or true(*given))

    def writes(rows):
        calls.clear()
        low, high = enclose(lambda x, y: jnp.exp(x * y).mean(), 0.0, (np.ones(rows),), order=0)(
            0.0, 1.0
        ).value
        assert (low, high) == pytest.approx((1, np.e))
        return len(calls)

    assert writes(10_000) == writes(10)


def test_a_fault_in_a_rule_is_not_passed_off_as_a_missing_one(monkeypatch):
    monkeypatch.setitem(entrywise.ON_REALS, "cosh", lambda x: x.no_such_method())
    with pytest.raises(AttributeError, match="no_such_method"):
        gdp.find(lambda x: jnp.cosh(x - 0.123), -1, 1)
