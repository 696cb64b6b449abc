"""How often `complete` and `proved` are right, on sums of cosines and on hidden wells.

python -m experiments.soundness.honesty --family wells --functions 100 --dimensions 2 3 4 6

For the cosines, the truth is every point that the baseline or `find` reaches and that NumPy confirms.
For the wells it is what MINPACK reaches from their centres. `--proof 0` tries the search alone.
"""

import numpy as np
from scipy import spatial

import gdp_jax as gdp
from experiments.benchmarks.baseline import Multistart
from experiments.measure import arguments, row, timed
from experiments.problems import scalar


def main():
    given = arguments(__doc__, family="cosines", functions=25, dimensions=[1, 2, 3, 4], proof=1)
    f, data = (getattr(scalar, given.family + end) for end in ("", "_data"))
    options = gdp.Options(proof=None if given.proof else False)
    row(
        "d",
        "Median points",
        "Found all",
        "Proved",
        "`complete`",
        "`complete` wrongly",
        "Median time",
    )
    for d in given.dimensions:
        box, runs = (-np.ones(d), np.ones(d)), []
        baseline = Multistart(f, *box)
        for key in range(given.functions):
            args = data(d, key)
            result, seconds = timed(gdp.find, f, *box, args=args, key=key, options=options)
            assert not spatial.KDTree(result.x).query_pairs(1e-7)
            if given.family == "wells":
                truth = scalar.planted_points(*args)
            else:
                heights, waves, phases = args
                assert np.abs(np.sin(result.x @ waves.T + phases) * heights @ waves).max() < 1e-9
                truth = baseline(key, args, 32_768)
            whole = (spatial.KDTree(result.x).query(truth)[0] < 1e-6).all()
            assert whole or not result.proved, f"a false proof, at d = {d} and key {key}"
            flags = whole, result.proved, result.complete, result.complete > whole
            runs.append((len(result), seconds, *flags))
        sizes, times, *tallies = np.array(runs).T
        whole, *others = np.sum(tallies, axis=1).astype(int)
        row(d, int(np.median(sizes)), f"{whole}/{len(runs)}", *others, f"{np.median(times):.1f} s")


if __name__ == "__main__":
    main()
