"""Names for the shapes of arrays. d counts the free coordinates, n the rows of a table.

`Rows` and the `Per...` names are host arrays. The rest live on a device, or are traced.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Bool, Float, Int, PyTree, Real, Shaped

Scalar: TypeAlias = Float[Array, ""]
IntScalar: TypeAlias = Int[Array, ""]
BoolScalar: TypeAlias = Bool[Array, ""]
Vector: TypeAlias = Float[Array, "d"]
Mask: TypeAlias = Bool[Array, "d"]
Matrix: TypeAlias = Float[Array, "d d"]
Vectors: TypeAlias = Float[Array, "n d"]
Scalars: TypeAlias = Float[Array, "n"]
Ints: TypeAlias = Int[Array, "n"]
Bools: TypeAlias = Bool[Array, "n"]

# A lane is one of many problems that a device works on at once. It is the last axis, so that the
# same entry of every lane's small matrix is contiguous, and arithmetic runs along the lanes.
LaneScalars: TypeAlias = Float[Array, "lanes"]
LaneInts: TypeAlias = Int[Array, "lanes"]
LaneBools: TypeAlias = Bool[Array, "lanes"]
LaneVectors: TypeAlias = Float[Array, "d lanes"]
LaneMatrices: TypeAlias = Float[Array, "d d lanes"]

Rows: TypeAlias = Float[np.ndarray, "n d"]
PerRow: TypeAlias = Real[np.ndarray, "n"]
PerRowBools: TypeAlias = Bool[np.ndarray, "n"]

# Records that a kernel fills and the host then reads hold either sort of array, with any leading axes.
EitherScalar: TypeAlias = Shaped[Any, "*rows"]
EitherVector: TypeAlias = Float[Any, "*rows d"]
EitherMatrix: TypeAlias = Float[Any, "*rows m d"]

Number: TypeAlias = Real[ArrayLike, ""]
"""A Python number, or an array of one on the host or on a device."""
Numbers: TypeAlias = Shaped[Any, "..."]
"""A number, a list or an array, on the host or on a device, whose shape the docstring gives."""
Selection: TypeAlias = Any
"""Whatever can index an array: numbers, flags, a slice, or a tuple of them."""
Kernel: TypeAlias = Callable[[PyTree, PyTree], PyTree]
"""A function of what all rows or shares have in common, and of one of them."""
Json: TypeAlias = Any
"""What a file's header can hold: numbers, strings and None, in lists and dictionaries."""
Jaxpr: TypeAlias = Any
"""JAX's traced program, or an equation or a variable of it. Their classes differ between versions."""
Point: TypeAlias = PyTree
"""The user's x or a bound on it: a number, a list, an array, or a pytree of them."""
Function: TypeAlias = Callable[..., Any]
"""The user's f(x, *args)."""
Arguments: TypeAlias = tuple[Any, ...]
Key: TypeAlias = int | Array | np.ndarray
Communicator: TypeAlias = Any
"""An mpi4py communicator, or None. mpi4py is optional, so its class cannot be named."""
