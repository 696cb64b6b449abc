"""The progress bar."""

import gdp_jax as gdp
from experiments.problems.scalar import himmelblau

BOX = ([-5, -5], [5, 5])


def test_a_progress_bar_can_be_asked_for(capsys):
    gdp.find(himmelblau, *BOX, options=gdp.Options(progress=True, refinement=True))
    assert "9 points" in capsys.readouterr().err
