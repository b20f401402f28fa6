"""Time zones, which are stored by name ("Europe/Paris") or as an offset ("+01:00")."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from fairminmax._support.arrays import Floats
from fairminmax.groups.spellings import distinct, value_text

Moments = NDArray[np.datetime64]
_OFFSET = re.compile(r":\d\d(?:\.\d+)? ?(?:[ap]m)? ?(?:z|utc|([+-])(\d\d):?(\d\d))$", re.IGNORECASE)


def offsets_in(texts: Sequence[str]) -> Floats:
    """The seconds by which each time says that it is ahead of UTC; NaN if it does not say.

    >>> offsets_in(["2024-01-31 09:00-08:00", "2024-01-31T09:00:00Z", "2024-01-31"]).tolist()
    [-28800.0, 0.0, nan]
    """

    def seconds(text: str) -> float:
        if not (found := _OFFSET.search(text)):
            return np.nan
        return int(f"{found[1]}60") * (60 * int(found[2]) + int(found[3])) if found[1] else 0

    return np.array([seconds(text) for text in texts], dtype=float)


def usual_offset(offsets: Floats) -> str:
    """The commonest of the offsets as a zone; "" if there is none."""
    counts = Counter(offsets[~np.isnan(offsets)].tolist())
    if not counts:
        return ""
    minutes = int(max(sorted(counts), key=counts.__getitem__)) // 60
    hours = f"{'-' if minutes < 0 else '+'}{abs(minutes) // 60:02}:{abs(minutes) % 60:02}"
    return hours if minutes else "UTC"


def zone_of(column: pd.Series) -> str:
    """The zone of a column of times, which may be written as text; "" if it has none."""
    if column.dtype.kind != "M":
        return usual_offset(offsets_in([value_text(value) for value in distinct(column)[1]]))
    if isinstance(column.dtype, np.dtype) or (zone := _tz(column)) is None:
        return ""
    try:
        name = str(pa.timestamp("s", zone).tz)
        pd.Timestamp(0, tz=name)
    except (pa.ArrowException, LookupError, ValueError, TypeError):  # Such as the system's own.
        return zone_of(column.dropna().iloc[:1000].astype(str))
    return name


def _tz(column: pd.Series) -> object:
    return getattr(getattr(column.dtype, "pyarrow_dtype", column.dtype), "tz", None)


def wall_clock(column: pd.Series, zone: str | None) -> Moments:
    """Times with a zone on the clock of `zone`: UTC for None, and their own for ""."""
    if not isinstance(column.dtype, np.dtype):
        own, times = _tz(column), pd.DatetimeIndex(pd.to_datetime(column, utc=True))
        clock = "UTC" if own is None or zone is None else zone or own
        column = times.tz_convert(clock).tz_localize(None)
    return np.asarray(column.to_numpy().astype("datetime64[s]"))


def on_clock_of(zone: str | None, moments: Moments, offsets: Floats) -> Moments:
    """As `wall_clock`, for parsed `moments`, which are in UTC where they had one of `offsets`."""
    is_zoned = ~np.isnan(offsets)
    if zone is None or not is_zoned.any():
        return moments
    if not zone:
        return np.asarray(moments + np.nan_to_num(offsets).astype("timedelta64[s]"))
    local = pd.DatetimeIndex(moments, tz="UTC").tz_convert(zone).tz_localize(None)
    return np.where(is_zoned, local.to_numpy().astype(moments.dtype), moments)


def zoned(zone: str, moments: Moments, offsets: Floats) -> pd.Series:
    """Parsed `moments` as times in `zone`. Those that had no offset are on its clock already."""
    summer = np.ones(len(moments), dtype=bool)
    local = pd.Series(moments).dt.tz_localize(zone, summer, nonexistent="shift_forward")
    return local.where(
        np.isnan(offsets), pd.Series(moments).dt.tz_localize("UTC").dt.tz_convert(zone)
    )


def unexpected_zone(name: str) -> str:
    return (
        f"Column {name!r} had no time zone in training, but has one here. Its times were read as "
        "their own clock shows them. If training used another clock, such as UTC, convert them."
    )
