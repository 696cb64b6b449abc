"""A power network that is easy to misjudge, and searches that must keep a budget.

    python -m experiments.benchmarks.outside network --folder PATH
    python -m experiments.benchmarks.outside budgets

The folder holds a module `power_flow`, whose `model("case14")` gives the mismatches of IEEE's 14-bus network, and a box.
"""

import importlib
import sys

import jax.numpy as jnp
import numpy as np

import gdp_jax as gdp
from experiments.measure import arguments, row, timed


def network(_):
    result, seconds = timed(gdp.roots, *importlib.import_module("power_flow").model("case14"))
    row("Isolated roots", "On continua", "`complete`", "Time")
    row(result.isolated.sum(), (~result.isolated).sum(), result.complete, f"{seconds:.0f} s")


def _decay(rows, options=None):
    t = np.linspace(0, 5, rows)
    y = 2 * np.exp(-0.7 * t) + np.random.default_rng(0).normal(0, 0.1, rows)

    def squares(p):
        return jnp.sum((p[0] * jnp.exp(-p[1] * t) - y) ** 2)

    return timed(gdp.minimize, squares, [0, 0], [10, 5], options=options)


def budgets(_):
    short = gdp.Options(max_seconds=10)
    row("Call", "Budget", "Time", "`complete`")
    for rows in 10**3, 10**4, 10**5, 10**6, 2 * 10**7:
        result, seconds = _decay(rows, short if (is_large := rows > 10**5) else None)
        row(
            f"A decay fitted to {rows:,} rows",
            "10 s" if is_large else "none",
            f"{seconds:.1f} s",
            result.complete,
        )
    diagram, seconds = timed(
        gdp.branches, lambda x, p: p - x - x**3, [-2] * 100, [2] * 100, (0, 1), options=short
    )
    row("A diagram in 100 unknowns", "10 s", f"{seconds:.1f} s", diagram.complete)


if __name__ == "__main__":
    given = arguments(__doc__, table=None, folder=".")
    sys.path.append(given.folder)
    {"network": network, "budgets": budgets}[given.table](given)
