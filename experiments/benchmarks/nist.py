"""NIST StRD nonlinear regression from a box alone, beside two SciPy optimisers.

python -m experiments.benchmarks.nist FOLDER, where FOLDER holds NIST's 27 .dat files.
For another version, add --methods minimize --version FOLDER.

Each parameter's interval is the least that holds both starts and the certified value, each divided
and multiplied by 10. Solved means a sum of squares within 1e-6 (plus 1e-19) of the certified one.
"""

import pathlib
import re

import jax
import jax.numpy as jnp
import numpy as np
from jax.numpy import arctan, cos, exp, pi, sin
from scipy import optimize

from experiments.measure import ROOT, arguments, load_version, row, timed


def rational(b, x):
    top = len(b) // 2 + 1
    return jnp.polyval(b[:top][::-1], x) / (1 + x * jnp.polyval(b[top:][::-1], x))


def enso(b, x):
    waves = [(12, b[1], b[2]), b[3:6], b[6:9]]
    return b[0] + sum(c * cos(2 * pi * x / t) + s * sin(2 * pi * x / t) for t, c, s in waves)


def gauss(b, x):
    return b[0] * exp(-b[1] * x) + sum(
        h * exp(-(((x - m) / w) ** 2)) for h, m, w in (b[2:5], b[5:])
    )


MODELS = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD Misra1a": lambda b, x: b[0] * (1 - exp(-b[1] * x)),
    "Chwirut1 Chwirut2": lambda b, x: exp(-b[0] * x) / (b[1] + b[2] * x),
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": enso,
    "Eckerle4": lambda b, x: b[0] / b[1] * exp(-(((x - b[2]) / b[1]) ** 2) / 2),
    "Gauss1 Gauss2 Gauss3": gauss,
    "Hahn1 Kirby2 Thurber": rational,
    "Lanczos1 Lanczos2 Lanczos3": lambda b, x: b[::2] @ exp(-b[1::2, None] * x),
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x, t: b[0] - b[1] * x * exp(-b[2] * t),
    "Rat42": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - arctan(b[2] / (x - b[3])) / pi,
}


def read(path):
    """The box, the columns of data with y first, and the certified sum of squares, estimates and standard deviations."""
    text = path.read_text()
    given = np.array(re.findall(r"^\s*b\d+ =" + r"\s+(\S+)" * 4, text, re.M), float)
    reach = np.hstack([given[:, :3] / 10, given[:, :3] * 10])
    columns = np.loadtxt(text.rpartition("Data:")[2].splitlines()[1:]).T
    if path.stem == "Nelson":
        columns[0] = np.log(columns[0])
    certified = float(re.search(r"Residual Sum of Squares:\s+(\S+)", text)[1])
    return reach.min(axis=1), reach.max(axis=1), tuple(columns), (certified, *given.T[2:])


def residuals_of(name):
    (model,) = (model for names, model in MODELS.items() if name in names.split())
    return lambda b, y, *inputs: y - model(b, *inputs)


def is_solved(best, certified):
    return best <= (1 + 1e-6) * certified + 1e-19


def has_deviations(fit, estimates, deviations):
    """Terms of a sum can be relabelled, so each parameter is matched to the certified one of its size."""
    if not len(fit):
        return False
    ours, theirs = np.argsort(np.abs(fit.x[0])), np.argsort(np.abs(estimates))
    return np.allclose(fit.standard_errors[0, ours], deviations[theirs], rtol=1e-3, atol=0)


def solve(gdp, method, residuals, lower, upper, columns, truth):
    """The least sum of squares, whether the standard deviations are right, and whether it is proved best."""
    if method == "least_squares":
        fit = gdp.least_squares(residuals, lower, upper, args=columns)
        return fit.best.fun, has_deviations(fit, *truth[1:]), fit.is_global

    def f(b, *data):
        return jnp.sum(residuals(b, *data) ** 2)

    if method == "minimize":
        fit = gdp.minimize(f, lower, upper, args=columns)
        return fit.fun.min(initial=np.inf), False, fit.is_global
    compiled = jax.jit(lambda b: jnp.nan_to_num(f(b, *columns), nan=1e300, posinf=1e300))
    with np.errstate(all="ignore"):
        optimiser, bounds = getattr(optimize, method), optimize.Bounds(lower, upper)
        return optimiser(lambda b: float(compiled(b)), bounds, rng=0).fun, False, False


def main():
    methods = ["least_squares", "differential_evolution", "dual_annealing"]
    given = arguments(__doc__, folder=None, only=[""], methods=methods, version=ROOT)
    gdp = load_version(given.version)
    row(
        "Method", "Data set", "Over the certified sum", "Standard deviations", "Proved best", "Time"
    )
    for method in given.methods:
        totals = []
        for name in (n for n in " ".join(MODELS).split() if any(part in n for part in given.only)):
            call = read(pathlib.Path(given.folder, f"{name}.dat"))
            (best, *verdicts), seconds = timed(solve, gdp, method, residuals_of(name), *call)
            totals.append([is_solved(best, call[3][0]), *verdicts, seconds])
            row(method, name, f"{best / call[3][0]:.7g}", *verdicts, f"{seconds:.1f} s")
        row(method, f"All {len(totals)}", *np.sum(totals, axis=0).round().astype(int))


if __name__ == "__main__":
    main()
