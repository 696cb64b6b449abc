"""The calls of the default search: `find`, `minimize`, `maximize`, `least_squares` and `roots`."""

from gdp_jax._src.base.parallel.signals import stoppable
from gdp_jax._src.base.shapes import Arguments, Communicator, Function, Key, Point
from gdp_jax._src.model.geometry.declarations import Declared
from gdp_jax._src.search.default.adapters import QUESTIONS
from gdp_jax._src.search.default.schedule import search
from gdp_jax._src.search.driver.options import Options
from gdp_jax._src.search.driver.task import Call
from gdp_jax._src.search.entrances.systems import roots_of
from gdp_jax._src.search.entrances.unbounded import anywhere
from gdp_jax._src.search.results.archive import Path
from gdp_jax._src.search.results.result import Result


def _searched(method: str, call: Call, options: Options | None) -> Result:
    return anywhere(
        QUESTIONS[method], call, options, lambda finite: search(method, finite, options)[0]
    )


@stoppable
def find(
    f: Function,
    lower: Point,
    upper: Point,
    kind: str | int = "all",
    args: Arguments = (),
    key: Key = 0,
    x0: Point = None,
    options: Options | None = None,
    comm: Communicator = None,
    *,
    checkpoint: Path | None = None,
    symmetry: Declared = None,
    constraint: Function | None = None,
    inequality: Function | None = None,
) -> Result:
    """Find every point of a closed box at which the gradient of `f(x, *args)` is zero.

    Args:
        f: A JAX function that returns a scalar.
        lower, upper: The box, shaped like x: numbers, lists, arrays or pytrees. Equal bounds fix
            a coordinate, and any may be infinite.
        kind: `"all"`, `"minimum"`, `"maximum"`, `"saddle"`, `"degenerate"` or a Morse index.
        args: Extra arguments of f. New values of the same shapes compile nothing.
        key: An integer or a JAX key. The same key gives the same result.
        x0: One or more starting points, such as another optimiser's answer.
        options: Budgets and switches.
        comm: An mpi4py communicator, all of whose ranks make this call.
        checkpoint: A file in which the search saves itself, and from which it resumes.
        symmetry: One of the classes in `gdp_jax.symmetry`, or a list of them. Each point is then
            listed once, with its `multiplicity`.
        constraint: A JAX function of `(x, *args)` that must be zero. The points, their kinds and
            their indices are then those on its surface.
        inequality: A JAX function of `(x, *args)`, every entry of which must be at most zero. Its
            boundaries count as the box's faces do.

    Returns:
        The points, lowest first, and an account of the search.

    >>> result = find(lambda x: x**3 - 3 * x, -2, 2)
    >>> result.x.round(6).tolist(), result.kind.tolist(), result.complete
    ([1.0, -1.0], ['minimum', 'maximum'], True)
    """
    call = Call(
        f,
        lower,
        upper,
        args,
        key,
        kind,
        x0,
        comm,
        checkpoint,
        symmetry,
        constraint,
        None,
        inequality,
    )
    return _searched("find", call, options)


@stoppable
def minimize(
    f: Function,
    lower: Point,
    upper: Point,
    args: Arguments = (),
    key: Key = 0,
    x0: Point = None,
    options: Options | None = None,
    comm: Communicator = None,
    *,
    checkpoint: Path | None = None,
    symmetry: Declared = None,
    constraint: Function | None = None,
    within: float | None = None,
    inequality: Function | None = None,
    likelihood: bool = False,
) -> Result:
    """Find every local minimum of f in the box, lowest first. The arguments are those of `find`.

    Minima on a face or on the boundary of an inequality are listed too, and so are degenerate points that are locally best. The result's
    `is_global` says whether it is proved that nothing in the box beats the first.

    Args:
        within: List only the minima whose values are this near to the best. `complete` and `proved`
            then speak of those, and are reached sooner.
        likelihood: Whether f is minus a log likelihood. The result then has `covariance` and `standard_errors`.

    >>> result = minimize(lambda x: x**3 - 3 * x, -3, 2)
    >>> result.x.round(6).tolist(), result.is_global
    ([-3.0, 1.0], True)
    """
    call = Call(
        f,
        lower,
        upper,
        args,
        key,
        0,
        x0,
        comm,
        checkpoint,
        symmetry,
        constraint,
        within,
        inequality,
        likelihood,
    )
    return _searched("minimize", call, options)


@stoppable
def maximize(
    f: Function,
    lower: Point,
    upper: Point,
    args: Arguments = (),
    key: Key = 0,
    x0: Point = None,
    options: Options | None = None,
    comm: Communicator = None,
    *,
    checkpoint: Path | None = None,
    symmetry: Declared = None,
    constraint: Function | None = None,
    within: float | None = None,
    inequality: Function | None = None,
    likelihood: bool = False,
) -> Result:
    """Find every local maximum of f in the box, highest first, as `minimize` does minima. With `likelihood`, f is a log likelihood."""
    call = Call(
        f,
        lower,
        upper,
        args,
        key,
        0,
        x0,
        comm,
        checkpoint,
        symmetry,
        constraint,
        within,
        inequality,
        likelihood,
    )
    return _searched("maximize", call, options)


@stoppable
def least_squares(
    residuals: Function,
    lower: Point,
    upper: Point,
    args: Arguments = (),
    key: Key = 0,
    x0: Point = None,
    options: Options | None = None,
    comm: Communicator = None,
    *,
    checkpoint: Path | None = None,
    symmetry: Declared = None,
    constraint: Function | None = None,
    within: float | None = None,
    inequality: Function | None = None,
) -> Result:
    """Find every local minimum of the sum of squares of `residuals(x, *args)`. The other arguments are those of `minimize`.

    Args:
        residuals: A JAX function that returns an array or a pytree, or `from_numpy` of another. One mode of
            differentiation is enough. A complex residual counts as two real ones.

    Returns:
        What `minimize` would for the sum of squares, with `covariance` and `standard_errors`.

    >>> import jax.numpy as jnp
    >>> t, y = jnp.arange(4.0), jnp.array([2.0, 1.3, 0.7, 0.5])
    >>> fit = least_squares(lambda p: p[0] * jnp.exp(-p[1] * t) - y, [0, 0], [10, 10], within=0)
    >>> fit.best.x.round(2).tolist(), fit.standard_errors.round(2).tolist(), fit.is_global
    ([2.01, 0.48], [[0.06, 0.03]], True)
    """
    call = Call(
        residuals,
        lower,
        upper,
        args,
        key,
        0,
        x0,
        comm,
        checkpoint,
        symmetry,
        constraint,
        within,
        inequality,
    )
    return _searched("least_squares", call, options)


@stoppable
def roots(
    f: Function,
    lower: Point,
    upper: Point,
    kind: str | int = "all",
    args: Arguments = (),
    key: Key = 0,
    x0: Point = None,
    options: Options | None = None,
    comm: Communicator = None,
    *,
    checkpoint: Path | None = None,
    symmetry: Declared = None,
    constraint: Function | None = None,
) -> Result:
    """Find every point of a closed box at which all of `f(x, *args)` is zero. The other arguments are those of `find`.

    Args:
        f: A JAX function that returns numbers shaped like x, or more numbers than x has; or `from_numpy` of another.
        lower, upper: The box. In a square system, equal bounds fix a coordinate and leave out its equation. Complex
            bounds are the corners of a rectangle, and make x complex.
        kind: `"all"`, `"stable"`, `"unstable"`, `"saddle"`, `"centre"`, `"degenerate"` or an index. With more
            equations or complex unknowns there is no stability, and a simple root is `"regular"`.
        symmetry: `Periodic`, `Permutation` or `Finite`, or a list of them.
        constraint: A function of `(x, *args)` that dx/dt = f conserves, such as totals less their values. The roots
            are those at which it is zero, and their stability is that within this set.

    Returns:
        The roots in the order of their coordinates, each as an equilibrium of dx/dt = f. `eigenvalues` are
        the Jacobian's, `index` counts those with a positive real part, and `fun` is the norm of f.

    >>> result = roots(lambda x: x - x**3, -2, 2)
    >>> result.x.round(6).tolist(), result.kind.tolist(), result.proved
    ([-1.0, 0.0, 1.0], ['stable', 'unstable', 'stable'], True)
    """
    if options is not None and getattr(options, "gp", None):
        raise ValueError("Options.gp fits the values of a scalar function, which a system lacks")
    call = Call(f, lower, upper, args, key, kind, x0, comm, checkpoint, symmetry, constraint)
    return roots_of(call, options)
