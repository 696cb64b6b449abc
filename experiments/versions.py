"""This version's times beside another's, which is checked out in FOLDER. For one core, prefix `taskset -c 0`.

python -m experiments.versions warm FOLDER
python -m experiments.versions ode FOLDER
python -m experiments.versions regression FOLDER
python -m experiments.versions nist FOLDER --nist FOLDER_OF_NISTS_FILES

Each version has a process of its own. The two take turns, as the host's speed drifts.
"""

import contextlib
import importlib
import json
import pathlib
import re
import subprocess
import sys

import numpy as np

from experiments.measure import arguments, row, timed
from experiments.problems import HARD, LARGE, SMALL, example_5, example_5_data

ROOT = pathlib.Path(__file__).parents[1]


def find(gdp, name, key):
    case = (SMALL | HARD)[name]()
    options = gdp.Options(proof=False)
    result, seconds = timed(gdp.find, case.f, case.lower, case.upper, key=key, options=options)
    return seconds, not case.faults(result)


def fit_ode(gdp):
    """The first search of the notebook on Diffrax."""
    names, cells = {}, json.loads((ROOT / "notebooks" / "7-ode.ipynb").read_text())["cells"]
    for source in ("".join(cell["source"]) for cell in cells if cell["cell_type"] == "code"):
        seconds = timed(exec, source, names)[1]
        if "modes" in names:
            return seconds, bool(abs(names["modes"].x["frequency"][0] - 2.3) < 0.05)


def fit_example_5(gdp, seed):
    theta, args = example_5_data(100, seed)
    result, seconds = timed(gdp.minimize, example_5, [-10] * 100, [10] * 100, args=args, key=seed)
    return seconds, bool(result.fun[0] <= example_5(theta, *args))


def fit_nist(gdp, path):
    nist = importlib.import_module("experiments.nist")
    *call, certified = nist.read(pathlib.Path(path))
    best, seconds = timed(
        nist.lowest, "minimize", nist.sum_of_squares(pathlib.Path(path).stem), *call
    )
    return seconds, bool(nist.is_solved(best, certified))


def serve(given):
    """Do each job that comes on the input with the version in the folder."""
    sys.path.insert(0, given.folder)
    gdp = importlib.import_module("gdp_jax")
    del sys.path[0]  # The experiments are this version's.
    assert pathlib.Path(gdp.__file__).parents[1] == pathlib.Path(given.folder), gdp.__file__
    for line in sys.stdin:
        job, *rest = json.loads(line)
        print(json.dumps(globals()[job](gdp, *rest)), flush=True)


@contextlib.contextmanager
def in_turn(given):
    """A function that has both versions do a job, and gives their times and whether each was right."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "cwd": ROOT}
    command = [sys.executable, "-m", "experiments.versions", "serve"]

    def both(job, *rest):
        answers = []
        for server in ours, theirs:
            print(json.dumps([job.__name__, *rest]), file=server.stdin, flush=True)
            answers.append(json.loads(server.stdout.readline()))
        return np.transpose(answers)

    with (
        subprocess.Popen([*command, ROOT], **pipes) as ours,
        subprocess.Popen([*command, pathlib.Path(given.folder).resolve()], **pipes) as theirs,
    ):
        yield both


def report(name, runs, summary=np.median):
    seconds, are_right = np.swapaxes(runs, 0, 1)
    (ours, theirs), right = summary(seconds, axis=0), are_right.sum(axis=0)
    counts = f"{right[0]:.0f} and {right[1]:.0f} of {len(runs)}"
    row(name, counts, f"{ours:.2f} s", f"{theirs:.2f} s", f"{ours / theirs:.2f}×")


def warm(given):
    with in_turn(given) as both:
        for name in (name for name in (*SMALL, *LARGE) if re.search(given.only, name)):
            report(name, [both(find, name, key) for key in range(4 if name in LARGE else 12)][1:])


def ode(given):
    runs = []
    for _ in range(given.repeats):
        with in_turn(given) as both:
            runs.append(both(fit_ode))
    report("The Diffrax notebook", runs)


def regression(given):
    with in_turn(given) as both:
        report("Example 5, d = 100", [both(fit_example_5, s) for s in range(given.repeats)], np.sum)


def nist(given):
    paths = sorted(pathlib.Path(given.nist).resolve().glob("*.dat"))
    with in_turn(given) as both:
        report(
            "NIST", [both(fit_nist, str(p)) for p in paths if re.search(given.only, p.stem)], np.sum
        )


def main():
    given = arguments(__doc__, table=None, folder=None, only="", nist="", repeats=3)
    if given.table != "serve":
        row("Problem", "Right", "This version", "The other", "Ratio")
    {table.__name__: table for table in (warm, ode, regression, nist, serve)}[given.table](given)


if __name__ == "__main__":
    main()
