"""Labelled arrays are never paired by position against their labels."""

import numpy as np
import pandas as pd
import pytest
import xarray

import gdp_jax as gdp
from gdp_jax._src.analyses.inference import columns
from gdp_jax.expensive import Campaign

TABLE = pd.DataFrame(np.random.default_rng(0).random((20, 3)), columns=["u", "v", "y"])
X, Y = TABLE[["u", "v"]], TABLE["y"]
LOWER, UPPER = pd.Series({"u": 0, "v": 0.2}), pd.Series({"u": 0.8, "v": 1})


def along(values, times):
    return xarray.DataArray(np.asarray(values), {"t": times})


CLASHES = {
    "other rows dropped": lambda: gdp.infer(X.drop(3), Y.drop(8)),
    "noise": lambda: gdp.infer(X, Y, noise=Y[::-1]),
    "xarray": lambda: gdp.infer(along(X["u"], range(20)), along(Y, range(20))[::-1]),
    "xarray beside pandas": lambda: gdp.infer(X["u"], along(Y, range(1, 21))),
    "bounds of infer": lambda: gdp.infer(X, Y, LOWER[::-1]),
    "gradients": lambda: gdp.infer(X, Y, gradients=X[["v", "u"]]),
    "bounds of find": lambda: gdp.find(np.sum, LOWER, UPPER[::-1]),
    "x0": lambda: gdp.find(np.sum, LOWER, UPPER, x0=(LOWER + UPPER)[::-1] / 2),
    "rows that are told": lambda: Campaign([0, 0], [1, 1]).tell(X, Y[::-1]),
    "columns that are told": lambda: Campaign(0 * LOWER, 1 + UPPER).tell(X[["v", "u"]], Y),
}


@pytest.mark.parametrize("name", CLASHES)
def test_labels_in_other_places_are_refused(name):
    with pytest.raises(ValueError, match="label their .* differently.*align"):
        CLASHES[name]()


def test_labels_that_agree_or_have_nothing_in_common_are_paired_in_order():
    plain = columns.read(X.to_numpy(), Y.to_numpy(), None, None)
    gapped = [np.nan, *range(19)]
    for x, y in (X.set_axis(gapped), Y.set_axis(gapped)), (X, Y.set_axis(range(20, 40))):
        np.testing.assert_equal(columns.read(x, y, None, None), plain)


def test_duplicate_columns_are_named():
    with pytest.raises(ValueError, match="duplicate columns named 'u'"):
        gdp.infer(TABLE[["u", "u"]], Y)
