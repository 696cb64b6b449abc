"""A report of how searches run on this machine's devices and ranks: `gdp-jax benchmark`."""

import platform
import time
from collections.abc import Iterator

import jax
import jax.numpy as jnp

from gdp_jax._src.base.hardware import Hardware, default_precision
from gdp_jax._src.base.parallel import Team
from gdp_jax._src.base.parallel.workers import usage
from gdp_jax._src.base.shapes import Communicator
from gdp_jax._src.search.driver.options import Options
from gdp_jax._src.search.entrances.calls import find


def _waves(x: jax.Array) -> jax.Array:
    """Vincent's function, which has 11 points along each side."""
    return -jnp.sum(jnp.sin(10 * jnp.log(x)))


def _wells(x: jax.Array) -> jax.Array:
    """Styblinski and Tang's, which has 3."""
    return jnp.sum(x**4 - 16 * x**2 + 5 * x) / 2


_PROBLEMS = {"Styblinski-Tang": (_wells, -5.0, 5.0, 3, 5), "Vincent": (_waves, 0.25, 10.0, 11, 3)}
"""Each has its function, its sides, its points along a side, and its dimension."""


def report(comm: Communicator = None, larger: int = 0, dtype: str | None = None) -> Iterator[str]:
    """The lines of a Markdown report. `larger` is added to each problem's dimension."""
    team, devices = Team(comm), Hardware.current().devices
    yield f"Python {platform.python_version()}, JAX {jax.__version__}, {dtype or default_precision()}, {platform.machine()}"
    yield f"{team.size} rank(s), each with {len(devices)} device(s): {devices[0].device_kind}"
    yield ""
    yield "| Problem | Proof | Points found | First call | Warm | Evaluations a second | Lanes used |"
    yield "|---|---|---|---|---|---|---|"
    for name, (f, low, high, points, d) in _PROBLEMS.items():
        d, box = d + larger, ([low] * (d + larger), [high] * (d + larger))
        for proof in False, None:
            seconds = []
            for key in range(2):
                usage.reset()
                start = time.perf_counter()
                result = find(
                    f, *box, key=key, options=Options(proof=proof, dtype=dtype), comm=comm
                )  # type: ignore[misc]
                seconds.append(time.perf_counter() - start)
            rows, lanes = team.sum([usage.work.sum(), usage.lanes])
            verdict = "off" if proof is False else "closed" if result.proved else "open"
            yield (
                f"| {name} {d} | {verdict} | {len(result):,} of {points**d:,} | {seconds[0]:.1f} s "
                f"| {seconds[1]:.2f} s | {result.n_values / seconds[1]:,.0f} | {rows / lanes:.0%} |"
            )
    yield ""
    yield "A lane is one row of a block on a device. It counts as used if it holds work and not padding."
