"""What to pass as `symmetry=` to `find`, `minimize` and `maximize`: one of these, or a list."""

from gdp_jax._src.model.geometry.declarations import Finite, Periodic, Permutation, Rigid

__all__ = ["Finite", "Periodic", "Permutation", "Rigid"]
