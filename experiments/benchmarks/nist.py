"""NIST StRD nonlinear regression from a box alone, beside two SciPy optimisers.

python -m experiments.benchmarks.nist FOLDER, where FOLDER holds NIST's 27 .dat files.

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

import gdp_jax as gdp
from experiments.measure import arguments, row, timed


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
    """The box, the columns of data with y first, and the certified sum of squares."""
    text = path.read_text()
    given = np.array(re.findall(r"^\s*b\d+ =\s+(\S+)\s+(\S+)\s+(\S+)", text, re.M), float)
    reach = np.hstack([given / 10, given * 10])
    columns = np.loadtxt(text.rpartition("Data:")[2].splitlines()[1:]).T
    if path.stem == "Nelson":
        columns[0] = np.log(columns[0])
    certified = float(re.search(r"Residual Sum of Squares:\s+(\S+)", text)[1])
    return reach.min(axis=1), reach.max(axis=1), tuple(columns), certified


def sum_of_squares(name):
    (model,) = (model for names, model in MODELS.items() if name in names.split())
    return lambda b, y, *inputs: jnp.sum((y - model(b, *inputs)) ** 2)


def is_solved(best, certified):
    return best <= (1 + 1e-6) * certified + 1e-19


def lowest(method, f, lower, upper, columns):
    if method == "minimize":
        return gdp.minimize(f, lower, upper, args=columns).fun.min(initial=np.inf)
    compiled = jax.jit(lambda b: jnp.nan_to_num(f(b, *columns), nan=1e300, posinf=1e300))
    with np.errstate(all="ignore"):
        optimiser, bounds = getattr(optimize, method), optimize.Bounds(lower, upper)
        return optimiser(lambda b: float(compiled(b)), bounds, rng=0).fun


def main():
    methods = ["minimize", "differential_evolution", "dual_annealing"]
    given, solved = arguments(__doc__, folder=None, only=[""], methods=methods), []
    row("Data set", *given.methods)
    for name in (n for n in " ".join(MODELS).split() if any(part in n for part in given.only)):
        *call, certified = read(pathlib.Path(given.folder, f"{name}.dat"))
        runs = [timed(lowest, method, sum_of_squares(name), *call) for method in given.methods]
        solved.append([is_solved(best, certified) for best, _ in runs])
        row(name, *(f"{best / certified:.7g} × certified, {t:.0f} s" for best, t in runs))
    row(f"Solved of {len(solved)}", *np.sum(solved, axis=0))


if __name__ == "__main__":
    main()
