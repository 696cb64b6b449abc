"""Check the search alone, with no proof, against the true points for many keys, beside the baseline.

python -m experiments.benchmarks.catalogues small --keys 20
"""

import numpy as np

import gdp_jax as gdp
from experiments.benchmarks.baseline import Multistart
from experiments.measure import arguments, row
from experiments.problems.scalar import HARD, SMALL


def main():
    given = arguments(__doc__, set=None, keys=20, only="")
    options = gdp.Options(proof=False)
    row("Problem", "Points", "Exact", "`complete`", "Wrongly", "Baseline's points")
    for name, make in {"small": SMALL, "hard": HARD}[given.set].items():
        if given.only not in name:
            continue
        case, results = make(), []
        for key in range(given.keys):
            result = gdp.find(case.f, case.lower, case.upper, key=key, options=options)
            results.append((not case.faults(result), result.complete))
            if case.faults(result):
                print(f"  key {key}: {case.faults(result)}")
        exact, complete = np.array(results).T
        theirs = case.found(Multistart(case.f, case.lower, case.upper)(1))
        counts = f"{exact.sum()}/{given.keys}", complete.sum(), (complete & ~exact).sum()
        row(name, f"{len(case.points):,}", *counts, f"{theirs:,}")


if __name__ == "__main__":
    main()
