"""The time and the accuracy of `paper.optimize` beside another version's, which a folder holds.

python -m experiments.benchmarks.paper_speed FOLDER [--keys 5]
For a release: mkdir FOLDER && git archive COMMIT | tar -x -C FOLDER
"""

import json
import pathlib
import subprocess
import sys

import numpy as np

from experiments.measure import arguments, row, timed
from experiments.problems import scalar

ROOT = pathlib.Path(__file__).parents[2]
CASES = ["1 minimum", "2 maximum", "3 saddle", "4 maximum", "5 minimum"]


def one_version(folder, case, keys):
    """Print the seconds and the greatest gradient norm of each call."""
    sys.path.insert(0, folder)
    import gdp_jax as gdp

    (number, kind), given = case.split(), {}
    f, d = getattr(scalar, f"example_{number}"), {"1": 1, "2": 1, "5": 100}.get(number, 2)
    if number == "4":
        given["options"] = gdp.paper.Options(move="mixture", single_optimum=True)
    if number == "5":  # Step (1) alone, for 1,000 iterations of each chain.
        (x0, args), keys = scalar.example_5_data(d, 0), 2
        options = gdp.paper.Options(samples=800, burn_in=0, single_optimum=True)
        given = {"args": args, "x0": x0, "options": options}
    calls = [
        timed(gdp.paper.optimize, f, [-10] * d, [10] * d, kind, key=k, **given) for k in range(keys)
    ]
    print(json.dumps([[seconds, result.grad_norm.max()] for result, seconds in calls]))


def main():
    given = arguments(__doc__, folder=None, keys=5, case="")
    if given.case:
        return one_version(given.folder, given.case, given.keys)
    row("Example", "First call", "Theirs", "Warm", "Theirs", "Speed-up", "Gradient norm", "Theirs")
    for case in CASES:
        command = [sys.executable, "-m", __spec__.name, "--case", case, "--keys", str(given.keys)]
        both = [
            np.array(json.loads(subprocess.check_output([*command, at])))
            for at in (ROOT, given.folder)
        ]
        warm = [np.median(calls[1:, 0]) for calls in both]
        row(
            case,
            *(f"{seconds:.1f} s" for seconds in (both[0][0, 0], both[1][0, 0], *warm)),
            f"{warm[1] / warm[0]:.2f}",
            *(f"{np.median(calls[:, 1]):.2g}" for calls in both),
        )


if __name__ == "__main__":
    main()
