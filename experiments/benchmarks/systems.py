"""Roots of published systems, and bifurcation diagrams.

python -m experiments.benchmarks.systems suite --keys 10       # counts and proofs, beside vmapped Newton
python -m experiments.benchmarks.systems ibex --python PATH    # times beside IBEX; that Python must have codac==1.5.7
python -m experiments.benchmarks.systems diagrams              # published folds, Hopf points and crossings
python -m experiments.benchmarks.systems isolas --families 100
python -m experiments.benchmarks.systems arm                   # or: switch
"""

import json
import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import gdp_jax as gdp
from experiments.measure import arguments, row, timed
from experiments.problems import families, networks
from experiments.problems.equations import CASES

STARTS, STEPS = 4096, 100


def in_jax(case):
    return lambda x: jnp.stack(case.equations(list(x), jnp))


def newton_count(case):
    """The distinct roots that Newton's method reaches from Sobol starts, clipped to the box."""
    f, lower, upper = in_jax(case), np.array(case.lower), np.array(case.upper)

    def step(x):
        return jnp.linalg.solve(jax.jacfwd(f)(x), f(x))

    def run(x):
        x = jax.lax.fori_loop(0, STEPS, lambda _, x: jnp.clip(x - step(x), lower, upper), x)
        return x, abs(step(x)).max()

    starts = stats.qmc.scale(stats.qmc.Sobol(len(lower), seed=0).random(STARTS), lower, upper)
    x, last = map(np.asarray, jax.jit(jax.vmap(run))(starts))
    found = []
    for end in x[last < 1e-10]:
        found += [end] * all(np.abs(end - other).max() > 1e-6 for other in found)
    return len(found)


def suite(given):
    row(
        "System",
        "d",
        "Roots",
        "Keys exact",
        "Proved",
        "Wrongly `complete`",
        "Boxes",
        "First call",
        "Warm",
        "Newton finds",
    )
    for name, case in ((n, c) for n, c in CASES.items() if re.search(given.only, n)):
        f = in_jax(case)
        runs = [timed(gdp.roots, f, case.lower, case.upper, key=key) for key in range(given.keys)]
        results, times = zip(*runs, strict=True)
        is_exact = [len(each) == case.count for each in results]
        wrong = sum(each.complete and not ok for each, ok in zip(results, is_exact, strict=True))
        boxes = re.search(r"bounds on ([\d,]+) box", results[0].message)
        counts = (
            sum(is_exact),
            sum(each.proved for each in results),
            wrong,
            boxes[1] if boxes else "",
        )
        seconds = f"{times[0]:.1f} s", f"{np.median(times[1:]):.2f} s"
        row(name, len(case.lower), case.count, *counts, *seconds, newton_count(case))


def ibex(given):
    row("System", "gdp_jax, warm", "IBEX loop", "Its boxes", "Ratio")
    ratios = []
    for name, case in CASES.items():
        command = [given.python, "-m", "experiments.benchmarks.ibex", name, str(given.seconds)]
        count, boxes, its = json.loads(
            subprocess.run(command, capture_output=True, check=True).stdout
        )
        if count is None:
            row(name, "", f"open after {given.seconds} s", f"{boxes:,}", "")
            continue
        f = in_jax(case)
        result, own = [timed(gdp.roots, f, case.lower, case.upper, key=key) for key in (0, 1)][1]
        assert count == case.count == len(result)
        ratios += [own / its] * result.proved
        row(name, f"{own:.2f} s", f"{its:.3f} s", f"{boxes:,}", f"{own / its:.2g}×")
    row("Geometric mean", "", "", "", f"{stats.gmean(ratios):.2g}×")


def diagrams(_):
    row(
        "Model",
        "Branches",
        "Folds",
        "Hopf points",
        "Crossings",
        "Largest error",
        "Result",
        "First call",
    )
    for name, known in families.KNOWN.items():
        diagram, seconds = timed(gdp.branches, *known[:4])
        found = [each.parameter for each in (diagram.folds, diagram.hopfs, diagram.crossings)]
        error = np.abs(np.concatenate(found) - np.concatenate(known[5:])).max()
        values = [", ".join(f"{value:.7f}" for value in each) for each in found]
        verdict = "proved" if diagram.proved else "complete" if diagram.complete else "not complete"
        row(name, len(diagram.curves), *values, f"{error:.0e}", verdict, f"{seconds:.0f} s")


def isola_trial(seed):
    """Whether the isola and the main branch were found, whether the diagram is complete, and whether it is proved."""
    d, args = families.isola_data(seed)
    diagram = gdp.branches(families.with_isola, -np.ones(d), np.ones(d), (-1, 1), args, key=seed)
    centre, (_, tall, skew) = args[:2]
    reach = tall / np.sqrt(1 - skew**2 / 4)
    loops = [each for each in diagram.curves if (each.vectors[0] == each.vectors[-1]).all()]
    is_found = len(loops) == 1 and np.allclose(
        [loops[0].parameter.min(), loops[0].parameter.max()],
        centre[1] + np.array([-reach, reach]),
        0,
        1e-8,
    )
    return is_found and len(diagram.curves) == 2, diagram.complete, diagram.proved


def isolas(given):
    trials, times = zip(*(timed(isola_trial, seed) for seed in range(given.families)), strict=True)
    found, complete, proved = np.transpose(trials)
    row("Families", "Both branches found", "`complete`", "Wrongly", "Proved", "Median time")
    row(
        len(found),
        found.sum(),
        complete.sum(),
        (complete & ~found).sum(),
        proved.sum(),
        f"{np.median(times):.1f} s",
    )
    print(
        "Missed:",
        *np.flatnonzero(~found),
        "Not complete:",
        *np.flatnonzero(~complete),
        file=sys.stderr,
    )


def arm(given):
    found = []
    for seed in range(given.poses):
        target = networks.tool(np.random.default_rng(seed).uniform(-np.pi, np.pi, 6), np)
        result, seconds = timed(gdp.roots, networks.miss, [-np.pi] * 6, [np.pi] * 6, args=(target,))
        truth = networks.postures(target)
        gaps = np.abs(result.x[:, None] - truth).max(axis=2).min(axis=0, initial=np.inf)
        found.append([len(result) == len(truth) and gaps.max() < 1e-8, result.proved, seconds])
    row("Poses", "All postures", "Proved", "First call", "Median", "Longest of the rest")
    exact, proved, times = np.transpose(found)
    row(
        given.poses,
        int(exact.sum()),
        int(proved.sum()),
        *(f"{t:.1f} s" for t in (times[0], np.median(times), times[1:].max())),
    )


def switch(_):
    call = networks.switch, *networks.SWITCH_BOX
    result, seconds = timed(gdp.roots, *call, args=(55.0,), constraint=networks.switch_totals)
    row("Equilibria", result.index, f"proved: {result.proved}", f"{seconds:.1f} s")
    diagram, seconds = timed(gdp.branches, *call, (30, 99), constraint=networks.switch_totals)
    totals = np.array(
        [networks.switch_curve(ratio)[0] for ratio in np.geomspace(1e-2, 1e3, 20_001)]
    )
    turns = totals[1:-1][np.diff(np.sign(np.diff(totals))) != 0]
    row(
        "Folds",
        diagram.folds.parameter,
        f"by a scan: {np.sort(turns)}",
        str(diagram).splitlines()[0],
        f"{seconds:.1f} s",
    )


def main():
    given = arguments(
        __doc__,
        table=None,
        only="",
        keys=10,
        python=sys.executable,
        seconds=20,
        families=100,
        poses=20,
    )
    {table.__name__: table for table in (suite, ibex, diagrams, isolas, arm, switch)}[given.table](
        given
    )


if __name__ == "__main__":
    main()
