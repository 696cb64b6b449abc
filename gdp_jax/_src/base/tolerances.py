"""The tolerances that the package shares. Each is a power of the rounding unit, so they serve any precision.

They are relative: to the box for a place, and to f's own size for a value. Figures are for float64.
"""

from typing import Any, NamedTuple


class Tolerances(NamedTuple):
    """Those for one rounding unit, which may be a Python number or a traced one."""

    eps: Any

    @property
    def coarse(self) -> Any:
        """1e-4: a quarter of the digits. Nothing larger can be put down to rounding."""
        return self.eps**0.25

    @property
    def difference_step(self) -> Any:
        """6e-6: the step at which a central difference loses as much to rounding as to truncation."""
        return self.eps ** (1 / 3)

    @property
    def distinct(self) -> Any:
        """5e-7: results that differ by this much are not one result reached by two ways."""
        return self.eps**0.4

    @property
    def half_precision(self) -> Any:
        """1e-8: how well values alone can locate a minimum. Its square is lost in rounding."""
        return self.eps**0.5

    @property
    def converged(self) -> Any:
        """4e-10: a Newton step this short leaves only rounding, even at an ill-conditioned point."""
        return self.eps**0.6

    @property
    def difference_error(self) -> Any:
        """4e-11: the error of a central difference, and the shortest distance over which to measure noise."""
        return self.eps ** (2 / 3)

    @property
    def agreement(self) -> Any:
        """1e-11: two computations of one number agree this well, even by long sums in another order."""
        return self.eps**0.7

    @property
    def negligible(self) -> Any:
        """2e-12: a term this small beside the others may be only their rounding."""
        return self.eps**0.75

    @property
    def identical(self) -> Any:
        """3e-13: places this near are one place, after a few roundings."""
        return self.eps**0.8
