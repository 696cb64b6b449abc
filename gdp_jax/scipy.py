"""A stand-in for `scipy.optimize.shgo` on box problems."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import Bounds, OptimizeResult

from gdp_jax.search.find import minimize
from gdp_jax.search.options import Options
from gdp_jax.search.report import BEATEN


def shgo(
    func: Callable[..., Any],
    bounds: Any,
    args: tuple[Any, ...] = (),
    constraints: Any = None,
    n: int = 100,
    iters: int = 1,
    callback: Any = None,
    minimizer_kwargs: Any = None,
    options: dict[str, Any] | None = None,
    sampling_method: Any = "simplicial",
    *,
    workers: Any = 1,
    key: Any = 0,
) -> OptimizeResult:
    """All local minima of a JAX function, by `gdp_jax.minimize`, in SciPy's terms.

    `n`, `iters` and a named `sampling_method` only size SciPy's own sample, and have no effect.
    Of `options`, `maxfev`, `maxtime` and `disp` are honoured. All else is refused.

    >>> shgo(lambda x: (x[0] ** 2 - 1) ** 2, [(-2, 2)]).xl.round(6).tolist()
    [[-1.0], [1.0]]
    """
    given = dict(options or {})
    chosen = Options(
        max_evaluations=given.pop("maxfev", None),
        max_seconds=given.pop("maxtime", None),
        progress=bool(given.pop("disp", False)) or None,
    )
    unsupported = {
        "constraints": constraints,
        "callback": callback,
        "minimizer_kwargs": minimizer_kwargs,
        "workers": workers != 1,
        "a callable sampling_method": callable(sampling_method),
    } | {f"options[{name!r}]": True for name in given}
    if refused := [name for name, used in unsupported.items() if used]:
        raise ValueError(f"gdp_jax.scipy.shgo does not support {', '.join(refused)}")
    pairs = (
        np.column_stack([bounds.lb, bounds.ub])
        if isinstance(bounds, Bounds)
        else np.asarray(bounds, float)
    )
    if pairs.ndim != 2 or pairs.shape[1] != 2:
        raise ValueError(
            f"bounds must be (low, high) pairs or a Bounds, not of shape {pairs.shape}"
        )
    result = minimize(func, pairs[:, 0], pairs[:, 1], args=args, key=key, options=chosen)
    return OptimizeResult(
        x=result.x[0] if len(result) else None,
        fun=float(result.fun[0]) if len(result) else None,
        xl=result.x,
        funl=result.fun,
        success=len(result) > 0 and BEATEN not in result.message,
        message=result.message,
        nfev=result.n_values,
        njev=result.n_gradients,
        nhev=result.n_hessians,
        nit=len(result.stages),
    )
