"""The kernel's bounds and contractors on any function, for `reading` and `false_proofs`."""

from typing import NamedTuple

import numpy as np

from gdp_jax._src.proof.kernel.records import CLEARED
from gdp_jax._src.proof.prover import boxes
from gdp_jax._src.proof.prover.statement import on, statement_of
from gdp_jax._src.proof.tape.operations import PARTIAL

CONTRACTORS = (
    "propagate",
    "propagate shave",
    "affine newton",
    "propagate shave affine newton programs",
)


class Form(NamedTuple):
    centre: np.ndarray
    slopes: np.ndarray
    slack: np.ndarray


class Part(NamedTuple):
    """Bounds on f, its gradient or its Hessian, in each box."""

    low: np.ndarray
    high: np.ndarray
    state: np.ndarray
    form: Form | None


def bounds(problem, corners, order, is_linear):
    """A part for each order. With forms, also the centre and the radius of each box, to which they refer."""
    statement, d = statement_of(problem), problem.dimension
    tape = statement.derivatives(order)
    found, forms = statement.bounds(tape, corners, is_linear), []
    nodes = np.append(tape.flat.outputs, tape.flat.constants + np.arange(d))
    for box in corners if is_linear else ():
        statement.bounds(tape, box[None], True)
        with statement.machine(on(tape, "intervals affine")).borrowed() as (_, work):
            forms.append((work.centre[nodes], work.gradient[nodes, :d], work.slack[nodes]))
    forms, parts = [np.array(each) for each in zip(*forms, strict=True)], []
    for n, own in enumerate(np.split(np.arange(len(nodes) - d), [1, 1 + d][:order])):
        own = own.reshape((d,) * n)
        form = Form(*(each[:, own] for each in forms)) if forms else None
        parts.append(Part(found.low[:, own], found.high[:, own], found.state[:, own], form))
    return parts, forms and (forms[0][:, -d:], forms[1][:, -d:].sum(axis=2))


def narrowed(problem, corners, places, order):
    """Ask each list of contractors where in a box f, or its gradient, is what it is at a place. That place must be left.

    Returns the ends of what was asked, and for each box the lists that lose the place or put their floor above f there.
    """
    statement = statement_of(problem)
    tape = statement.first if order else statement.values
    there, lost = statement.bounds(tape, np.stack([places, places], axis=1)), [[] for _ in places]
    binds = (
        (there.state < PARTIAL)
        & (there.state[:, :1] < PARTIAL)
        & np.isfinite(there.high - there.low)
    )
    wanted = np.where(binds[:, None], there.ends, np.nan)
    if order:
        wanted[binds[:, 0], 0, 0] = -np.inf
    for names in CONTRACTORS:
        machine = statement.machine(on(tape, f"intervals {names}"))
        for i in np.flatnonzero(binds.any(axis=1)):
            with machine.borrowed() as (_, work):
                work.wanted[:] = wanted[i].T.ravel()
            settings = boxes.scaling(problem.box) | {
                "walls": corners[i],
                "is_optimum": order,
                "finest": 0 * places[i],
            }
            left = machine.enclose(corners[i, None], **settings)
            is_kept = (
                boxes.within(np.stack([places[i]] * 2), left.corners[0])
                and left.floor[0] <= there.high[i, 0]
            )
            lost[i] += [names] * bool(left.verdict[0] == CLEARED or not is_kept)
    return wanted[..., order:], lost
