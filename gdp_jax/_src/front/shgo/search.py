"""`shgo` by way of `minimize`."""

import collections
import contextlib
import dataclasses
import inspect
import threading
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from scipy import optimize

from gdp_jax._src.base import checks
from gdp_jax._src.base.hardware import in_float64
from gdp_jax._src.base.numerics import take
from gdp_jax._src.base.parallel.signals import stoppable
from gdp_jax._src.base.shapes import Arguments, EitherVector, Function, Key, Numbers
from gdp_jax._src.front.shgo.constraints import Constraints, is_traceable
from gdp_jax._src.model.problem import Box
from gdp_jax._src.model.problem.foreign import Bridge, NumpyFunction, from_numpy
from gdp_jax._src.proof.prover.feasibility import Infeasible
from gdp_jax._src.search.default.adapters import QUESTIONS
from gdp_jax._src.search.default.schedule import search
from gdp_jax._src.search.driver.endings import Ending
from gdp_jax._src.search.driver.options import Options
from gdp_jax._src.search.driver.task import Call
from gdp_jax._src.search.entrances.unbounded import reach_of
from gdp_jax._src.search.results.result import Result

_TUNING_OPTIONS = ("minimize_every_iter", "local_iter", "infty_constraints", "symmetry")
_TUNING_KEYWORDS = ("method", "tol", "options", "bounds")
_DERIVATIVES = ("jac", "hess", "hessp")
_STOPPING = ("maxfev", "maxev", "maxiter", "maxtime", "f_min", "f_tol", "minhgrd", "disp")
_MOST_CALLS = 400_000
"""The default for a NumPy function: some seconds, if it is cheap."""
_FEWEST_EVALUATIONS = 100
_KINKS_TRIED = 3
_SAME = 1e-6
"""Places this near are one."""
_KINK_TOLERANCE, _KINK_CALLS = 1e-12, 1000
"""Nelder-Mead ends at this share of the box, or after this many calls for each coordinate."""
_SCIPYS_F_TOL = 1e-4


class _Counted:
    """The user's functions, with a count of their calls, a limit on those of f, and the best value."""

    def __init__(self, func: Function, gives_gradient: bool) -> None:
        self._func, self._gives_gradient = func, gives_gradient
        self.calls: collections.Counter[str] = collections.Counter()
        self.limit = np.inf
        self.lock = threading.Lock()
        """Held in each call of f or of a constraint, which XLA may make from different threads."""
        self.best: tuple[float, Numbers] = (np.inf, None)

    def __call__(self, x: EitherVector, *args: Arguments) -> Numbers:
        if self.calls["f"] >= self.limit:
            return (np.nan, np.nan * x) if self._gives_gradient else np.nan
        self.calls["f"] += 1
        place = np.array(x) if isinstance(x, np.ndarray) else None
        with self.lock:
            answer = self._func(x, *args)
        if (
            place is not None
            and (value := np.asarray(answer[0] if self._gives_gradient else answer).item())
            < self.best[0]
        ):
            self.best = (value, place)
        return answer

    def value(self, x: EitherVector, *args: Arguments) -> Numbers:
        return self(x, *args)[0] if self._gives_gradient else self(x, *args)

    def also(self, name: str, function: object) -> Function | None:
        if not callable(function):
            return None

        def counted(*arguments: object) -> Numbers:
            self.calls[name] += 1
            with self.lock:
                return function(*arguments)

        return counted


@dataclasses.dataclass
class _Watch:
    """Calls the callback after each round, and applies the rules for stopping."""

    callback: Function | None
    given: dict[str, Any]
    rounds: int = 0
    minima: int = 0
    reason: str = ""

    def __call__(self, x: np.ndarray, values: np.ndarray) -> bool:
        self.rounds, growth, self.minima = self.rounds + 1, len(values) - self.minima, len(values)
        if self.callback is not None and len(values):
            try:
                self.callback(x[values.argmin()].copy())
            except StopIteration:
                self.reason = "The callback ended the search."
        if self.rounds >= self.given.get("maxiter", np.inf):
            self.reason = "maxiter ended the search."
        if len(values) and growth <= self.given.get("minhgrd", -1):
            self.reason = "The number of minima has stopped growing, by minhgrd."
        if len(values) and (aim := self.given.get("f_min")) is not None:
            excess, tolerance = (
                (values.min() - aim) / (abs(aim) or 1),
                self.given.get("f_tol", _SCIPYS_F_TOL),
            )
            self.reason = "f_min was reached." if excess <= tolerance else self.reason
            if excess < -2 * tolerance:
                warnings.warn(f"f reaches {values.min()}, well below f_min = {aim}", stacklevel=2)
        return bool(self.reason)


def _corners(bounds: optimize.Bounds | Numbers) -> tuple[np.ndarray, np.ndarray]:
    is_class = isinstance(bounds, optimize.Bounds)
    pairs = np.column_stack([bounds.lb, bounds.ub]) if is_class else np.asarray(bounds, float)
    if pairs.ndim != 2 or pairs.shape[1] != 2:
        raise ValueError(
            f"bounds must be (low, high) pairs or a Bounds, not of shape {pairs.shape}"
        )
    # As in SciPy, None is no bound.
    lower, upper = np.where(np.isnan(pairs.astype(float)), [-np.inf, np.inf], pairs).T
    return lower.astype(float), upper.astype(float)


def _settings(
    options: dict | None, minimizer_kwargs: dict | None, sampling_method: str | Function
) -> dict[str, Any]:
    """The options and derivatives that count. Anything else that could change the answer is refused."""
    given, local = (
        {k: v for k, v in dict(d or {}).items() if v is not None}
        for d in (options, minimizer_kwargs)
    )
    if not callable(sampling_method):
        checks.check_choice("sampling_method", sampling_method, ("simplicial", "sobol", "halton"))
    refused = [
        f"options[{n!r}]" for n in given if n not in _STOPPING + _DERIVATIVES + _TUNING_OPTIONS
    ]
    refused += [
        f"minimizer_kwargs[{n!r}]"
        for n in local
        if n not in (*_DERIVATIVES, *_TUNING_KEYWORDS, "args", "constraints")
    ]
    if refused:
        raise ValueError(f"gdp_jax.scipy.shgo does not support {', '.join(refused)}")
    return {name: local[name] for name in _DERIVATIVES if name in local} | given


def _in_numpy(counted: _Counted, given: dict[str, Any]) -> NumpyFunction:
    jac = given.get("jac") is True or counted.also("jac", given.get("jac"))
    hess, product = (counted.also("hess", given.get(name)) for name in ("hess", "hessp"))

    def by_columns(x: np.ndarray, *args: Arguments) -> np.ndarray:
        assert product
        return np.array([product(x, axis, *args) for axis in np.eye(len(x))])

    return from_numpy(counted, jac, hess or (by_columns if product else None))


def _minima(
    result: Result, value: Callable[[np.ndarray], float], may_move: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The listed minima, after any better one at a kink. If it `may_move`, Nelder-Mead finishes the way there."""
    is_zero = (np.abs(result.x) <= result.error) & result.isolated[:, None] & (result.error < _SAME)
    x, fun = (
        np.where(is_zero, 0.0, result.x).clip(result.lower, result.upper),
        result.fun.astype(float),
    )
    box, width = optimize.Bounds(result.lower, result.upper), result.upper - result.lower
    tolerances = {
        "xatol": _KINK_TOLERANCE * width.max(),
        "fatol": np.inf,
        "maxfev": _KINK_CALLS * len(width),
    }
    ends = [
        optimize.minimize(value, start, method="Nelder-Mead", bounds=box, options=tolerances)
        if may_move
        else optimize.OptimizeResult(x=start, fun=value(start))
        for start in result.unlisted[:_KINKS_TRIED].astype(float)
    ]
    best = min(
        (end for end in ends if end.fun < fun.min(initial=np.inf)),
        key=lambda end: end.fun,
        default=None,
    )
    if best is None:
        return x, fun
    others = (np.abs(x - best.x) > _SAME * width).any(axis=1)
    return np.vstack([best.x, x[others]]), np.append(best.fun, fun[others])


def _arguments(func: Function, args: Arguments | None) -> tuple:
    """As SciPy does, this unpacks an array, unless func takes it whole."""
    if isinstance(args, np.ndarray | jax.Array) and args.ndim:
        with contextlib.suppress(TypeError, ValueError):
            inspect.signature(func).bind(None, *args)
            return tuple(args) if len(args) > 1 else (args,)
    return () if args is None else tuple(args) if isinstance(args, tuple | list) else (args,)


@stoppable
def shgo(
    func: Function,
    bounds: optimize.Bounds | Numbers,
    args: Arguments | None = (),
    constraints: object = None,
    n: int | None = 100,
    iters: int | None = 1,
    callback: Function | None = None,
    minimizer_kwargs: dict[str, Any] | None = None,
    options: dict[str, Any] | None = None,
    sampling_method: str | Function = "simplicial",
    *,
    workers: int | Function = 1,
    key: Key = 0,
) -> optimize.OptimizeResult:
    """Find all local minima in a box by `gdp_jax.minimize`, with the interface of SciPy's `shgo`.

    Args:
        func: A JAX function, or else any function of a NumPy vector.
        bounds: (low, high) pairs, or a `Bounds`. Any may be None or infinite.
        args: Extra arguments of func and of its derivatives.
        constraints: Dictionaries or SciPy's classes. As in SciPy, `"ineq"` means at least zero.
        n, iters, sampling_method, workers: These only tune SciPy's own method, and have no effect.
        callback: Called with the best minimum after each round of the search.
        minimizer_kwargs: `jac`, `hess` and `hessp` serve a NumPy function, and `constraints` stands in if there
            are no others. The rest has no effect.
        options: The same derivatives; `maxfev`, `maxev`, `maxiter`, `maxtime`, `f_min`, `f_tol`,
            `minhgrd` and `disp`. Those that tune SciPy's method have no effect; others are refused.
        key: An integer or a JAX key.

    Returns:
        An `OptimizeResult` with all the fields that SciPy documents, in float64 whatever JAX's
        setting. After Ctrl-C or SIGTERM it is the `result` of the exception, and `success` is false.

    >>> shgo(lambda x: (x[0] ** 2 - 1) ** 2, [(-2, 2)]).xl.round(6).tolist()
    [[-1.0], [1.0]]
    """
    given, (lower, upper) = (
        _settings(options, minimizer_kwargs, sampling_method),
        _corners(bounds),
    )
    constraints = (
        (minimizer_kwargs or {}).get("constraints") if constraints is None else constraints
    )
    args = _arguments(func, args)
    counted, watch = _Counted(func, given.get("jac") is True), _Watch(callback, given)
    call = Call(counted.value, lower, upper, args, key, 0)
    with in_float64():
        is_jax = _is_jax(call)
    if not is_jax and not jax.config.read("jax_enable_x64") and _is_jax(call):
        # This JAX function works in float32 alone, as when a loop carries that type.
        return _solve(counted, watch, call, constraints, True)
    if is_jax:
        # JAX takes the nearest entry for an array of indices that are out of range, where NumPy raises.
        with (
            contextlib.suppress(AttributeError, TypeError, ArithmeticError, ValueError),
            np.errstate(all="ignore"),
        ):
            func(np.nan_to_num(lower / 2 + upper / 2, posinf=0, neginf=0).clip(lower, upper), *args)
    with in_float64():
        return _solve(counted, watch, call, constraints, is_jax)


def _is_jax(call: Call) -> bool:
    corners = np.zeros_like(call.lower), np.ones_like(call.lower)
    box = Box.from_bounds(*corners, jax.dtypes.canonicalize_dtype(float))
    return is_traceable(call.f, box, call.args)


def _solve(
    counted: _Counted, watch: _Watch, call: Call, constraints: object, is_jax: bool
) -> optimize.OptimizeResult:
    given, args = watch.given, call.args
    options = Options(dtype=(dtype := jax.dtypes.canonicalize_dtype(float)))
    plain = call._replace(f=call.f if is_jax else _in_numpy(counted, given))
    if reach := reach_of(QUESTIONS["minimize"], plain, options, is_constrained=bool(constraints)):
        call, counted.best = reach.within(call), (np.inf, None)
    box = Box.from_bounds(call.lower, call.upper, dtype)
    parts = Constraints(constraints, box, counted.lock)
    call = call._replace(constraint=parts.equations, inequality=parts.inequalities)
    most = min(given.get("maxfev", np.inf), given.get("maxev", np.inf))
    f: Function = counted.value
    if is_jax:
        evaluations = most
    else:
        f, counted.limit = _in_numpy(counted, given), most
        evaluations = (most if most < np.inf else _MOST_CALLS) / Bridge(f, box, args).calls
    chosen = Options(
        max_evaluations=max(int(evaluations), _FEWEST_EVALUATIONS)
        if evaluations < np.inf
        else None,
        max_seconds=given.get("maxtime"),
        refinement=None if is_jax else False,
        progress=bool(given.get("disp")) or None,
        dtype=box.lower.dtype,
    )

    def value(x: np.ndarray) -> float:
        return float(np.asarray(counted.value(x, *args)).item())

    if parts.count >= box.dimension:
        x, message = parts.isolated_places(call.key, chosen)
        fun = np.array([value(row) for row in x])
        x, fun = take((x, fun), np.argsort(fun)[: np.isfinite(fun).sum()])
        return _answer(counted, x, fun, message)
    try:
        result = search("minimize", call._replace(f=f), chosen, watch)[0]
    except ValueError as error:
        parts.raise_failure()
        is_spent = counted.calls["f"] >= counted.limit
        if not (is_spent or isinstance(error, Infeasible)):
            raise
        reason = "The limit on calls ended the search." if is_spent else str(error)
        return _answer(counted, np.empty((0, len(call.lower))), np.empty(0), reason)
    parts.raise_failure()
    result = reach.answer(result) if reach else result
    is_interrupted = result.status == Ending.INTERRUPTED
    # Nelder-Mead would leave the feasible set, or keep the user waiting.
    xl, funl = _minima(result, value, not (call.constraint or call.inequality or is_interrupted))
    answer = _answer(counted, xl, funl, f"{watch.reason} {result.message}".strip())
    if is_jax:
        derivatives = {"njev": result.n_gradients, "nljev": result.n_gradients}
        answer.update(
            nfev=result.n_values,
            nlfev=result.n_values,
            nhev=result.n_hessians,
            nlhev=result.n_hessians,
            **derivatives,
        )
    answer.update(nit=max(watch.rounds, 1))  # A first round counts even if it was cut short.
    answer.update(success=answer.success and not is_interrupted)
    return answer


def _answer(
    counted: _Counted, xl: np.ndarray, funl: np.ndarray, message: str
) -> optimize.OptimizeResult:
    """With no minimum, it is no success, and x is the best place seen."""
    (fun, x), calls = (float(funl[0]), xl[0]) if len(xl) else counted.best, counted.calls
    return optimize.OptimizeResult(
        x=x,
        fun=fun,
        xl=xl,
        funl=funl,
        success=len(xl) > 0,
        message=message,
        nfev=calls["f"],
        nlfev=calls["f"],
        njev=calls["jac"],
        nljev=calls["jac"],
        nhev=calls["hess"],
        nlhev=calls["hess"],
        nit=0,
    )
