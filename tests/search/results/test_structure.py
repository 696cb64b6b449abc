"""The pytree of x survives JSON."""

import collections
import json

import jax
import pytest

from gdp_jax._src.search.results import structure

SCALAR, MATRIX = jax.ShapeDtypeStruct((), float), jax.ShapeDtypeStruct((2, 3), float)
Fit = collections.namedtuple("Fit", "rate loadings")


@pytest.mark.parametrize(
    "tree",
    [
        MATRIX,
        [SCALAR, (MATRIX, None)],
        {"list": {2: MATRIX, 10: SCALAR}, "shape": SCALAR},
        collections.OrderedDict(z=SCALAR, a=MATRIX),
        Fit(SCALAR, [MATRIX]),
    ],
)
def test_a_structure_comes_back_with_its_containers_and_order(tree):
    assert repr(structure.decode(json.loads(json.dumps(structure.encode(tree))))) == repr(tree)
