"""Check a symmetry on f: one that was declared, or one that the points suggest."""

import contextlib
import dataclasses
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence

import jax
import numpy as np

from gdp_jax._src.base.numerics import ROUNDINGS, take
from gdp_jax._src.base.shapes import Rows
from gdp_jax._src.model.geometry.declarations import Permutation, Rigid, Symmetry
from gdp_jax._src.model.geometry.group import Group
from gdp_jax._src.model.problem import Box, Problem
from gdp_jax._src.model.problem.box import Layout
from gdp_jax._src.model.problem.fields import Equations

_HINT_SAMPLES, _FEWEST_COMPARED = 6, 2
_ROTATIONS = Rigid(translations=False, reflections=False, scale=False)
_MOST_PERIODS_TRIED = 64
_USUAL_SIZE = 0.25
"""This quantile of f's size stands in where its terms cancel."""
_SHOWN = 64


@np.errstate(all="ignore")
def _faults(problem: Problem, x: np.ndarray, images: np.ndarray) -> tuple[np.ndarray, ...]:
    """For rows x (k, D) and their images (g, k, D): where f differs, where an image is off the
    constraint's surface, where both have a value to compare, and the values, those at x first."""
    box, places = problem.box, np.concatenate([x[None], images])[..., problem.box.free]
    derivatives = problem.derivatives(places.reshape(-1, box.dimension))
    values, moved = (
        derivatives.value.reshape(places.shape[:2]),
        derivatives.x.reshape(places.shape) - places,
    )
    swing = np.abs(derivatives.gradient.reshape(places.shape)) * (1 + np.abs(places) / box.width)
    sizes = np.nan_to_num(np.abs(values) + swing.sum(axis=2), posinf=0)
    allowed = problem.tolerances.converged * (
        sizes[0] + sizes[1:] + np.quantile(sizes, _USUAL_SIZE)
    )
    defined = np.isfinite(values)
    differs = (np.abs(values[1:] - values[0]) > allowed) | (defined[1:] != defined[0])
    # Beyond a wall f need not be defined, and a NumPy function is not asked.
    inside = ((places >= box.walls[0]) & (places <= box.walls[1])).all(axis=2)[1:]
    counts = inside | (defined[1:] & defined[0] & (problem.bridge is None))
    leaves = defined[0] & (np.abs(moved[1:] / box.width).max(axis=2) > problem.tolerances.distinct)
    return (
        differs & counts,
        leaves & inside,
        counts & defined[1:] & defined[0],
        problem.sign * values,
    )


def _moves_fixed(box: Box, x: np.ndarray, images: np.ndarray) -> np.ndarray:
    """Where the images of x differ from it in a coordinate that equal bounds fix."""
    return (box.full_lower == box.full_upper) & ~np.isclose(images, x)


_Moves = Callable[[np.ndarray], Iterable[tuple[str, np.ndarray]]]


@np.errstate(all="ignore")
def compare_systems(problem: Problem, x: Rows, moves: _Moves) -> tuple[str | None, bool]:
    """A sentence that shows a move which need not take roots to roots; and whether all moves keep their stability.

    A move that takes the flow dx/dt = F into itself does both. One that only exchanges equations or changes
    their signs does the first.
    """
    box, coarse = problem.box, problem.tolerances.coarse
    full, (field, jacobian) = box.embed(x).astype(float), problem.equations(x)
    time = problem.tolerances.difference_step / np.abs(field / box.width).max(axis=1, keepdims=True)
    ahead, behind = (
        moves(full + side * box.embed(np.nan_to_num(time * field), 0)) for side in (1, -1)
    )
    keeps_flow = True
    for (name, image), (_, after), (_, before) in zip(moves(full), ahead, behind, strict=True):
        if _moves_fixed(box, full, image).any():
            return f"{name}, moves a coordinate that equal bounds fix. Leave it free.", False
        y = image[:, box.free]
        there, slopes = problem.equations(y)
        blur = problem.tolerances.converged * (
            np.abs(slopes) @ box.width + np.abs(jacobian) @ box.width
        )
        carried = (after - before)[:, box.free] / (2 * time)
        lost = problem.eps * (np.abs(y) + box.width) / time
        is_other_flow = np.abs(there - carried) > coarse * np.abs(there) + blur + ROUNDINGS * lost
        own, its = (np.sort(np.abs(each), axis=1) for each in (field, there))
        is_other_size = np.abs(own - its) > coarse * its + np.take_along_axis(
            blur, np.argsort(np.abs(there), axis=1), 1
        )
        # A NumPy function is not asked beyond a wall.
        counts = (box.clip(y) == problem.real(y)).all(axis=1) | (problem.bridge is None)
        keeps_flow &= not is_other_flow[counts].any()
        for row in np.flatnonzero(counts & is_other_flow.any(axis=1) & is_other_size.any(axis=1)):
            here, moved = box.show(x[row], _SHOWN), box.show(y[row], _SHOWN)
            return f"under {name}, F is {field[row]} at {here} but {there[row]} at {moved}.", False
    return None, keeps_flow


def counterexample(problem: Problem, x: Rows, moves: _Moves) -> str | None:
    """A sentence that shows f or the constraint changing under one of the moves of x, if any does."""
    box = problem.box
    if not len(x) or not (named := list(moves(box.embed(x).astype(float)))):
        return None
    if isinstance(problem.field, Equations):
        return compare_systems(problem, x, moves)[0]
    images, full = np.array([image for _, image in named]), box.embed(x).astype(float)
    for move, _, coordinate in np.argwhere(_moves_fixed(box, full, images)):
        name = box.layout.names()[coordinate]
        return (
            f"{named[move][0]}, moves {name}, which equal bounds fix. Leave that coordinate free."
        )
    differs, leaves, _, values = _faults(problem, full, images)
    for move, row in np.argwhere(differs | leaves):
        here, there = box.show(x[row], _SHOWN), box.show(images[move, row, box.free], _SHOWN)
        if leaves[move, row]:
            return f"under {named[move][0]}, the constraint holds at {here} and not at {there}."
        return (
            f"under {named[move][0]}, f is {values[0, row]:.12g} at {here} but "
            f"{values[move + 1, row]:.12g} at {there}."
        )
    return None


def _holding(problem: Problem, x: Rows, tried: Sequence[tuple[Symmetry, Box]]) -> list[bool]:
    """Whether f has each symmetry, of x in that box's shape. All are tried in one visit to the device."""
    box, full, images, owners = problem.box, problem.box.embed(x).astype(float), [], []
    for number, (symmetry, shaped) in enumerate(tried):
        with contextlib.suppress(ValueError):  # It does not suit that shape.
            own = np.array([image for _, image in Group.of([symmetry], shaped).moves(full)])
            if len(own) and not _moves_fixed(box, full, own).any():
                images.append(own)
                owners += [number] * len(own)
    if not images:
        return [False] * len(tried)
    differs, leaves, compared, _ = _faults(problem, full, np.concatenate(images))
    # A move that takes x to where f is undefined shows nothing.
    is_unshown = (differs | leaves).any(axis=1) | (compared.sum(axis=1) < _FEWEST_COMPARED)
    broken = set(np.compress(is_unshown, owners))
    return [number in owners and number not in broken for number in range(len(tried))]


def _periods(problem: Problem, x: Rows, varies: np.ndarray) -> Iterator[str]:
    box, full = problem.box, problem.box.embed(x).astype(float)
    if box.dimension > _MOST_PERIODS_TRIED or box.has_core.any() or problem.constraint:
        return
    images = full + box.embed(np.diag(box.width), 0)[:, None]
    differs, leaves, _, values = _faults(problem, full, images)
    repeats = ~(differs | leaves).any(axis=1) & np.isfinite(values[1:]).all(axis=1) & varies
    if repeats.any():
        mask = jax.tree.map(np.ndarray.tolist, box.layout.unflatten(box.embed(repeats, False)))
        yield f"Periodic({'' if repeats.all() else f'where={mask}'})"


def _exchanges(box: Box) -> Iterator[Permutation]:
    """One for each length of a leading axis."""
    layout = box.layout
    for rows in sorted({shape[0] for shape in layout.shapes if shape}):
        chosen = [shape[:1] == (rows,) for shape in layout.shapes]
        yield Permutation(None if all(chosen) else jax.tree.unflatten(layout.structure, chosen))


def _shapes(box: Box) -> Iterator[Box]:
    """The box, and if x is a flat vector, the same as rows of particles."""
    yield box
    shapes, size = box.layout.shapes, len(box.full_lower)
    for k in (3, 2) if len(shapes) == 1 and len(shapes[0]) == 1 else ():
        if size % k == 0:
            yield dataclasses.replace(box, layout=Layout(box.layout.structure, ((size // k, k),)))


def _motions(problem: Problem, x: Rows, box: Box) -> str:
    """The declaration for an f that rotations do not change."""
    usual = dataclasses.asdict(Rigid())
    tried = [(dataclasses.replace(_ROTATIONS, **{name: True}), box) for name in usual]
    found = dict(zip(usual, _holding(problem, x, tried), strict=True))
    return f"Rigid({', '.join(f'{k}={v}' for k, v in found.items() if v != usual[k])})"


def hint(problem: Problem, points: Rows) -> str | None:
    """The line to add, if f has a symmetry at a few random places.

    Half of them lie among the `points`, as from far off the leading terms of f are all that shows.
    """
    box, advice = problem.box, ""
    x = box.from_unit(unit := np.random.default_rng(0).random((_HINT_SAMPLES, box.dimension)))
    if len(points) > 1:
        spans = np.ptp(points, axis=0)
        x[::2] = np.where(spans > 0, points.min(axis=0) + unit[::2] * spans, x[::2])
    derivatives = problem.derivatives(x)
    values = derivatives.value[np.isfinite(derivatives.value)]
    if not len(values) or np.ptp(values) <= problem.tolerances.coarse * np.abs(values).min():
        return None  # Every move would seem to keep such values, or those of a system, which are 0.
    x, slopes = take((derivatives.x, derivatives.gradient), np.isfinite(derivatives.value))
    varies = np.abs(slopes).max(axis=0, initial=0) > 0
    if len(x) < 2 or not varies.any():
        return None
    tried: list[tuple[Symmetry, Box]] = []
    for shaped in _shapes(box):
        tried += [(_ROTATIONS, shaped), *((each, shaped) for each in _exchanges(shaped))]
    held = list(itertools.compress(tried, _holding(problem, x, tried)))
    rigid = next((shaped for each, shaped in held if each is _ROTATIONS), None)
    parts = [] if rigid else list(_periods(problem, x, varies))
    for each, shaped in held:
        if isinstance(each, Permutation) and shaped is (rigid or box):
            parts.append(f"Permutation({'' if each.where is None else f'where={each.where}'})")
    parts += [_motions(problem, x, rigid)] if rigid else []
    if rigid and rigid is not box:
        advice = f"give x and its bounds the shape {rigid.layout.shapes[0]}, and "
    if not parts:
        return None
    line = ", ".join(f"gdp_jax.symmetry.{part}" for part in parts)
    line = line if len(parts) == 1 else f"[{line}]"
    return f"f seems to be symmetric. To list each point once, {advice}add symmetry={line}."
