"""Symmetric landscapes against their published counts, and beside other methods.

python -m experiments.benchmarks.symmetry counts               # ten keys each
python -m experiments.benchmarks.symmetry lj7 --keys 3
python -m experiments.benchmarks.symmetry lj13 --seconds 600
python -m experiments.benchmarks.symmetry hopping --seconds 600
python -m experiments.benchmarks.symmetry iris
"""

import collections
import time

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

import gdp_jax as gdp
from experiments.measure import arguments, row, timed
from experiments.problems.landscapes import LANDSCAPES, cluster, lennard_jones, morse_defect

MOPT_RS = 21_900_000, 395_000
"""The gradients and the Hessians that mopt-rs reports for LJ7."""


def false_points(result):
    """How many listed LJ points have a slope, or another index, by derivatives worked out by hand."""

    def gradient(flat):
        offsets = flat.reshape(-1, 1, 3) - flat.reshape(-1, 3)
        squares = (offsets**2).sum(axis=2) + np.eye(len(offsets))
        return ((24 * squares**-4 - 48 * squares**-7)[..., None] * offsets).sum(axis=1).ravel()

    def is_false(x, index):
        hessian = [gradient(x + 1e-30j * axis).imag * 1e30 for axis in np.eye(len(x))]
        return (
            np.abs(gradient(x)).max() > 1e-10
            or (np.linalg.eigvalsh(hessian) < -1e-9).sum() != index
        )

    return sum(map(is_false, result.vectors, result.index))


def counts(given):
    row(
        "Landscape", "Published", "Found (keys)", "`complete`", "Morse defect", "First call", "Warm"
    )
    for name in (name for name in LANDSCAPES if given.only in name and name != "LJ7"):
        case = LANDSCAPES[name]
        results, seconds = zip(
            *(timed(case.search, key=key) for key in range(given.keys)), strict=True
        )
        found = collections.Counter(
            str(np.bincount(result.index).tolist())[1:-1] for result in results
        )
        assert all("degenerate" not in result.kind for result in results)
        is_lj = case.f is lennard_jones
        assert not is_lj or not any(map(false_points, results))
        row(
            name,
            str(case.counts)[1:-1],
            "; ".join(f"{counts} ({keys})" for counts, keys in found.items()),
            sum(result.complete for result in results),
            max(abs(morse_defect(result)) for result in results) if is_lj else "",
            f"{seconds[0]:.0f} s",
            f"{np.median(seconds[1:]):.1f} s",
        )


def lj7(given):
    case, theirs = LANDSCAPES["LJ7"], MOPT_RS[0] + 21 * MOPT_RS[1]
    row(
        "Search",
        "Points",
        "False",
        "Morse defect",
        "`complete`",
        "Gradients and Hessians",
        "Over mopt-rs",
        "Time",
    )
    for key in range(given.first, given.first + given.keys):
        for kind in "all", 1:
            jax.clear_caches()
            result, seconds = timed(case.search, kind=kind, key=key)
            ratio = (result.n_gradients + 21 * result.n_hessians) / theirs
            defect = morse_defect(result) if kind == "all" else ""
            facts = (
                len(result),
                false_points(result),
                defect,
                result.complete,
                f"{result.n_hessians:,}",
            )
            row(f"`kind={kind!r}`, key {key}", *facts, f"{ratio:.2f}", f"{seconds:.0f} s")
        network = gdp.connect(case.f, result)
        heights = [network.lowest_path(0, end).height for end in range(1, len(network.minima))]
        print(f"  {np.bincount(result.index)}; minima {network.minima.fun}, joined at {heights}")


def lj13(given):
    result = cluster(13).search(gdp.minimize, options=gdp.Options(max_seconds=given.seconds))
    row("`minimize`", f"{result.fun[0]:.6f}", len(result), false_points(result), result.status)


def hopping(given):
    """Its minima are told apart by their energies, to 1e-6, after a tight local search."""
    both = jax.jit(jax.value_and_grad(lambda x: lennard_jones(x.reshape(-1, 3))))
    ends, deadline = {}, time.monotonic() + given.seconds

    def note(x, value, _):
        ends.setdefault(round(value, 6), x)
        return time.monotonic() > deadline

    def energy(x):
        value, slope = both(x)
        return float(value), np.asarray(slope)

    local = {"method": "L-BFGS-B", "jac": True, "options": {"ftol": 1e-14, "gtol": 1e-7}}
    start = np.random.default_rng(0).uniform(-1, 1, 39)
    optimize.basinhopping(energy, start, 10**9, minimizer_kwargs=local, callback=note, rng=0)
    hessian = jax.jit(jax.hessian(lambda x: lennard_jones(x.reshape(-1, 3))))
    is_minimum = [
        np.abs(energy(x)[1]).max() < 1e-4 and np.sum(np.linalg.eigvalsh(hessian(x)) < 1e-2) == 6
        for x in ends.values()
    ]
    energies = np.sort(np.compress(is_minimum, list(ends)))
    row("`basinhopping`", f"{energies[0]:.6f}", 1 + (np.diff(energies) > 1.5e-6).sum())


def mixture(p, y):
    """Three normal components. The last one's logit is held at zero."""
    weights = jax.nn.log_softmax(jnp.append(p["logit"], 0))
    parts = jax.scipy.stats.norm.logpdf(y[:, None], p["mean"], jnp.exp(p["log deviation"]))
    return jax.nn.logsumexp(parts + weights, axis=1).sum()


def relabelled(order):
    def move(p):
        logits, rows = jnp.append(p["logit"], 0), np.array(order)
        return jax.tree.map(lambda a: a[rows], p | {"logit": logits}) | {
            "logit": (logits[rows] - logits[rows[2]])[:2]
        }

    return move


def iris(given):
    from sklearn.datasets import (
        load_iris,  # Anderson's measurements, as Fisher published them in 1936.
    )

    y, options = (
        load_iris().data[:, 2],
        gdp.Options(max_seconds=given.seconds) if given.seconds else None,
    )
    lower = {"mean": [1] * 3, "log deviation": [-2.5] * 3, "logit": [-5] * 2}
    upper = {"mean": [7] * 3, "log deviation": [1] * 3, "logit": [5] * 2}
    labels = gdp.symmetry.Finite(relabelled([1, 0, 2]), relabelled([1, 2, 0]))
    row("Symmetry", "Modes", "Best", "Copies of it", "Repeated values", "Status", "Time")
    for symmetry in labels, None:
        jax.clear_caches()
        result, seconds = timed(
            gdp.maximize, mixture, lower, upper, (y,), options=options, symmetry=symmetry
        )
        best, repeats = (
            np.sum(result.fun > result.fun[0] - 1e-8),
            np.sum(np.diff(result.fun) > -1e-8),
        )
        row(
            bool(symmetry),
            len(result),
            f"{result.fun[0]:.6f}",
            best,
            repeats,
            result.status,
            f"{seconds:.0f} s",
        )


def main():
    given = arguments(__doc__, table=None, only="", keys=10, first=0, seconds=0)
    {table.__name__: table for table in (counts, lj7, lj13, hopping, iris)}[given.table](given)


if __name__ == "__main__":
    main()
