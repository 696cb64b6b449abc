"""The devices on which a call works. A small problem stays on the host's CPU, where it is quickest."""

from collections.abc import Callable
from typing import TypeVar

from numpy.typing import DTypeLike

from gdp_jax._src.base.hardware import Hardware
from gdp_jax._src.model.problem.precision import in_precision
from gdp_jax._src.model.problem.problem import Problem

T = TypeVar("T")

_WORTH_A_DEVICE = 2e6
"""The numbers that a step must compute side by side to repay an accelerator's launches and longer
compilation: about a millisecond of one core. `make accelerator` times both sides of it."""
_USUAL_LANES = 64
"""The evaluations that even the last steps of a search make side by side."""


def step_of_a_search(problem: Problem, particles: int | None = None) -> float:
    """The numbers that one step computes."""
    return max(particles or 0, _USUAL_LANES) * problem.cost(2)


def placed(
    hardware: Hardware,
    dtype: DTypeLike | None,
    set_up: Callable[[], T],
    problem_of: Callable[[T], Problem],
    step: Callable[[Problem], float] = step_of_a_search,
) -> T:
    """What `set_up` makes `in_precision`: for this hardware, or for the host if a `step` is too little work."""
    if (host := hardware.for_small_work()) != hardware:
        with host.used():
            made = in_precision(dtype, set_up, problem_of)
        if step(problem_of(made)) < _WORTH_A_DEVICE:
            return made
    with hardware.used():
        return in_precision(dtype, set_up, problem_of)
