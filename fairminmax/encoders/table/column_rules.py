"""Deciding from its training values what a column is."""

import re
from collections import Counter, defaultdict
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from fairminmax.encoders.table.cells.missing_codes import few_strays
from fairminmax.encoders.table.cells.overrides import Overrides
from fairminmax.encoders.table.clock_times import as_seconds, seconds_in
from fairminmax.encoders.table.column_kinds import (
    CategoryColumn,
    Column,
    DateColumn,
    NumberColumn,
    date_parts,
)
from fairminmax.encoders.table.column_note import ColumnNote
from fairminmax.encoders.table.dates import as_dates, looks_like_date
from fairminmax.encoders.table.identifiers import names_people, names_subjects, numbers_the_rows
from fairminmax.encoders.table.zones import zone_of
from fairminmax.errors import InputError
from fairminmax.groups.spellings import (
    PADDED_CODE,
    as_numbers,
    count_levels,
    distinct,
    is_numeric,
    level_key,
    level_order,
    name_words,
    named_like_code,
    value_text,
)

MAX_LEVELS = 50_000
WIDE_COLUMN_LEVELS = 32
RARE_LEVEL_ROWS = 5
_SAMPLE_ROWS = 20_000
REPEATED_ID = "it says whose row it is, and several rows share each value"
MAY_BE_CODES = "its few whole values may be codes"
_MOST_CODES = 20
_MOST_IGNORED = 1000
_REPEATS = 0.95  # An id with no more different values than this share of its rows is shared.
_IMAGE_FILE = re.compile(r"\.(jpe?g|png|gif|bmp|tiff?|webp|avif|p[bgp]m)$", re.IGNORECASE)
_UNSPACED = re.compile(r"[\u0e00-\u0eff\u1000-\u109f\u1780-\u17ff\u3040-\u9fff]")  # Such as Thai.
_QUANTITY_WORDS = {
    *("age", "count", "freq", "n", "num", "number", "total", "points", "score", "decile"),
    *("hours", "days", "weeks", "months", "year", "years"),
}


Decision = tuple[Column | None, ColumnNote]


def sample_rows(count: int) -> slice | NDArray[np.int64]:
    """Enough of `count` rows to judge a column by; always the same ones."""
    if count <= _SAMPLE_ROWS:
        return slice(None)
    return np.sort(np.random.default_rng(0).choice(count, _SAMPLE_ROWS, replace=False))


def decide(
    name: str,
    column: pd.Series,
    sample: slice | NDArray[np.int64],
    overrides: Overrides,
    is_category: bool = False,
) -> Decision:
    """The encoder for `column`, or None to leave it out, and the note that says why.

    Args:
        name: The column's name.
        column: Its training values, whose text has been read already.
        sample: The rows to judge it by.
        overrides: The user's choices, which no rule overturns.
        is_category: Whether the file or the DataFrame declares the values to be categories.
    """
    if column.dtype.kind == "c":
        raise InputError(f"Complex data not supported: split column {name!r} into two real ones.")
    if name in overrides.categorical:
        return _decide_category(name, column, insist=True)
    if name in overrides.numeric and column.dtype.kind != "M":
        return _decide_numbers(name, column, sample, insist=True)
    if is_category:
        return _decide_declared(name, column)
    if is_numeric(column) or column.dtype.kind == "m":
        return _decide_numbers(name, column, sample)
    if column.dtype.kind == "M":
        return _decide_dates(name, column)
    present = column.dropna()
    if present.empty:
        return _left_out(name, "empty", "it has no values")
    some = present.iloc[sample if len(present) == len(column) else sample_rows(len(present))]
    counts, titles = count_levels(some)
    texts = [text for key, text in titles.items() if key is not None]
    padded = any(re.match(PADDED_CODE, text) for text in texts)
    rows = len(some) - counts.get(None, 0)
    is_unique = len(texts) == rows >= 10 or len(texts) > max(WIDE_COLUMN_LEVELS, 0.7 * rows)
    if not padded:
        numbers, words = as_numbers(some)
        if np.isfinite(numbers).any() and (
            few_strays(len(set(words)), len(texts)) or (is_unique and _mostly_amounts(numbers))
        ):
            return _decide_numbers(name, column, sample)
        times = sum(seconds_in(text) is not None for text in texts)
        if (is_unique or len(texts) > WIDE_COLUMN_LEVELS) and times >= 0.9 * len(texts):
            return _decide_numbers(name, column, sample, clock=True)
        dates = [text for text in texts if looks_like_date(text)]
        mostly = is_unique and len(dates) >= 0.9 * len(texts)
        if dates and (mostly or few_strays(len(texts) - len(dates), len(texts))):
            decision = _decide_dates(name, column)
            if decision[0] is not None:
                return decision
    if names_people(name, len(texts)):
        return _left_out(name, "name", "it holds people's names")
    if names_subjects(name, len(texts)) and len(texts) <= _REPEATS * rows:
        return _left_out(name, "id", REPEATED_ID)
    if is_unique:
        return _left_out_as_unique(name, texts)
    return _decide_category(name, column)


def _mostly_amounts(numbers: NDArray[Any]) -> bool:
    """Whether so many values are numbers that the others, such as "about 20", make no id."""
    finite = numbers[np.isfinite(numbers)]
    return bool(len(finite) >= (0.5 if (finite % 1 != 0).mean() > 0.5 else 0.9) * len(numbers))


def number_column(
    name: str, sample: NDArray[Any], ignored: tuple[str, ...] = (), clock: bool = False
) -> Decision:
    """Keep a column as numbers, moved only if `sample` shows that float32 would lose them."""
    finite = np.sort(sample[np.isfinite(sample)].astype(np.float64))
    offset, scale, action = 0.0, 1.0, "used as a number" + " of seconds" * clock
    if finite.size:
        low, middle, high = finite[[finite.size // 20, finite.size // 2, -1 - finite.size // 20]]
        if abs(middle) > 2**24 or (abs(middle) / 1e4 > high / 2 - low / 2 > 0):
            offset, action = float(middle), f"{action}, counted from {middle:.10g}"
        with np.errstate(over="ignore"):
            sizes = np.sort(np.abs(finite[finite != offset] - offset))
        if sizes.size and not 1e-15 < sizes[sizes.size // 2] < 1e15:
            scale = min(float(sizes[sizes.size // 2]), 1e308)
            action += f", in units of {scale:.3g}"
    if ignored:
        action += f"; words such as {ignored[0]!r} count as missing"
    if np.isinf(sample).any():
        action += "; infinities count as missing"
    return NumberColumn(name, offset, scale, ignored, clock), ColumnNote(name, "number", action)


def _left_out(name: str, kind: str, reason: str) -> Decision:
    return None, ColumnNote(name, kind, f"left out: {reason}")


def _left_out_as_unique(name: str, texts: list[str]) -> Decision:
    if np.mean([_IMAGE_FILE.search(text) is not None for text in texts]) > 0.9:
        return _left_out(name, "image path", "it names image files")
    words = np.mean([text.count(" ") + len(_UNSPACED.findall(text)) / 3 for text in texts])
    return _left_out(name, "free text" if words >= 2 else "id", "its values hardly ever repeat")


def _decide_numbers(
    name: str,
    column: pd.Series,
    sample: slice | NDArray[np.int64],
    insist: bool = False,
    clock: bool = False,
) -> Decision:
    clock |= column.dtype.kind == "m"
    numbers, words = as_seconds(column)[:2] if clock else as_numbers(column)
    is_finite = np.isfinite(numbers)
    finite = numbers if is_finite.all() else numbers[is_finite]
    if not finite.size:
        return _left_out(name, "empty", "it has no values")
    # A single value that is sometimes missing is kept: whether it is there may matter.
    if finite.size == numbers.size and finite.min() == finite.max():
        return _left_out(name, "constant", "every row has the same value")
    some = numbers[sample] if is_finite[sample].any() else finite
    encoder, note = number_column(name, some, tuple(words[:_MOST_IGNORED]), clock)
    if insist or clock or not (finite[:1000] % 1 == 0).all():
        return encoder, note
    different = pd.unique(finite).size
    if names_subjects(name, different) and different <= _REPEATS * finite.size:
        return _left_out(name, "id", REPEATED_ID)
    if names_subjects(name, different) or numbers_the_rows(name, finite):
        return _left_out(name, "id", "it numbers the rows")
    if named_like_code(name):
        return _decide_category(name, column)
    if 2 < different <= min(_MOST_CODES, finite.size / 5) and not _QUANTITY_WORDS & set(
        name_words(name)
    ):
        note = replace(note, action=f"{note.action}; {MAY_BE_CODES}")
    return encoder, note


def _decide_dates(name: str, column: pd.Series) -> Decision:
    zone = zone_of(column)
    moments, others = as_dates(column, False, zone)
    present = moments[~np.isnat(moments)]
    if not present.size:
        return _left_out(name, "empty", "it has no values")
    if present.size == moments.size and present.min() == present.max():
        return _left_out(name, "constant", "every row has the same value")
    first = present.min().astype("datetime64[D]")
    origin = int(first.astype(np.int64))
    varying = [part for part, values in date_parts(present, origin).items() if np.ptp(values) > 0]
    if (present == present.astype("datetime64[M]")).all():  # Months have no weekday.
        varying = [part for part in varying if part != "weekday"]
    parts = ("days", *(part for part in varying if part != "days"))
    action = ", ".join([f"used as days since {first}", *parts[1:]])
    if zone:
        action += f"; on the clock of {zone}, as are new times that give no zone"
    if others:
        action += f"; values such as {others[0]!r} count as missing"
    encoder = DateColumn(name, origin, parts, ignored=tuple(others[:_MOST_IGNORED]), zone=zone)
    return encoder, ColumnNote(name, "date", action)


def _decide_declared(name: str, column: pd.Series) -> Decision:
    """A column whose type says that it holds categories is one, even if it looks like an id."""
    encoder, note = _decide_category(name, column, insist=True)
    different = column.nunique()
    if encoder and names_subjects(name, different) and different <= _REPEATS * column.count():
        note = replace(note, action=f"{note.action}; {REPEATED_ID}")
    return encoder, note


def _spellings_apart(column: pd.Series) -> dict[str, dict[str, int]]:
    """For each level that has several spellings, the rows of each."""
    codes, values = distinct(column)
    rows: defaultdict[str, Counter[str]] = defaultdict(Counter)
    counts = np.bincount(codes + 1, minlength=len(values) + 1)[1:].tolist()
    for value, count in zip(values, counts, strict=True):
        if (key := level_key(value)) is not None:
            rows[key][value_text(value)] += count
    return {key: spellings for key, spellings in rows.items() if len(spellings) > 1}


def _decide_category(name: str, column: pd.Series, insist: bool = False) -> Decision:
    counts, titles = count_levels(column)
    apart = _spellings_apart(column) if insist else {}
    for key, spellings in apart.items():
        del counts[key]
        counts.update(spellings.items())
    keys = sorted((key for key in counts if key is not None), key=level_order)
    if not keys:
        return _left_out(name, "empty", "it has no values")
    if len(counts) == 1:
        return _left_out(name, "constant", "every row has the same value")
    kept = set(keys)
    if len(keys) > WIDE_COLUMN_LEVELS:
        commonest = sorted(keys, key=lambda key: -counts[key])[:MAX_LEVELS]
        kept = {key for key in commonest if counts[key] >= RARE_LEVEL_ROWS}
        if not kept and insist:
            kept = set(commonest)
        elif not kept:
            return _left_out_as_unique(name, [titles[key] for key in keys])
        kept |= {key for key in commonest if counts[key] > 1}
    levels: list[str | None] = [key for key in keys if key in kept]
    pooled = tuple(key for key in keys if key not in kept)
    action = f"used as a category with {len(keys):,} value{'s' * (len(keys) > 1)}"
    if len(pooled) > 1:
        action += f", the {len(pooled):,} rarest pooled"
    if None in counts:
        levels.append(None)
        action += f"; missing ({counts[None]:,} of the rows) is one more"
    if apart:
        first, second, *_ = sorted(apart[min(apart)])
        action += f"; spellings such as {first!r} and {second!r} are different values"
    encoder = CategoryColumn(name, tuple(levels), pooled, tuple(sorted(apart)))
    return encoder, ColumnNote(name, "category", action)
