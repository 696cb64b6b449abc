"""The user's columns of data, checked, with their names and without their missing rows."""

import collections
from typing import NamedTuple

import numpy as np

from gdp_jax._src.base.shapes import Numbers
from gdp_jax._src.model.problem.labels import check_paired
from gdp_jax._src.search.results.dates import Calendar

MOST_DIMENSIONS = 10
_DATES = (
    "{name} holds dates or durations, which only a single column of x may. Convert them to numbers "
    "first, as with (dates - dates.min()) / np.timedelta64(1, 'D') for days."
)


class Table(NamedTuple):
    """Rows in a fixed order, whatever order they came in."""

    x: np.ndarray
    y: np.ndarray
    noise: np.ndarray | None
    gradients: np.ndarray | None
    places: np.ndarray
    """Each row's number in the user's data."""
    are_counts: bool = False


def _numbers(name: str, given: Numbers) -> np.ndarray:
    """An array of floats, with NaN for whatever stands for a missing value."""
    if hasattr(given, "columns"):
        for repeated, times in collections.Counter(list(given.columns)).most_common(1):
            if times > 1:
                raise ValueError(f"{name} has duplicate columns named {repeated!r}: rename them")
        return np.column_stack([_numbers(f"{name}[{c!r}]", given[c]) for c in given.columns])
    if hasattr(given, "isna") and getattr(given.dtype, "kind", "O") in "biuf":
        return given.to_numpy(float, na_value=np.nan)
    try:
        array = np.asarray(given)
    except ValueError as error:
        raise ValueError(f"{name} is ragged: {error}") from error
    if Calendar.of(array):
        raise TypeError(_DATES.format(name=name))
    if array.dtype == object:
        gaps = [item is None or type(item).__name__ == "NAType" for item in array.flat]
        array = np.where(np.reshape(gaps, array.shape), np.nan, array)
    try:
        if array.dtype.kind not in "biufO":
            raise TypeError(f"its type is {array.dtype}")
        return np.where(
            np.ma.getmask(given) if np.ma.isMA(given) else False, np.nan, array.astype(float)
        )
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must hold real numbers ({error})") from error


def names_of(given: Numbers) -> tuple[str, ...] | None:
    """The names of pandas columns, if they have any."""
    names = list(given.columns) if hasattr(given, "columns") else [getattr(given, "name", None)]
    return None if None in names else tuple(map(str, names))


def _noise(given: Numbers, rows: int) -> np.ndarray | None:
    if isinstance(given, str) and given != "counts":
        raise ValueError(f"noise must be numbers, None or 'counts', not {given!r}")
    if given is None or given is True or isinstance(given, str):
        return None
    noise = _numbers("noise", given)
    if noise.shape not in ((), (rows,)):
        raise ValueError(f"noise must be one deviation or {rows}, not of shape {noise.shape}")
    if (noise < 0).any() or np.isinf(noise).any() or np.isnan(noise).all():
        raise ValueError(
            "noise must hold finite deviations that are not negative, or be None to learn it"
        )
    return np.broadcast_to(noise, rows)


def calendar_of(x: Numbers) -> Calendar | None:
    """What x stands for, if it is one column of dates or durations."""
    calendar = Calendar.of(x)
    return calendar if calendar and np.shape(x)[1:] in ((), (1,)) else None


def _check_counts(table: Table) -> None:
    if table.gradients is not None:
        raise ValueError("noise='counts' cannot be used with gradients")
    for row in np.flatnonzero((table.y < 0) | (table.y != table.y.round()))[:1]:
        raise ValueError(
            f"noise='counts' needs whole numbers that are not negative, and row {table.places[row]} "
            f"of y is {table.y[row]:g}. Give the raw counts, or each row's standard deviation as noise."
        )


def read(
    x: Numbers,
    y: Numbers,
    noise: Numbers | None,
    gradients: Numbers | None,
    calendar: Calendar | None = None,
) -> tuple[Table, tuple[int, ...], int]:
    """The usable rows, the shape of one x, and the number of rows left out."""
    inputs = calendar.to_days("x", x) if calendar else _numbers("x", x)
    values = _numbers("y", y)
    values = values[:, 0] if values.ndim == 2 and values.shape[1] == 1 else values
    if inputs.ndim not in (1, 2) or values.ndim != 1:
        raise ValueError(
            f"x must be (n,) or (n, d) and y (n,), not {inputs.shape} and {values.shape}"
        )
    if len(inputs) != len(values):
        raise ValueError(
            f"x and y differ in length: x has {len(inputs)} rows, and y has {len(values)}"
        )
    check_paired({"x": x, "y": y, "noise": noise, "gradients": gradients}, 0, "rows")
    shape, d = inputs.shape[1:], int(np.prod(inputs.shape[1:]))
    if not 1 <= d <= MOST_DIMENSIONS:
        raise ValueError(f"x has {d} columns, and infer takes 1 to {MOST_DIMENSIONS}")
    inputs, slopes = inputs.reshape(-1, d), None
    if gradients is not None:
        slopes = _numbers("gradients", gradients)
        if slopes.shape not in (inputs.shape, (len(inputs), *shape)):
            raise ValueError(f"gradients must have the shape of x, not {slopes.shape}")
        slopes = slopes.reshape(-1, d)
    deviations = _noise(noise, len(values))
    is_whole = np.isfinite(inputs).all(axis=1) & np.isfinite(values)
    is_whole &= True if deviations is None else np.isfinite(deviations)
    rows = np.flatnonzero(is_whole)
    rows = rows[np.lexsort((values[rows], *inputs[rows].T[::-1]))]
    # Rows at one x are then shuffled, always in the same way, so that neighbours' errors are independent.
    rows = rows[np.lexsort((np.random.default_rng(0).random(len(rows)), *inputs[rows].T[::-1]))]
    noises, slopes = (None if column is None else column[rows] for column in (deviations, slopes))
    table = Table(inputs[rows], values[rows], noises, slopes, rows, isinstance(noise, str))
    if table.are_counts:
        _check_counts(table)
    _check_enough(table, len(values))
    return table, shape, len(values) - len(rows)


def _check_enough(table: Table, given: int) -> None:
    """A turn needs a curvature in each coordinate, and the noise needs a few rows besides."""
    d, places = table.x.shape[1], len(np.unique(table.x, axis=0))
    if len(table.y) < 2 * d + 4 or places < 2 * d + 1:
        raise ValueError(
            f"too few rows: {len(table.y)} of {given} are usable, at {places} different x; infer "
            f"needs at least {2 * d + 4}, at {2 * d + 1} different x"
        )
    for column in np.flatnonzero(np.ptp(table.x, axis=0) == 0):
        raise ValueError(
            f"column {column} of x is constant, so the data say nothing of a slope in it"
        )
    if np.ptp(table.y) <= 4 * np.finfo(float).eps * np.abs(table.y).max():
        raise ValueError(
            f"y is constant, at {table.y[0]:g}: a flat function has no isolated points"
        )
