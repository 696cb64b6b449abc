"""The paper's Examples 1 to 5: its figures beside `paper.optimize` and the default search.

python -m experiments.benchmarks.paper_examples [--examples 1 2 3 4 5] [--dimensions 2 5 10 50 100]
Trace plots go to experiments/output/.
"""

import argparse
import pathlib

import jax
import matplotlib.pyplot as plt
import numpy as np
from scipy import optimize

import gdp_jax as gdp
from experiments.benchmarks.ranks import steps_timed
from experiments.measure import row, timed
from experiments.problems import scalar
from gdp_jax import plots, samplers
from gdp_jax.refinement import Schedule

OUTPUT = pathlib.Path(__file__).parents[1] / "output"
PRINTED = {
    1: {"maximum": [-0.999995], "minimum": [2.000023]},
    2: {"maximum": [-4.712581, 1.570655, 7.860879], "minimum": [-7.854051, -1.570423, 4.713222]},
    3: {
        "maximum": [[0.376858, -0.752406]],
        "saddle": [[-0.000309, -0.999580], [0.999433, -0.999915]],
        "degenerate": [[-0.000087, -0.000265]],
        "minimum": [],
    },
}
PRINTED_NORMS = {2: 0.007221, 5: 0.254217, 10: 1.902788, 50: 73.05261, 100: 330.4483}


def trace(result, name):
    if result.chains.size:
        ax = plots.traces(result)
        ax.figure.suptitle(
            f"{name}: R-hat {samplers.r_hat(result.chains)[0]:.2f}, ESS {samplers.effective_sample_size(result.chains)[0]:.0f}"
        )
        ax.figure.savefig(OUTPUT / f"{name}.png")
        plt.close(ax.figure)


def located(number):
    case = scalar.SMALL[f"Example {number}"]()
    found = gdp.find(case.f, case.lower, case.upper)
    for kind, printed in PRINTED[number].items():
        result = gdp.paper.optimize(case.f, case.lower, case.upper, kind)
        trace(result, f"example-{number}-{kind}")
        errors = [
            case.nearest(x)[0] * 20 for x in (np.array(printed), result.x, found.select(kind).x)
        ]
        row(
            f"{number}, {kind}",
            *(f"{len(e)}, within {e.max():.1e}" if len(e) else "none" for e in errors),
        )


def example_4():
    design, box = np.column_stack([np.ones(14), np.arange(1, 15)]), ([-10, -10], [10, 10])

    def slope(b):
        return design.T @ (scalar.DEATHS - np.exp(design @ b))

    def loss(b):
        return np.sum(np.exp(design @ b) - scalar.DEATHS * (design @ b))

    def bfgs(start):
        return optimize.minimize(loss, start, jac=lambda b: -slope(b), method="BFGS").x

    fisher = np.linalg.lstsq(design, np.log(scalar.DEATHS + 0.5))[0]
    for _ in range(20):
        fisher += np.linalg.solve(design.T * np.exp(design @ fisher) @ design, slope(fisher))
    options = gdp.paper.Options(
        move="mixture", single_optimum=True, burn_in=1_000_000, samples=500_000
    )
    result = gdp.paper.optimize(scalar.example_4, *box, "maximum", x0=fisher, options=options)
    trace(result, "example-4")
    annealed = optimize.dual_annealing(loss, [(-10, 10)] * 2, no_local_search=True, rng=0).x
    multistart = np.mean(
        [bfgs(b) for b in np.random.default_rng(0).uniform(-2, 2, (10, 2))], axis=0
    )
    row("Example 4", "Paper's gradient norm", "b₀", "b₁", "Gradient norm", "f")
    for name, printed, b in [
        ("Fisher scoring", 0.011791, fisher),
        ("Fisher scoring, rounded to six decimals", 0.011791, fisher.round(6)),
        ("BFGS", 0.011791, bfgs(np.zeros(2))),
        ("Annealing, then BFGS", 0.011791, bfgs(annealed)),
        ("Mean of 10 BFGS starts", 0.123481, multistart),
        ("`paper.optimize`", 0.005108, result.x[0]),
        ("`maximize`", "", gdp.maximize(scalar.example_4, *box).x[0]),
    ]:
        row(
            name,
            printed,
            *(f"{v:.12f}" for v in b),
            f"{np.linalg.norm(slope(b)):.1e}",
            f"{-loss(b):.9f}",
        )


def example_5(d):
    theta, args = scalar.example_5_data(d, 0)
    box = [-10] * d, [10] * d
    options = gdp.paper.Options(move="mixture", schedule=Schedule("harmonic") if d == 2 else None)
    # As the paper advises, the chains start from another optimiser's answer.
    best, starting = timed(gdp.minimize, scalar.example_5, *box, args=args)
    with steps_timed() as seconds:
        result = gdp.paper.optimize(
            scalar.example_5, *box, args=args, x0=best.x[:1], options=options
        )
    trace(result, f"example-5-d{d}")
    row(
        d,
        PRINTED_NORMS[d],
        f"{result.grad_norm.min():.3g}" if len(result) else "none",
        *(f"{time:.0f} s" for time in (starting, *seconds)),
        len(result.stages) - 1,
        f"{result.stages[0].acceptance:.2%}",
        f"{result.fun.min():.4g}",
        f"{best.fun[0]:.4g}",
        f"{scalar.example_5(theta, *args):.4g}",
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--examples", nargs="+", type=int, default=[1, 2, 3, 4, 5])
    parser.add_argument("--dimensions", nargs="+", type=int, default=list(PRINTED_NORMS))
    given = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    OUTPUT.mkdir(exist_ok=True)
    if numbers := sorted(PRINTED.keys() & given.examples):
        row("Example", "Paper", "`paper.optimize`", "`find`")
        for number in numbers:
            located(number)
    if 4 in given.examples:
        with np.errstate(over="ignore", invalid="ignore"):
            example_4()
    if 5 in given.examples:
        row(
            "d", "Paper's gradient norm", "Ours", "Start", "Step (1)", "Step (2)", "Stages",
            "Accepted", "f", "`minimize`'s f", "f(θ₀)",
        )  # fmt: skip
        for d in given.dimensions:
            example_5(d)


if __name__ == "__main__":
    main()
