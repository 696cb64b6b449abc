"""The places that x ranges over. `geometry/` adds symmetry and constraints to this plain box."""

import numpy as np

from gdp_jax._src.base.shapes import Function, PerRow, PerRowBools, Rows
from gdp_jax._src.model.problem.box import Box


class Space:
    """A box in which x moves freely, and no two places are the same."""

    symmetry: tuple = ()
    constraint: Function | None = None
    inequality: Function | None = None
    on_manifold = False
    """Whether rigid motions or constraints may leave x fewer directions than it has coordinates."""
    cluster_shape: tuple[int, ...] | None = None
    """The shape of x, if it holds particles that move rigidly."""
    can_fall_apart = False
    """Whether nothing but f holds those particles together."""
    most_copies = 1
    """The number of discrete symmetries."""
    equations = inequalities = 0
    """The numbers of them in `constraint` and in `inequality`."""

    def __init__(self, box: Box) -> None:
        self.box = box
        self.dimension = box.dimension
        """The number of directions in which x can really move, at most places."""
        self.singular: Rows = np.empty((0, box.dimension))
        """Places where the constraint's surface is not smooth."""

    @property
    def is_constrained(self) -> bool:
        """Whether there are equations or inequalities."""
        return self.constraint is not None or self.inequality is not None

    def facts(self) -> dict[str, object]:
        """What tells this space from others, in a checkpoint or on another rank."""
        return {}

    def settle(self, x: Rows) -> Rows:
        """The copy of each row that a result lists."""
        return x

    def offsets(self, x: Rows, origins: Rows) -> Rows:
        """x less the origins, as shares of the box, and the short way round any period."""
        return (x.astype(float) - origins) / self.box.width

    def fingerprints(self, x: Rows) -> np.ndarray:
        """Numbers that all copies of a row share, and that change no faster than x in box units."""
        return self.box.to_unit(x)

    def reach(self, radius: float) -> float:
        """How far apart the fingerprints of a point's copies may be, if no error exceeds `radius`."""
        return radius

    def meets(self, x: Rows, radius: Rows, others: Rows, other_radius: Rows) -> PerRowBools:
        """Whether a copy of each row of x is that row of `others`, within their errors in box units."""
        gaps = np.abs(x.astype(float) - others) / self.box.width
        return (gaps <= radius + other_radius).all(axis=1)

    def copies(self, x: Rows, radius: Rows) -> tuple[PerRow, PerRow]:
        """For each point, its copies under the discrete symmetries, and those that leave it in place."""
        return np.ones(len(x), int), np.ones(len(x), int)
