"""Tell whether two processes, or two runs of a script, hold the same program with the same data."""

import hashlib
from typing import NamedTuple

import jax
import numpy as np

from gdp_jax._src.model.programs.program import Program, as_numbers

READER = 4
"""Raise this whenever `reading` would give other steps for the same jaxpr, or a bound proves to have
been false. A saved proof then starts again."""
_ROUNDING = 64
"""Data computed on two machines may differ by this many units in the last place."""


class Identity(NamedTuple):
    """A short description of a program, which a file can hold."""

    tracer: str
    """The versions that made the steps. Those of other versions cannot be compared."""
    steps: str
    sums: np.ndarray
    """(constants, 3): a weighted sum of each, its allowance for rounding, and one of its gaps."""

    @classmethod
    def of(cls, *programs: Program) -> "Identity":
        """The identity of programs that together define an objective."""
        digest, sums = hashlib.blake2b(digest_size=16), []
        for program in programs:
            for step in program.block.walk():
                plain = [v for v in step.params.values() if _is_plain(v)]
                digest.update(repr((step.name, step.inputs, plain)).encode())
            sums += [_sums(as_numbers(value)) for value in program.constants.values()]
        return cls(f"{jax.__version__}/{READER}", digest.hexdigest(), np.reshape(sums, (-1, 3)))

    def differs_from(self, other: "Identity") -> bool:
        """Whether the two are known to be different programs."""
        if self.tracer != other.tracer:
            return False
        if self.steps != other.steps or self.sums.shape != other.sums.shape:
            return True
        (total, allowance, gaps), (its_total, _, its_gaps) = self.sums.T, other.sums.T
        return bool((np.abs(total - its_total) > allowance).any() or (gaps != its_gaps).any())


def _is_plain(value: object) -> bool:
    """Whether a parameter prints the same in every process."""
    if isinstance(value, tuple):
        return all(map(_is_plain, value))
    return isinstance(value, int | float | np.dtype | None)


@np.errstate(all="ignore")
def _sums(array: np.ndarray) -> tuple[float, float, float]:
    if array.dtype == jax.dtypes.float0:
        return 0.0, 0.0, 0.0
    eps = jax.numpy.finfo(array.dtype).eps if array.dtype.kind in "fcV" else 0
    numbers = array.ravel().astype(complex if array.dtype.kind == "c" else float).view(float)
    weights = (1 + np.random.default_rng(0).random(len(numbers))) / (2 * max(len(numbers), 1))
    finite = np.where(np.isfinite(numbers), numbers, 0) * weights
    gaps = np.select([np.isnan(numbers), numbers == np.inf, numbers == -np.inf], [1, 2, 4], 0)
    return finite.sum(), _ROUNDING * float(eps) * np.abs(finite).sum(), (gaps * weights).sum()
