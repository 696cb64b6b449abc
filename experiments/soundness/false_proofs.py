"""Try to catch a false bound or a false proof.

python -m experiments.soundness.false_proofs --expressions 150 --landscapes 1000

Bounds on every rule and on random compositions are held against Arb at points of their boxes, in both
precisions, and so is every contractor. Then `find` is tried on landscapes with planted points.
"""

import itertools

import jax
import numpy as np
from flint import arb

import gdp_jax as gdp
from experiments.measure import arguments, row
from experiments.problems.scalar import problem
from experiments.soundness import kernel, oracle
from gdp_jax._src.model.problem import Problem
from gdp_jax._src.proof.tape.operations import VOID

X, Y = ("x", 0), ("x", 1)
RULES = [(name, X) for name in oracle.UNARY] + [(name, X, Y) for name in oracle.BINARY]
LANDMARKS = [
    0,
    1,
    -1,
    2,
    0.25,
    -0.5,
    np.pi / 2,
    np.pi,
    1.4616321449683623,
    88.5,
    709.5,
    -87,
    -708,
    26.5,
    9,
]


def random_boxes(random, count, dtype):
    """Boxes of every width, at ordinary sizes, at landmarks, and near overflow and underflow."""
    info, shape = np.finfo(dtype), (count, 2)
    decades, sign = np.log10([info.tiny, info.max]), random.choice([-1, 1], shape)
    places = [
        random.normal(size=shape) * 10 ** random.uniform(-1, 1.5, shape),
        random.choice(LANDMARKS, shape)
        * (1 + random.normal(size=shape) * 10 ** random.uniform(-17, -1, shape)),
        sign * 10 ** random.uniform(decades[0] + 1, decades[1] - 2, shape),
        sign
        * 10
        ** (
            random.choice(decades, shape)
            / random.choice([1, 2, 3], shape)
            * random.uniform(0.9, 0.97, shape)
        ),
    ]
    centre = np.choose(random.choice(4, shape, p=[0.55, 0.2, 0.1, 0.15]), places)
    size = np.where(centre == 0, 1, np.abs(centre)) * 10 ** (
        1 + np.log10(info.eps / 100) * random.random(shape) ** 2
    )
    reach = size[:, None] * random.random((count, 2, 2)) * (random.random((count, 2, 2)) < 0.85)
    boxes = (centre[:, None] + np.array([[-1], [1]]) * reach).astype(dtype)
    return np.where(np.abs(boxes) < info.tiny, 0, boxes)


def _breaks(bounds, truth, place):
    """Whether an exact value lies outside one entry's bounds."""
    low, high, state, form = bounds
    if not truth.is_finite():
        return None
    if (
        state >= VOID
        or truth < arb(float(low))
        or truth > arb(float(high))
        or np.isnan(low + high * 0.0)
        and not np.isinf(high)
    ):
        return True
    if form is None or not np.isfinite([form.centre, form.slack, *form.slopes]).all():
        return False
    plane = arb(float(form.centre)) + sum(
        arb(float(s)) * e for s, e in zip(form.slopes, place, strict=True)
    )
    return bool(abs(truth - plane) > arb(float(form.slack)))


def _trial(expression, random, count):
    problem = Problem.create(lambda x: oracle.in_jax(expression, x), [0, 0], [1, 1])
    boxes = random_boxes(random, count, problem.box.lower.dtype).astype(float)
    shares = np.clip(random.uniform(-0.3, 1.3, (count, 2)), 0, 1)
    points = np.clip(boxes[:, 0] * (1 - shares) + boxes[:, 1] * shares, boxes[:, 0], boxes[:, 1])
    return problem, boxes, points, [oracle.exactly(expression, point) for point in points]


@np.errstate(all="ignore")
def check(expression, random, count):
    """The number of checks on `count` boxes, and those that failed: of intervals, and then of affine forms."""
    (problem, boxes, points, jets), checks, failures = _trial(expression, random, count), 0, []
    for is_linear in False, True:
        parts, ball = kernel.bounds(problem, boxes, 2, is_linear)
        for i in (i for i, jet in enumerate(jets) if jet.value.is_finite()):
            place = ball and [(arb(points[i, j]) - ball[0][i, j]) / ball[1][i, j] for j in (0, 1)]
            truths = jets[i].value, jets[i].gradient, jets[i].hessian
            for order, entry in ((n, e) for n in range(3) for e in np.ndindex((2,) * n)):
                own = jax.tree.map(lambda a, at=(i, *entry): a[at], parts[order])
                truth = arb(truths[order][entry] if order else truths[0])
                # Where a derivative is NaN, a proof concludes nothing.
                broken = None if order and own.state >= VOID else _breaks(own, truth, place)
                checks += broken is not None
                if broken:
                    failures.append(
                        (
                            expression,
                            entry,
                            boxes[i].tolist(),
                            points[i].tolist(),
                            truth.str(20),
                            own,
                        )
                    )
    return checks, failures


@np.errstate(all="ignore")
def check_narrowing(expression, random, count):
    """As `check`: a place must be left whenever Arb's value or gradient there is one that was asked for."""
    (problem, boxes, points, jets), checks, failures = _trial(expression, random, count), 0, []
    for order in 0, 1:
        wanted, lost = kernel.narrowed(problem, boxes, points, order)
        for i in np.flatnonzero(np.isfinite(wanted).all(axis=(1, 2))):
            truths = map(arb, jets[i].gradient if order else [jets[i].value])
            if all(arb(a) <= t <= arb(b) for a, b, t in zip(*wanted[i], truths, strict=True)):
                checks += 1
                failures += [
                    (expression, order, boxes[i].tolist(), points[i].tolist(), lost[i])
                ] * bool(lost[i])
    return checks, failures


def planted(x, roots, turn, gain):
    """A sum, over turned coordinates, of the quartics whose slopes have the given three roots."""
    u, (a, _, c) = turn @ x - roots[1], roots - roots[1]
    return gain @ (u**4 / 4 - (a + c) * u**3 / 3 + a * c * u**2 / 2)


def planted_problem(random, d):
    """Points at known places, in pairs as close as 1e-7, and some just inside or outside a face."""
    gaps = 10 ** np.where(
        random.random((2, d)) < 0.3, random.uniform(-7, -1, (2, d)), random.uniform(-1, 0, (2, d))
    )
    roots = random.uniform(-0.5, 0.5, d) + np.array([-gaps[0], 0 * gaps[0], gaps[1]])
    turn = np.linalg.qr(random.normal(size=(d, d)))[0]
    gain = random.choice([-1, 1], d) * 10 ** random.uniform(-1, 1, d) * 10 ** random.uniform(-9, 9)
    choices = np.array(list(np.ndindex((3,) * d)))
    points, indices = (
        roots[choices, np.arange(d)] @ turn,
        ((choices == 1) == (gain > 0)).sum(axis=1),
    )
    lower, upper = -np.ones(d), np.ones(d)
    edge = random.choice(points[:, 0]) + random.choice([-1, 1]) * 10 ** random.uniform(-8, -1)
    upper[0] = max(edge, -0.5) if random.random() < 0.5 else 1
    inside = ((points >= lower) & (points <= upper)).all(axis=1)
    return problem(planted, lower, upper, points[inside], indices[inside]), (roots, turn, gain)


def try_landscape(seed, d):
    """Whether the result is proved, and whether a proof or a certificate in it is false."""
    case, args = planted_problem(np.random.default_rng([d, seed]), d)
    options = gdp.Options(refinement=False, max_evaluations=300_000)
    result = gdp.find(planted, case.lower, case.upper, args=args, key=seed, options=options)
    # The truth is itself rounded, in turning it back.
    near = (np.abs(result.x[:, None] - case.points) <= result.error[:, None] + 1e-14).all(axis=2)
    right = (near.sum(axis=1) == 1) & (near @ case.indices == result.index)
    corners = result.unresolved[:, :, None] + np.array([-1e-14, 1e-14])[:, None, None]
    is_open = (
        ((case.points >= corners[:, 0]) & (case.points <= corners[:, 1])).all(axis=2).any(axis=0)
    )
    is_false = (result.unique & ~right).any() or (near.sum(axis=0) + is_open == 0).any()
    return result.proved, bool(is_false or result.proved and len(result) != len(case.points))


def main():
    given = arguments(
        __doc__, expressions=150, boxes=400, landscapes=1000, seed=0, rules=1, dimensions=[1, 2, 3]
    )
    random = np.random.default_rng(given.seed)
    row("Bounds on", "Precision", "Checks", "Failures")
    compositions = [oracle.random_expression(random, 3) for _ in range(given.expressions)]
    groups = ("Each rule", RULES * given.rules), ("Compositions", compositions)
    tests = ("", check), (", narrowed", check_narrowing)
    for (name, expressions), (label, test) in itertools.product(groups, tests):
        for precision in (64, 32)[: len(expressions)]:
            total, failed = 0, []
            with jax.enable_x64(precision == 64):
                for expression in expressions:
                    checks, failures = test(expression, random, given.boxes)
                    total, failed = total + checks, failed + failures
                    if failures:
                        print(len(failures), failures[0], flush=True)
            row(name + label, f"float{precision}", f"{total:,}", len(failed))
    row("Planted points, d", "Landscapes", "Proved", "False proofs or certificates")
    for d in given.dimensions[: given.landscapes]:
        seeds = range(d - 1, given.landscapes, 3)
        row(d, len(seeds), *np.sum([try_landscape(seed, d) for seed in seeds], axis=0))


if __name__ == "__main__":
    main()
