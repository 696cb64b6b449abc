"""Peak ratios of `maximize` on the smooth CEC 2013 niching problems (Li, Engelbrecht and Epitropakis).

python -m experiments.benchmarks.cec

The peak ratio is the share of the global maxima found to within 1e-5 in value. Within the
competition's budget, each evaluation is charged 1 + d + d(d + 1)/2 values.
"""

import jax.numpy as jnp
import numpy as np

import gdp_jax as gdp
from experiments.measure import arguments, row
from experiments.problems.scalar import camel, himmelblau, vincent


def uneven(x):
    envelope = jnp.exp(-2 * np.log(2) * ((x[0] - 0.08) / 0.854) ** 2)
    return envelope * jnp.sin(5 * np.pi * (x[0] ** 0.75 - 0.05)) ** 6


def shubert(x):
    j = np.arange(1.0, 6)
    return -jnp.prod(jnp.cos((j + 1) * x[:, None] + j) @ j)


def grid(x):
    return -(20 + 9 * jnp.cos(6 * np.pi * x[0]) + 9 * jnp.cos(8 * np.pi * x[1]))


# f, the box, the number of global maxima, their value, and the budget.
PROBLEMS = {
    2: (lambda x: jnp.sin(5 * np.pi * x[0]) ** 6, [0], [1], 5, 1, 50_000),
    3: (uneven, [0], [1], 1, 1, 50_000),
    4: (lambda x: 200 - himmelblau(x), [-6] * 2, [6] * 2, 4, 200, 50_000),
    5: (lambda x: -camel(x), [-1.9, -1.1], [1.9, 1.1], 2, 1.031628453, 50_000),
    6: (shubert, [-10] * 2, [10] * 2, 18, 186.7309088, 200_000),
    7: (lambda x: -vincent(x) / 2, [0.25] * 2, [10] * 2, 36, 1, 200_000),
    8: (shubert, [-10] * 3, [10] * 3, 81, 2709.0935056, 400_000),
    9: (lambda x: -vincent(x) / 3, [0.25] * 3, [10] * 3, 216, 1, 400_000),
    10: (grid, [0] * 2, [1] * 2, 12, -2, 200_000),
}


def main():
    given = arguments(__doc__, keys=3, only=list(PROBLEMS))
    row("Problem", "Peak ratio", "Evaluations", "Within the budget")
    for number in given.only:
        f, lower, upper, peaks, best, budget = PROBLEMS[number]
        charge, runs = (len(lower) + 1) * (len(lower) + 2) // 2, []
        for limit in (None, budget // charge):
            options = gdp.Options(max_evaluations=limit, proof=False)
            runs.append(
                [gdp.maximize(f, lower, upper, key=k, options=options) for k in range(given.keys)]
            )
        free, held = (np.mean([(r.fun > best - 1e-5).sum() for r in rs]) / peaks for rs in runs)
        row(
            number, f"{free:.3f}", f"{np.median([r.n_values for r in runs[0]]):,.0f}", f"{held:.3f}"
        )


if __name__ == "__main__":
    main()
