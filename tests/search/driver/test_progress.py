"""The progress bar."""

import functools

import gdp_jax as gdp
from experiments.problems.scalar import himmelblau
from gdp_jax._src.search.driver import progress

BOX = ([-5, -5], [5, 5])


def test_a_progress_bar_can_be_asked_for(capsys, monkeypatch):
    # A fast machine would end the search before the bar is drawn again.
    monkeypatch.setattr(progress, "tqdm", functools.partial(progress.tqdm, mininterval=0))
    gdp.find(himmelblau, *BOX, options=gdp.Options(progress=True, refinement=True))
    assert "9 points" in capsys.readouterr().err
