"""`minimize` on the paper's Example 5, with several data sets at each dimension.

python -m experiments.benchmarks.regression --sets 5

NumPy checks the gradient's norm and the Hessian's least eigenvalue at the best point.
"""

import resource

import numpy as np

import gdp_jax as gdp
from experiments.measure import arguments, row, timed
from experiments.problems.scalar import example_5, example_5_data


def derivatives(theta, z, y):
    decay = np.exp(-z * theta**2)
    residuals = y - decay.sum(axis=1) - z @ theta[::-1]
    slopes, bends = z[:, ::-1] - 2 * z * theta * decay, (4 * (z * theta) ** 2 - 2 * z) * decay
    return -2 * residuals @ slopes, 2 * (slopes.T @ slopes - np.diag(residuals @ bends))


def main():
    given = arguments(__doc__, sets=5, dimensions=[2, 5, 10, 50, 100])
    row(
        "d",
        "Largest gradient norm",
        "Positive definite",
        "f ≤ f(θ₀)",
        "f / f(θ₀)",
        "Median time",
        "Peak memory",
    )
    for d in given.dimensions:
        runs = []
        for seed in range(given.sets):
            theta, args = example_5_data(d, seed)
            result, seconds = timed(
                gdp.minimize, example_5, [-10] * d, [10] * d, args=args, key=seed
            )
            gradient, hessian = derivatives(result.x[0], *args)
            ratio = result.fun[0] / example_5(theta, *args)
            runs.append((np.linalg.norm(gradient), np.linalg.eigvalsh(hessian)[0], ratio, seconds))
        norms, least, ratios, seconds = np.array(runs).T
        row(
            d,
            f"{norms.max():.0e}",
            *(f"{good.sum()}/{given.sets}" for good in (least > 0, ratios <= 1)),
            f"{ratios.min():.2f} to {ratios.max():.2f}",
            f"{np.median(seconds):.0f} s",
            f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f} GB",
        )


if __name__ == "__main__":
    main()
