"""The record of a search, stage by stage."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from gdp_jax._src.search.results.archive import Arrays


@dataclasses.dataclass(frozen=True, eq=False)
class Stage:
    """One step of a search. A figure that does not apply to the step is NaN or 0."""

    name: str
    points: int
    """The number of distinct points known by its end."""
    evaluations: int
    """The number of evaluations made by its end."""
    samples: np.ndarray
    """(m, d): some of its samples, as flat vectors."""
    tolerance: float = 0.0
    """The gradient tolerance η."""
    effective_size: float = np.nan
    acceptance: float = np.nan
    gp_points: int = 0


_SCALARS = [field.name for field in dataclasses.fields(Stage) if field.name != "samples"]


def pack_stages(stages: Sequence[Stage]) -> Arrays:
    """One array for each field, with all the samples joined."""
    arrays = {f"stages.{name}": np.array([getattr(s, name) for s in stages]) for name in _SCALARS}
    arrays["stages.sizes"] = np.array([len(stage.samples) for stage in stages], int)
    arrays["stages.samples"] = (
        np.concatenate([s.samples for s in stages]) if stages else np.empty(0)
    )
    return arrays


def unpack_stages(arrays: Arrays) -> tuple[Stage, ...]:
    """The inverse of `pack_stages`."""
    sizes = arrays["stages.sizes"]
    return tuple(
        Stage(
            samples=arrays["stages.samples"][end - sizes[i] : end],
            **{name: arrays[f"stages.{name}"][i].item() for name in _SCALARS},
        )
        for i, end in enumerate(np.cumsum(sizes))
    )
