"""Dates and durations as x. Inside, they are days: for dates, since 1970 began in UTC."""

import datetime
import importlib
from typing import Any, NamedTuple

import numpy as np

from gdp_jax._src.base.shapes import Numbers

_MICROSECONDS_A_DAY = 86_400e6


class Calendar(NamedTuple):
    """What numbers of days stand for."""

    are_durations: bool
    zone: str
    """The dates' time zone, or nothing if they had none."""

    @classmethod
    def of(cls, given: Numbers) -> "Calendar | None":
        """The calendar of a column or of one entry. It is None for anything but dates and durations."""
        try:
            array = np.asarray(given)
        except ValueError:
            return None
        if array.dtype.kind in "mM":
            return cls(array.dtype.kind == "m", "")
        for item in array.flat if array.dtype == object else ():
            if isinstance(item, datetime.date | datetime.timedelta) and item == item:
                zone = getattr(item, "tzinfo", None)
                return cls(isinstance(item, datetime.timedelta), _name(zone, item) if zone else "")
        return None

    @property
    def _type(self) -> str:
        return "timedelta64[us]" if self.are_durations else "datetime64[us]"

    def to_days(self, name: str, given: Numbers) -> np.ndarray:
        """Numbers of days, with NaN for what is missing. Dates without a zone are taken to be in this one."""
        array = np.asarray(given)
        try:
            if self.zone:
                array = self._in_utc(array)
            if array.dtype == object:
                array = np.frompyfunc(_or_none, 1, 1)(array[None])[0, ...]
            if array.dtype.kind in "biuf":
                raise TypeError("it holds plain numbers")
            times = array.astype(self._type)
        except (TypeError, ValueError) as error:
            wanted = "durations" if self.are_durations else "dates"
            raise TypeError(f"{name} must hold {wanted} throughout, as x does ({error})") from error
        days = np.where(np.isnat(times), np.nan, times.astype(np.int64) / _MICROSECONDS_A_DAY)
        if array.dtype.kind in "mM" and len(np.unique(days)) < len(np.unique(array)):
            raise ValueError(
                f"{name} has times that are less than a microsecond apart: convert them to numbers "
                "first, as with (times - times.min()) / np.timedelta64(1, 'ns')"
            )
        return days

    def _in_utc(self, array: np.ndarray) -> np.ndarray:
        if array.dtype.kind in "biuf":
            return array
        pandas = importlib.import_module("pandas")
        stamps = (pandas.Timestamp(item) for item in array.ravel().tolist())
        zoned = [each if each.tzinfo else each.tz_localize(self.zone) for each in stamps]
        return pandas.to_datetime(zoned, utc=True).tz_localize(None).to_numpy().reshape(array.shape)

    def from_days(self, days: np.ndarray) -> Any:
        """NumPy's dates or durations; or, with a time zone, pandas's timestamps."""
        times = np.round(days * _MICROSECONDS_A_DAY).astype(np.int64).astype(self._type)
        if not self.zone:
            return times
        pandas = importlib.import_module("pandas")
        index = pandas.DatetimeIndex(times.ravel(), tz="UTC").tz_convert(self.zone)
        return index if times.ndim == 1 else index.to_numpy().reshape(times.shape)


def _or_none(item: object) -> object:
    """None for whatever stands for a missing date, as NumPy reads only that."""
    return None if type(item).__name__ in ("NAType", "NaTType") or item != item else item


def _name(zone: datetime.tzinfo, moment: Any) -> str:
    """A name that pandas reads: the zone's own, or else its offset at that moment."""
    own = getattr(zone, "key", None) or getattr(zone, "zone", None)
    return own or str(datetime.timezone(moment.utcoffset()))
