"""Check the search alone, with no proof, against the true points for many keys, and time it beside the baseline.

python -m experiments.catalogues small --keys 20
"""

import jax
import numpy as np

import gdp_jax as gdp
from experiments.baseline import Multistart
from experiments.measure import arguments, timed
from experiments.problems import HARD, SMALL


def main():
    given = arguments(__doc__, set=None, keys=20, only="")
    options = gdp.Options(proof=False)
    print(f"On {jax.devices()}. Ratios are gdp_jax over the baseline with 65,536 starts.")
    print(
        "| Problem | Points | Exact | `complete` | Wrongly | First call | Warm | Baseline's points |"
    )
    for name, make in {"small": SMALL, "hard": HARD}[given.set].items():
        if given.only not in name:
            continue
        case, results, seconds = make(), [], []
        jax.clear_caches()
        baseline = Multistart(case.f, case.lower, case.upper)
        (_, its_first), (its_points, its_warm) = (timed(baseline, seed) for seed in (0, 1))
        for key in range(given.keys):
            result, took = timed(gdp.find, case.f, case.lower, case.upper, key=key, options=options)
            results.append((not case.faults(result), result.complete))
            seconds.append(took)
            if case.faults(result):
                print(f"  key {key}: {case.faults(result)}")
        exact, complete = np.array(results).T
        warm = np.median(seconds[1:] or np.nan)
        print(
            f"| {name} | {len(case.points):,} | {exact.sum()}/{given.keys} | {complete.sum()} | {(complete & ~exact).sum()} "
            f"| {seconds[0]:.1f} s, {seconds[0] / its_first:.1f}× | {warm:.2f} s, {warm / its_warm:.2f}× | {case.found(its_points):,} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
