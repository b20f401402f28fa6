"""Reading a column as dates."""

from typing import Any

import numpy as np
import pandas as pd

from fairminmax.encoders.table.cells.column_cells import ColumnCells, Undecided, among
from fairminmax.encoders.table.cells.missing_codes import few_strays
from fairminmax.encoders.table.cells.overrides import remedy
from fairminmax.encoders.table.cells.partial_dates import (
    first_of_month,
    guess_latest_year,
    two_digit_years,
    with_century,
)
from fairminmax.encoders.table.cells.written_numbers import matches
from fairminmax.encoders.table.dates import (
    day_comes_first,
    from_serials,
    looks_like_date,
    parse_dates,
)
from fairminmax.encoders.table.zones import (
    offsets_in,
    on_clock_of,
    unexpected_zone,
    usual_offset,
    zoned,
)
from fairminmax.groups.spellings import NO_ANSWER_WORDS, NO_NUMBER_WORDS

_GLANCE = 20


def read_dates(column: ColumnCells) -> Any:
    """The column as moments; as ISO text if words remain among them; None if it holds no dates."""
    expected, present = column.reading.kind == "date", column.present
    if column.reading.kind == "number":
        return None

    def as_date(text: str) -> str:
        if looks_like_date(text):
            return text
        return (column.extended and first_of_month(text)) or ""

    if not expected and not any(map(as_date, column.texts.filter(present)[:_GLANCE].to_pylist())):
        return None
    texts = column.texts.to_pylist()
    dates = [as_date(text) for text in texts]
    if not any(dates):
        return None
    has_months = any(date and date != text for date, text in zip(dates, texts, strict=True))
    if column.extended:
        # A spreadsheet may have turned only some of the dates into its day numbers.
        serials = np.flatnonzero(matches(column.texts, r"^[1-7]\d{4}$"))
        for j, moment in zip(
            serials, from_serials(pd.Series([texts[j] for j in serials])), strict=True
        ):
            dates[j] = str(moment)
        present &= ~among(column.texts, NO_NUMBER_WORDS | NO_ANSWER_WORDS)

    def too_many(strays: Any) -> bool:
        allowed = column.extended and few_strays(int(strays.sum()), int(present.sum()))
        return bool(strays.any()) and not allowed and not expected

    if too_many(present & ~np.array(dates, dtype=bool)):
        return None
    day_first = _day_first(column, dates)
    years = two_digit_years(dates)
    latest_year = column.overrides.latest_year or column.reading.latest_year
    if guessed_century := bool(years and column.extended and not latest_year):
        latest_year = guess_latest_year(column.name, years)
    full = [with_century(date, latest_year) for date in dates] if years and latest_year else dates
    moments = parse_dates(full, day_first)
    strays = present & np.isnat(moments)
    if too_many(strays):
        return None
    if guessed_century and not np.isnat(moments).all():
        first, last = np.sort(moments[~np.isnat(moments)].astype("datetime64[Y]"))[[0, -1]]
        column.note(
            f"the two-digit years were read as {first} to {last}.",
            "For other centuries, give the latest possible year with --latest-year (in Python, "
            "read_table's latest_year).",
        )
    if column.guessing:
        column.settle(kind="date", latest_year=latest_year if years else None)
        if has_months:
            column.note(
                "months or quarters were read as the dates of their first days.",
                f"If they are categories, give {remedy('categorical', column.name)}.",
            )
    times = _with_zone(column, moments, offsets_in(full))
    if not strays.any():
        return times.iloc[column.codes].reset_index(drop=True)
    written = np.where(np.isnat(moments), "", times.astype(str).to_numpy(object))
    return column.as_words(np.where(strays, texts, written).tolist())


def _with_zone(column: ColumnCells, moments: Any, offsets: Any) -> pd.Series:
    """Times that give a zone, in the one that the format states, or else in their usual one."""
    offsets[np.isnat(moments)] = np.nan
    usual = usual_offset(offsets)
    if column.guessing:
        column.settle(zone=column.stated_zone or usual)
    if not usual:
        return pd.Series(moments)
    if column.reading.zone == "":
        column.findings.conflicts[column.name] = unexpected_zone(column.name)
        return pd.Series(on_clock_of("", moments, offsets))
    if (
        column.guessing
        and len(set(offsets[~np.isnan(offsets)])) > 1
        and column.reading.zone == usual
    ):
        column.note(
            f"the times have several offsets from UTC, and were all put on the clock of {usual}.",
            "Give new times with their offsets too.",
        )
    return zoned(column.reading.zone or "UTC", moments, offsets)


def _day_first(column: ColumnCells, dates: list[str]) -> bool:
    findings, known = column.findings, column.reading.day_first
    day_first = day_comes_first(dates)
    either_way = matches(column.texts, r"^\d\d?[-/]\d\d?[-/]")
    if not either_way.any():
        return bool(day_first)
    if day_first is not None:
        findings.day_orders |= {day_first} - {known}
    elif column.overrides.day_first is not None:
        day_first = column.overrides.day_first
    elif findings.all_seen and len(findings.day_orders) == 1:
        day_first = min(findings.day_orders)
    elif findings.all_seen and known is not None:
        day_first = known
    elif findings.may_ask or not findings.all_seen:
        raise Undecided(
            f"{column.place(either_way)} may start with the day or the month. Say which with "
            "--date-order dmy or --date-order mdy."
        )
    else:
        column.warn(
            "the dates were read month first, since no value settles the order.",
            "If the day comes first, convert them with pandas.to_datetime(..., dayfirst=True).",
        )
    if column.guessing:
        column.settle(day_first=bool(day_first))
    return bool(day_first)
