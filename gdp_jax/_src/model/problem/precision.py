"""The precision in which a call works. The user's own setting of JAX is left as it is."""

from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np
from numpy.typing import DTypeLike

from gdp_jax._src.base.hardware import default_precision
from gdp_jax._src.model.problem.problem import Problem

T = TypeVar("T")


def _draws_numbers(problem: Problem) -> bool:
    """From one key JAX draws other numbers in each precision, so f would be another function."""
    programs = filter(None, [problem.program, problem.constraint])
    return any(step.name.startswith("random_") for each in programs for step in each.block.walk())


def in_precision(
    dtype: DTypeLike | None, set_up: Callable[[], T], problem_of: Callable[[T], Problem]
) -> T:
    """What `set_up` makes in this precision. By default that is float64, unless f needs the user's float32."""
    chosen = default_precision() if dtype is None else np.dtype(dtype).name
    if dtype is None and chosen == "float64" and not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
        try:
            with jax.enable_x64(True):
                made = set_up()
            if not _draws_numbers(problem_of(made)):
                return made
        except (TypeError, AssertionError):
            pass  # So JAX meets a loop that carries float32. Any other fault is raised again below.
        chosen = "float32"
    with jax.enable_x64(chosen == "float64"):
        return set_up()
