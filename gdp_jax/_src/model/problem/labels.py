"""Arrays from pandas and xarray carry labels, which pairing by position must not contradict."""

from collections.abc import Mapping

from gdp_jax._src.base.shapes import Numbers

_SHOWN = 4


def _labels(given: Numbers, axis: int) -> list | None:
    """The labels along an axis, if there are any."""
    if hasattr(given, "iloc"):
        return given.axes[axis].tolist()
    if getattr(given, "dims", None) and given.dims[axis] in getattr(given, "indexes", ()):
        return given.indexes[given.dims[axis]].tolist()
    return None


def check_paired(arguments: Mapping[str, Numbers], axis: int, what: str) -> None:
    """Refuse arguments that share labels along an axis, but not in the same places.

    If they have no label in common, as with columns u, v and du, dv, position is the only meaning.
    """
    labels = {name: _labels(given, axis) for name, given in arguments.items()}
    labelled = [(name, own) for name, own in labels.items() if own is not None]
    for number, (name, own) in enumerate(labelled):
        for other, its in labelled[:number]:
            # A missing label differs even from itself.
            pairs = [
                (a, b) for a, b in zip(its, own, strict=False) if a is not b and (a == a or b == b)
            ]
            clashes = [pair for pair in pairs if pair[0] != pair[1]]
            if clashes and not set(own).isdisjoint(its):
                first, second = (list(side) for side in zip(*clashes[:_SHOWN], strict=True))
                raise ValueError(
                    f"{other} and {name} label their {what} differently: where {other} has {first}, "
                    f"{name} has {second}. Either align them, as with one data frame or reindex, or "
                    "pass plain arrays to pair them by position."
                )
