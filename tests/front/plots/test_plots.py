"""The plots."""

import matplotlib.pyplot as plt
import numpy as np

import gdp_jax as gdp
from experiments.problems.scalar import himmelblau
from gdp_jax import gp, plots
from helpers import REFINED, TESTS

BOX = ([-5, -5], [5, 5])


def test_plots():
    result = gdp.find(himmelblau, *BOX, options=REFINED)
    assert [text.get_text() for text in result.plot().get_legend().texts] == [
        "minimum (4)",
        "maximum (1)",
        "saddle (4)",
    ]
    x = np.arange(6.0)[:, None]
    drawn = [draw(result) for draw in (plots.traces, plots.regions, plots.discovery, plots.number)]
    for ax in [
        *drawn,
        plots.derivative(gp.condition(gp.Observations(x, np.sin(x[:, 0])), 1.0), 0, 5),
    ]:
        assert ax.has_data() and ax.get_xlabel() and ax.get_ylabel()
    plt.close("all")


def test_points_in_three_dimensions_are_compared_by_coordinate():
    result = gdp.load(TESTS / "samples" / "result-v1.npz")
    ax = result.plot()
    assert tuple(label.get_text() for label in ax.get_xticklabels()) == result.names
    assert len(ax.lines) == len(result) and plots.by_index(result).get_xlabel() == "Morse index"
    plt.close("all")
