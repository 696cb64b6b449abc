"""The loop that every search shares."""

import numpy as np

from experiments.problems.scalar import himmelblau
from gdp_jax._src.search.driver.endings import Ending
from gdp_jax._src.search.driver.loop import running
from gdp_jax._src.search.driver.task import Call, set_up
from helpers import QUICK

BOX = ([-5, -5], [5, 5])


def test_the_driver_saves_only_whole_steps(tmp_path):
    task = set_up("find", Call(himmelblau, *BOX, checkpoint=tmp_path / "c.npz"), None, QUICK)

    def steps():
        yield from (1, 2)
        task.problem.meter.deadline = 0
        yield 3

    with running(task, "test") as driver:
        assert driver.drive(0, steps(), lambda n: {"n": np.array(n)}) == (3, 2, Ending.SECONDS)
    assert np.load(tmp_path / "c.npz")["n"] == 2
