"""Reading a column as numbers."""

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from fairminmax.encoders.table.cells.column_cells import ColumnCells, Undecided, among, quoted_list
from fairminmax.encoders.table.cells.missing_codes import (
    few_strays,
    sentinels,
    without_codes,
)
from fairminmax.encoders.table.cells.overrides import remedy
from fairminmax.encoders.table.cells.partial_dates import dates_in_numbers, named_like_date
from fairminmax.encoders.table.cells.units import SYMBOLS, Quantities, other_unit
from fairminmax.encoders.table.cells.written_numbers import WrittenNumbers, matches
from fairminmax.errors import InputError
from fairminmax.groups.spellings import (
    NO_ANSWER_WORDS,
    NO_NUMBER_WORDS,
    PADDED_CODE,
    named_like_code,
)

_GLANCE = 1000
_MOST_WORDS_SAVED = 100


def read_plain_numbers(column: ColumnCells) -> NDArray[Any] | None:
    """The quick way, for a column that Arrow can read and whose start leaves no doubt."""
    cells = column.cells
    written = WrittenNumbers(cells[:_GLANCE].combine_chunks())
    if not written.valid.any() or pc.any(pc.match_substring_regex(cells, r"^0[\dxX]")).as_py():
        return None
    if written.marks != {"."} and pc.any(pc.match_substring(cells, ".")).as_py():
        return None
    if column.overrides.decimal == "," and written.marks:
        return None
    try:
        numbers = _cast(pc.if_else(pc.equal(cells, ""), None, cells))
    except pa.ArrowInvalid:
        return None
    _share_proof(column, written)
    return numbers


def read_numbers(column: ColumnCells) -> Any:
    """The column as numbers; as text if words remain among them; None if it holds no numbers."""
    expected = column.reading.kind == "number"
    if not expected and not matches(column.texts[:_GLANCE], r"\d").any():
        return None
    quantities = Quantities(column.texts) if column.extended else None
    unit = quantities and _unit(column, quantities)
    written = WrittenNumbers(quantities.without(unit) if quantities and unit else column.texts)
    strays = ~written.valid & ~among(column.texts, NO_NUMBER_WORDS)
    if column.name in column.overrides.numeric and not written.valid.any():
        raise InputError(
            f"{column.place(column.present)} is not a number, and nor is any other value there. "
            "Do not name that column as numeric."
        )
    if not expected:
        labels = unit and unit not in SYMBOLS and not _few_labels(column, strays)
        if (
            written.valid.sum() <= strays.sum()
            or labels
            or matches(column.texts, PADDED_CODE).any()
        ):
            return None
    plain = written.plain(_decimal_mark(column, written))
    strays &= ~_missing_words(column, strays)
    if column.guessing and unit:
        column.settle(unit=unit)
        how = "fractions, so that 5% is 0.05" if unit == "%" else f"numbers, without the {unit!r}"
        column.note(
            f"the values were read as {how}.",
            f"If they are categories, give {remedy('categorical', column.name)}.",
        )
    if not strays.any():
        return finish_numbers(column, _cast(plain.take(column.codes)))
    # The words stay, for they may be categories; whoever needs numbers skips them.
    if column.guessing:
        column.settle(kind="number")
        column.note(
            f"{column.texts.filter(strays)[0].as_py()[:40]!r} is not a number, unlike most values.",
            f"To count it as missing, give {remedy('numeric', column.name)}.",
        )
    texts = pc.if_else(strays, column.texts, plain).fill_null("")
    return column.as_words(texts.to_pylist())


def finish_numbers(column: ColumnCells, numbers: NDArray[Any]) -> NDArray[Any]:
    """`numbers` without the codes for missing values, and as dates if that is what they are."""
    numbers = without_codes(numbers, column.reading.missing)
    is_label = column.reading.category or named_like_code(column.name)
    if column.guessing_missing and not is_label and (codes := sentinels(numbers, column.counts)):
        column.add_missing(codes)
        column.warn(
            f"{' and '.join(codes)} cannot belong with the other numbers, and was read as a code "
            "for a missing value.",
            f"If it is a real value, give {remedy('missing', column.name)}.",
        )
        numbers = without_codes(numbers, codes)
    undecided = column.guessing and not column.reading.kind and not is_label
    may_be_dates = column.reading.kind == "date" or (undecided and named_like_date(column.name))
    if may_be_dates and (found := dates_in_numbers(numbers)):
        if column.guessing:
            column.settle(kind="date")
            column.note(
                f"the numbers were read as dates ({found[1]}).",
                f"If they are no dates, give {remedy('numeric', column.name)}.",
            )
        return found[0]
    if column.guessing:
        column.settle(kind="number")
    return numbers


def _unit(column: ColumnCells, quantities: Quantities) -> str | None:
    """The unit to take off the numbers. Numbers in different units are not converted."""
    units, known = quantities.units, column.reading.unit
    if not column.guessing:
        others = [unit for unit in units if unit != known and unit in SYMBOLS]
        if others and (known or "%" in others):
            column.findings.conflicts[column.name] = other_unit(column.name, known, others[0])
        return known
    if not units:
        return None
    if len(units) > 1 or not quantities.on_one_scale:
        is_quantity = len(units) <= 4 and quantities.share > 0.8 and len(column.texts) > 20
        if quantities.on_one_scale or is_quantity:
            column.warn(
                f"the units {quoted_list(units)} are mixed, and nothing was converted.",
                "Convert the values to one unit.",
            )
        if not quantities.on_one_scale and column.reading.kind != "number":
            return None
    return units[0]


def _few_labels(column: ColumnCells, strays: NDArray[np.bool_]) -> bool:
    """Whether few values are like "10+ years", which would make "2 years" a category too."""
    labels = strays & ~among(column.texts, NO_ANSWER_WORDS)
    return few_strays(int(labels.sum()), len(column.texts))


def _missing_words(column: ColumnCells, strays: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Which of the words among the numbers mean "no value"."""
    if not strays.any() or not column.extended:
        return np.zeros_like(strays)
    found = strays & among(column.texts, NO_ANSWER_WORDS) & (not column.reading.only_blanks)
    if column.name in column.overrides.numeric:
        found = strays
    elif column.guessing_missing:
        words = strays & ~found & ~matches(column.texts, r"\d")
        if few_strays(int((strays & ~found).sum()), len(column.texts)):
            found |= words
        # A short word among few numbers may be a category, unless many columns have it.
        letters = column.texts.filter(words).to_pylist() if words.sum() == 1 else []
        if letters and len(letters[0]) <= 3:
            columns = column.findings.stray_words[letters[0]]
            columns.add(column.name)
            if not found[words].all() and not column.findings.all_seen:
                raise Undecided
            found |= words & (len(columns) >= 3)
    if column.guessing and found.any():
        missing = sorted(column.texts.filter(found).to_pylist())
        column.add_missing(missing[:_MOST_WORDS_SAVED])
        forced = column.name in column.overrides.numeric
        column.note(
            f"{quoted_list(missing, 3)} stood among numbers, and was read as a missing value.",
            "" if forced else f"If it is a category, give {remedy('categorical', column.name)}.",
        )
    return np.asarray(found)


def _share_proof(column: ColumnCells, written: WrittenNumbers) -> set[str]:
    """The decimal marks that the column proves. One that is news also counts for the others."""
    marks = written.marks - {"."} if column.has_stored_numbers else written.marks
    column.findings.marks |= marks - {column.reading.decimal}
    if column.guessing and len(marks) == 1:
        column.settle(decimal=min(marks))
    return marks


def _decimal_mark(column: ColumnCells, written: WrittenNumbers) -> str:
    marks, findings = _share_proof(column, written), column.findings
    if not written.ambiguous.any():
        return "."
    only_points = not matches(column.texts.filter(written.ambiguous), ",").any()
    if column.has_stored_numbers and only_points:
        return "."
    mark = column.overrides.decimal or (min(marks) if len(marks) == 1 else None)
    if not mark and findings.all_seen:
        mark = min(findings.marks) if len(findings.marks) == 1 else column.reading.decimal
        mark = mark or ("." if only_points and column.grid.points_are_decimal else None)
    if not mark and (findings.may_ask or not findings.all_seen):
        raise Undecided(
            f"{column.place(written.ambiguous)} may have a decimal mark or a thousands mark. Say "
            "which the decimal mark is with --decimal . or --decimal ,"
        )
    if not mark:
        column.warn(
            "the comma in numbers such as 1,234 was read as a thousands mark.",
            "If it is a decimal mark, convert the column to numbers first.",
        )
    if column.guessing:
        column.settle(decimal=mark or ".")
    return mark or "."


def _cast(plain: Any) -> NDArray[Any]:
    """Plainly written numbers. Whole ones go by way of int64, which keeps a long id exact."""
    if not plain.null_count and pc.all(pc.ascii_is_decimal(pc.utf8_ltrim(plain, "-"))).as_py():
        try:
            return np.array(plain.cast(pa.int64()))
        except pa.ArrowInvalid:
            pass
    return narrowed(np.asarray(plain.cast(pa.float64())))


def narrowed(numbers: NDArray[Any]) -> NDArray[Any]:
    """int64 if all are whole, so that 12.0 and 12 give the same column. Always a writable copy."""
    if numbers.dtype.kind == "f":
        whole = (np.abs(numbers) < np.float64(2**53)).all() and (numbers == np.floor(numbers)).all()
    else:
        whole = numbers.max() < 2**63
    return numbers.astype(np.int64 if whole else numbers.dtype)
