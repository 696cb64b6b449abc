"""The random keys of one run, which are the same in `paper.optimize` and in `pure`."""

from typing import NamedTuple

import jax
from jax import Array


class Keys(NamedTuple):
    """One for each purpose."""

    design: Array
    starts: Array
    chains: Array
    stages: Array

    @classmethod
    def of(cls, key: Array) -> "Keys":
        """Those of the user's key."""
        return cls(*jax.random.split(key, len(cls._fields)))

    def of_stage(self, stage: Array) -> Array:
        """That of the stage which follows so many."""
        return jax.random.fold_in(self.stages, stage)
