"""The notebooks' code runs, and gets the published answers."""

import json
import pathlib

import pytest


def test_tour():
    path, names = pathlib.Path(__file__).parents[1] / "notebooks" / "tour.ipynb", {}
    for cell in json.loads(path.read_text(encoding="utf-8"))["cells"]:
        if cell["cell_type"] == "code":
            exec("".join(cell["source"]), names)
    assert names["height"] == pytest.approx(146.700 - 40.665, abs=2e-3)
    assert names["slope"] == pytest.approx(-0.822001559 + 0.558223635, abs=1e-7)
