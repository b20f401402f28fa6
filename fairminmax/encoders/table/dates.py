"""Dates written as text."""

import re
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from fairminmax.encoders.table.zones import offsets_in, on_clock_of, wall_clock
from fairminmax.groups.spellings import MISSING_WORDS, distinct, is_numeric, value_text

SERIAL_DAYS = (3_000, 80_000)  # A spreadsheet's day numbers, from 1908 to 2119.
_TIME = r"(?:(?:,? |t)\d{1,2}:\d\d(?::\d\d(?:\.\d+)?)? ?(?:[ap]m)? ?(?:z|utc|[+-]\d\d:?\d\d)?)?"
MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_YEAR_FIRST = re.compile(rf"\d{{4}}([-/.])\d\d?\1\d\d?{_TIME}", re.IGNORECASE)
_NO_VERSION = r"(?!\d\.\d\d?\.\d\d$|\d\d\.\d\.\d\d$)"  # 3.1.12 is more likely a version.
_YEAR_LAST = re.compile(
    rf"{_NO_VERSION}(\d\d?)([-/.])(\d\d?)\2(?P<year>\d{{4}}|\d\d){_TIME}", re.IGNORECASE
)
_MONTH_NAMED = re.compile(
    rf"(?:\d\d?\.?[ -]{MONTH},?[ -]|{MONTH} \d\d?,? )(?P<year>\d{{4}}|\d\d){_TIME}", re.IGNORECASE
)


def looks_like_date(text: str) -> bool:
    """Whether `text` has the shape of a full date, with or without a time."""
    return any(form.fullmatch(text) for form in (_YEAR_FIRST, _YEAR_LAST, _MONTH_NAMED))


def year_span(text: str) -> tuple[int, int]:
    """Where the year stands in a date that ends with it; an empty span in any other text."""
    found = _YEAR_LAST.fullmatch(text) or _MONTH_NAMED.fullmatch(text)
    return found.span("year") if found else (0, 0)


def day_comes_first(texts: Iterable[str]) -> bool | None:
    """Whether dates such as 01/02/2024 start with the day; None if nothing settles it."""
    answer: bool | None = False
    for text in texts:
        if found := _YEAR_LAST.fullmatch(text):
            first, mark, second = int(found[1]), found[2], int(found[3])
            if first > 12 or second > 12:
                return first > 12
            if first != second:
                answer = True if mark == "." else None  # Nobody writes month.day.year.
    return answer


def parse_dates(texts: Sequence[str], day_first: bool) -> NDArray[np.datetime64]:
    """The moments that `texts` name, in UTC if they give a zone; NaT for what is no date."""
    cells = pd.Series(texts, dtype=object)
    moments = np.full(len(cells), np.datetime64("NaT", "s"))

    def read(wanted: NDArray[np.bool_], form: str, day_first: bool = False) -> None:
        wanted = wanted & np.isnat(moments)
        if wanted.any():
            found = pd.to_datetime(
                cells[wanted].str.upper(),
                format=form,
                dayfirst=day_first,
                errors="coerce",
                utc=True,
            )
            moments[wanted] = found.dt.tz_localize(None).to_numpy().astype("datetime64[s]")

    year_first, year_last, month_named = (
        np.array([bool(form.fullmatch(text)) for text in texts], dtype=bool)
        for form in (_YEAR_FIRST, _YEAR_LAST, _MONTH_NAMED)
    )
    read(year_first, "ISO8601")
    if year_last.any():
        # Fixed formats are many times faster than "mixed", which takes what they leave.
        mark = next(found[2] for text in texts if (found := _YEAR_LAST.fullmatch(text)))
        date = mark.join(("%d", "%m", "%Y") if day_first else ("%m", "%d", "%Y"))
        for time in ("", " %H:%M", " %H:%M:%S"):
            read(year_last, date + time)
        read(year_last, "mixed", day_first)
    for form in ("%d-%b-%Y", "%d %b %Y"):
        read(month_named, form)
    read(year_first | month_named, "mixed")
    return moments


def from_serials(column: pd.Series) -> NDArray[np.datetime64]:
    """The moments that a spreadsheet's day numbers stand for."""
    days = pd.to_datetime(column.astype("float64"), unit="D", origin="1899-12-30")
    return np.asarray(days.dt.round("s").to_numpy(), dtype="datetime64[s]")


def as_dates(
    column: pd.Series, day_first: bool, zone: str | None = None
) -> tuple[NDArray[np.datetime64], list[str]]:
    """The column as moments, with NaT for the rest, and the values in it that are not dates.

    `day_first` applies only where the column does not settle the order itself. Times with a zone
    are put on the clock of `zone`: UTC for None, and their own for "".
    """
    if column.dtype.kind == "M":
        return wall_clock(column, zone), []
    if is_numeric(column) and column.dropna().between(*SERIAL_DAYS).all():
        return from_serials(column), []
    codes, values = distinct(column)
    texts = [*map(value_text, values), ""]
    settled = day_comes_first(texts)
    moments = parse_dates(texts, day_first if settled is None else settled)
    others = [texts[place] for place in np.flatnonzero(np.isnat(moments))]
    moments = on_clock_of(zone, moments, offsets_in(texts))
    return moments[codes], sorted(text for text in others if text.casefold() not in MISSING_WORDS)
