"""Each entrance, in other boxes, units and precisions."""

import pytest

from experiments.soundness import invariance_of_entrances


@pytest.mark.parametrize("seed", [*range(14), 58, 86])
def test_a_disguised_problem_has_the_same_answer_or_claims_none(seed):
    assert not invariance_of_entrances.run(seed).fault
