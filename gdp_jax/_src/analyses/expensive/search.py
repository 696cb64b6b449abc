"""`find_expensive`: a campaign that calls f itself."""

import dataclasses
import signal

import numpy as np

from gdp_jax._src.analyses.expensive.campaign import Campaign
from gdp_jax._src.base import checks
from gdp_jax._src.base.parallel.signals import listening, stoppable
from gdp_jax._src.base.shapes import Arguments, Function, Key, Point
from gdp_jax._src.bayes import gp
from gdp_jax._src.search.driver.progress import progress_bar
from gdp_jax._src.search.results.archive import Path
from gdp_jax._src.search.results.result import Result


@stoppable
def find_expensive(
    f: Function,
    lower: Point,
    upper: Point,
    max_evaluations: int = 60,
    jac: bool = False,
    kind: str | int = "all",
    key: Key = 0,
    *,
    args: Arguments = (),
    model: gp.Model = gp.Exact(),
    checkpoint: Path | None = None,
    progress: bool | None = None,
    noise: bool | float = False,
) -> Result:
    """Find the stationary points of any Python function of a NumPy vector, in few calls.

    Args:
        f: `f(x, *args)`. A call that raises or gives NaN is recorded and avoided.
        lower, upper: The box.
        max_evaluations: The number of calls, those in the checkpoint included.
        jac: Whether f returns `(value, gradient)`.
        kind, key, args: As in `find`.
        model: The GP that stands in for f.
        checkpoint: A file that records each call, so that none is repeated.
        progress: Whether to show a bar. By default long runs do.
        noise: The standard deviation of the values' noise, or True to learn it. By default they are
            taken as exact unless they plainly have noise, which is then learnt.

    Returns:
        The points of the GP that its posterior bears out.
    """
    if not callable(f):
        raise TypeError(f"f must be a function, not {type(f).__name__}")
    checks.check_integer("max_evaluations", max_evaluations, 1, checks.MAX_GP_ROWS)
    campaign = Campaign(
        lower, upper, jac, kind, key, model=model, checkpoint=checkpoint, noise=noise, args=args
    )
    first_error = None
    # Ctrl-C may cut a call short. After SIGTERM the call is finished, and kept.
    with (
        listening(signal.SIGTERM) as request,
        progress_bar("find_expensive", progress, 0, max_evaluations - len(campaign.x)) as bar,
    ):
        try:
            while len(campaign.x) < max_evaluations and not request.number:
                x = campaign.ask()[0]
                try:
                    answer = f(x.copy(), *args)
                except Exception as error:
                    first_error = first_error or error
                    answer = (np.nan, np.nan * x) if jac else np.nan
                if jac != (isinstance(answer, tuple | list) and len(answer) == 2):
                    raise TypeError(
                        f"with jac={jac}, f must return {'(value, gradient)' if jac else 'one number'}"
                    )
                with listening(signal.SIGINT):
                    campaign.tell(x, *(answer if jac else [answer]))
                bar.update()
        except KeyboardInterrupt:
            request.number = request.number or signal.SIGINT
    status = "interrupted" if request.number else "evaluations"
    if status != "interrupted" and not np.isfinite(campaign.values).any():
        raise first_error or ValueError(
            f"f failed or was not finite in all {len(campaign.x)} calls"
            + ", which the checkpoint records: delete it to start again" * (checkpoint is not None)
        )
    result = campaign.result(status)
    if first_error:
        return dataclasses.replace(
            result, message=f"{result.message} The first error was {first_error!r}."
        )
    return result
