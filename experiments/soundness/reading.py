"""Hold the bounds of random programs to what JAX itself computes inside their boxes.

python -m experiments.soundness.reading --programs 20000

Each form is traced once, which takes a second or two, and tried with `--draws` sets of constants.
"""

import jax
import jax.numpy as jnp
import numpy as np

from experiments.measure import arguments, row
from experiments.soundness import kernel
from experiments.soundness.random_programs import SEAMS, SIMPLE, Form
from gdp_jax._src.model.problem import Problem
from gdp_jax._src.proof.tape.operations import PARTIAL, SMOOTH, VOID
from gdp_jax.intervals import NoRule

BOXES, POINTS = 48, 4


def random_boxes(random, d, dtype):
    """(boxes, 2, d): of every width, round ordinary numbers and landmarks, some with no width."""
    shape = (BOXES, d)
    centres = np.where(
        random.random(shape) < 0.4, random.choice(SIMPLE + SEAMS, shape), random.normal(0, 2, shape)
    )
    centres[: BOXES // 4] = random.choice(SIMPLE + SEAMS, (BOXES // 4, 1))
    sizes = 10 ** (0.7 - 8 * random.random((BOXES, 1, 1)) ** 2)
    reach = sizes * random.random((BOXES, 2, d)) * (random.random((BOXES, 2, d)) < 0.85)
    return (centres[:, None] + np.array([[-1], [1]]) * reach).astype(dtype)


def points_in(random, boxes):
    """(boxes, points, d): inside, on faces, and with coordinates at whole numbers where they can be."""
    low, high = boxes[:, :1], boxes[:, 1:]
    shares = random.uniform(-0.1, 1.1, (len(boxes), POINTS, boxes.shape[2]))
    points = low + shares * (high - low)
    points = np.where(random.random(points.shape) < 0.15, points.round(), points)
    return np.clip(points.astype(boxes.dtype), low, high)


def by_jax(form, order):
    """f and its derivatives by the free coordinates, in forward mode, with none of the library's code."""

    def whole(x, constants):
        return constants[0].simple.at[np.flatnonzero(form.is_free)].set(x)

    def f(x, constants):
        # XLA would write (eᵃ)⁰ as e⁰ᵃ, which is NaN if a is.
        return form(whole(x, constants), constants, jax.lax.optimization_barrier)

    def derivatives(x, constants):
        # At a pole f counts as undefined, whatever a later step makes of the infinity.
        tame = [c._replace(data=jnp.where(jnp.isinf(c.data), 1, c.data)) for c in constants]
        values = jnp.stack(form.values(whole(x, tame), tame)[:-1])
        # Nor is exact arithmetic followed once an exponential has underflowed.
        is_exponential = [False, False, *(words.startswith("exp") for *_, words in form.steps[:-1])]
        is_lost = (values == 0) & np.array(is_exponential)[:, None]
        parts = [
            g(x, constants) for g in [f, jax.jacfwd(f), jax.jacfwd(jax.jacfwd(f))][: order + 1]
        ]
        is_pole = jnp.isinf(values).any() | is_lost.any() & jnp.isnan(parts[0])
        return jnp.where(is_pole, jnp.inf, parts[0]), *parts[1:]

    return jax.jit(jax.vmap(jax.vmap(derivatives, (0, None)), (0, None)))


def faults(is_smooth, boxes, parts, ball, points, computed, rounding, shift):
    """For each claim that bounds make, the boxes and points at which JAX's numbers break it. JAX rounds x by adding a `shift` to it."""
    eps, is_finite = np.finfo(points.dtype).eps, np.isfinite(computed[0])
    value = jax.tree.map(lambda a: a[:, None], parts[0])
    yield "undefined", (value.state >= VOID) & is_finite
    yield (
        "defined",
        (value.state < PARTIAL) & np.isnan(computed[0]) & np.isfinite(value.high - value.low),
    )
    for order, (part, truth) in enumerate(zip(parts, computed, strict=True)):
        part, entries = (
            jax.tree.map(lambda a: a[:, None].astype(float), part),
            tuple(range(2, 2 + order)),
        )
        counts = np.isfinite(truth) & np.expand_dims(is_finite, entries)
        if order:
            # At a kink on a face, JAX's derivative is partly that of the side beyond it.
            is_inside = ((points > boxes[:, :1]) & (points < boxes[:, 1:])).all(axis=2)
            counts &= (part.state < VOID) & np.expand_dims(is_inside, entries)
        slack = eps**0.75 * (np.abs(truth) + bool(order)) + 8 * eps * shift
        yield (
            f"order {order}",
            (counts & ~((truth >= part.low - slack) & (truth <= part.high + slack))).any(entries),
        )
        if part.form:
            place = np.expand_dims(
                (points - ball[0][:, None].astype(float)) / ball[1][:, None], entries
            )
            plane = part.form.centre + (part.form.slopes * place).sum(axis=-1)
            # The plane is itself evaluated with rounding.
            terms = np.abs(part.form.centre) + np.abs(part.form.slopes).sum(axis=-1)
            slack = slack + 4 * np.finfo(float).eps * terms
            yield (
                f"plane {order}",
                (counts & (np.abs(truth - plane) > part.form.slack + slack)).any(entries),
            )
        if is_smooth:
            yield f"smooth {order}", (part.state > SMOOTH).any(entries) & is_finite
    if len(parts) > 1:
        # Where f is said to be continuous, its changes obey the mean value theorem.
        slope, steps = parts[1], (points - points[:, :1].astype(float))
        ends = np.stack([steps * end[:, None] for end in (slope.low, slope.high)])
        change = computed[0] - computed[0][:, :1]
        slack = (
            8 * eps * shift + rounding + rounding[:, :1] + eps**0.75 * np.abs(ends).sum(axis=(0, 3))
        )
        is_outside = (change < ends.min(0).sum(2) - slack) | (change > ends.max(0).sum(2) + slack)
        is_continuous = (value.state == SMOOTH) & (slope.state < PARTIAL).all(axis=1)[:, None]
        yield "continuous", is_outside & is_continuous & is_finite & is_finite[:, :1]


@np.errstate(all="ignore")
def trial(form, order, reference, random):
    """Bound a form with new constants. Returns the numbers that were checked, and the first failure."""
    constants = form.constants(random)
    corners = (np.where(form.is_free, end, constants[0].simple) for end in (0, 1))
    problem = Problem.create(form, *corners, args=(constants,))
    boxes = random_boxes(random, problem.dimension, problem.box.lower.dtype)
    points = points_in(random, boxes)
    # The bounds at the points themselves say how far rounding can move JAX's values.
    alone = np.repeat(points.reshape(-1, 1, problem.dimension), 2, axis=1)
    parts, ball = kernel.bounds(problem, boxes, order, order < 2)
    value = kernel.bounds(problem, alone, 0, False)[0][0]
    rounding = (value.high - value.low).reshape(points.shape[:2])
    computed = [np.asarray(part, float) for part in reference(points, constants)]
    checks = sum(int(np.isfinite(part).sum()) for part in computed)
    is_smooth = form.is_smooth and np.isfinite(constants[0].data).all()
    shift = form.adds_data * np.abs(np.nan_to_num(constants[0].data, posinf=0, neginf=0)).max()
    for claim, is_broken in faults(
        is_smooth, boxes, parts, ball, points, computed, rounding, shift
    ):
        for box, point in np.argwhere(is_broken):
            return checks, (
                f"breaks '{claim}' in {boxes[box].tolist()} at {points[box, point].tolist()}: JAX has "
                f"{[part[box, point].tolist() for part in computed]}, and the bounds are "
                f"{[[a[box].tolist() for a in part[:3]] for part in parts]}; {constants}"
            )
    if order == 2:
        return checks, None
    wanted, lost = kernel.narrowed(problem, boxes, points[:, 0], order)
    for box in np.flatnonzero(list(map(len, lost))):
        return (
            checks,
            f"loses {points[box, 0].tolist()} from {boxes[box].tolist()} in {lost[box]}; {constants}",
        )
    return checks + int(np.isfinite(wanted[:, 1]).sum()), None


def trials(number, draws, seed=0, first=None):
    """Try one form with several draws of its constants."""
    random = np.random.default_rng([seed, number])
    form, order = Form.random(random, first), int(random.choice(3, p=[0.4, 0.45, 0.15]))
    reference = by_jax(form, order)
    for _ in range(draws):
        try:
            checks, failure = trial(form, order, reference, random)
        except NoRule as error:
            checks, failure = 0, f"has no rule for {error}"
        yield checks, failure and f"Form {number} ({form}), to order {order}, {failure}"


def main():
    given = arguments(__doc__, programs=20_000, draws=20, start=0, seed=0)
    jax.config.update("jax_disable_most_optimizations", True)
    checks = failed = 0
    for number in range(given.start, given.start + given.programs // given.draws):
        counts, failures = zip(*trials(number, given.draws, given.seed), strict=True)
        failures = list(filter(None, failures))
        checks, failed = checks + sum(counts), failed + len(failures)
        if failures:
            print(" ".join(failures[0].split()), flush=True)
    row(f"{given.programs:,}", f"{checks:,}", failed)


if __name__ == "__main__":
    main()
