"""Stata, SPSS and SAS files, with their value labels and declared missing values."""

import re
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from fairminmax.encoders.table.cells.column_cells import Findings
from fairminmax.encoders.table.cells.grid import Grid, check_size, is_text, text_cells
from fairminmax.encoders.table.cells.overrides import Overrides, remedy
from fairminmax.encoders.table.cells.reading import Reading
from fairminmax.errors import InputError
from fairminmax.groups.spellings import MISSING_WORDS, NO_ANSWER_WORDS, fold, value_text

READERS = {
    "Stata": "read_dta",
    "SPSS": "read_sav",
    "SPSS portable": "read_por",
    "SAS": "read_sas7bdat",
    "SAS transport": "read_xport",
}
_NUMBERS = "integer", "floating", "mixed-integer-float"
# How a display format starts, the moment from which its numbers count, and in how many of what.
_DATE_FORMATS = {
    "Stata": [
        (r"%-?t?d", "1960", "D", 1),
        (r"%-?t[cC]", "1960", "ms", 1),
        (r"%-?tw", "1960", "W", 1),
        (r"%-?tm", "1960", "M", 1),
        (r"%-?tq", "1960", "M", 3),
        (r"%-?th", "1960", "M", 6),
    ],
    "SAS": [
        (r"DATETIME|DATEAMPM|DTDATE|MDYAMPM|NLDATM|[EB]8601D[TNZX]|IS8601D[TN]", "1960", "s", 1),
        (r"DATE|DDMMYY|MMDDYY|YYMM|MMYY|MONYY|YYMON|YYQ|WORDDAT|WEEKDAT|JULIAN", "1960", "D", 1),
        (r"NLDATE|EURDFD[DE]|(E|B|IS)8601DA", "1960", "D", 1),
    ],
    "SPSS": [(r"[AEJS]?DATE|MOYR|QYR|WKYR|YMDHMS", "1582-10-14", "s", 1)],
}


def read_statistical(
    kind: str, content: bytes, path: Path, encoding: str | None, notes: list[str]
) -> Grid:
    """The table as codes, with the labels of those codes. Declared missing values are missing."""
    import pyreadstat

    read = getattr(pyreadstat, READERS[kind])
    options = {"encoding": encoding} if encoding and kind != "SPSS portable" else {}
    try:
        with tempfile.TemporaryDirectory() as folder:  # `content` may have been unpacked.
            (copy := Path(folder, "table")).write_bytes(content)
            header = read(str(copy), metadataonly=True, **options)[1]
            check_size(header.number_rows or 1, header.number_columns)
            frame, about = read(str(copy), **options)
        labels = about.variable_value_labels
        if kind == "SAS" and (catalogue := _catalogue_beside(path)):
            notes.append(f"The value labels were taken from {catalogue.name}.")
            formats = pyreadstat.read_sas7bcat(str(catalogue), encoding)[1].value_labels
            labels = {name: formats.get(form, {}) for name, form in about.variable_to_label.items()}
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, ValueError, OverflowError) as e:
        if isinstance(e, UnicodeError) or "encoding" in str(e) or "character set" in str(e):
            raise InputError(
                f"The text in this {kind} file is not in the encoding that was tried ({e}). Name "
                "the right one with --encoding, such as cp1252."
            ) from None
        raise InputError(f"The {kind} file is damaged or cut short ({e}). Save it again.") from None
    check_size(*frame.shape)
    types = about.readstat_variable_types
    forms = about.original_variable_types
    columns = [
        _cells(_as_dated(column, kind, forms.get(name) or ""), types[name])
        for name, column in frame.items()
    ]
    grid = Grid(list(frame.columns), columns, range(1, len(frame) + 1), unit_of_rows="row")
    grid.value_labels = {j: labels[name] for j, name in enumerate(frame) if labels.get(name)}
    return grid


def _catalogue_beside(path: Path) -> Path | None:
    names = f"{path.name.split('.')[0]}.sas7bcat", "formats.sas7bcat"
    return next((found for name in names if (found := path.with_name(name)).is_file()), None)


def _as_dated(column: pd.Series, kind: str, form: str) -> pd.Series:
    """The dates in a column whose display format pyreadstat does not know to be one of dates."""
    for start, epoch, unit, steps in _DATE_FORMATS[kind.split()[0]]:
        if re.match(start, form) and pd.api.types.infer_dtype(column) in _NUMBERS:
            counts = column.to_numpy(np.float64, na_value=np.nan)
            known = np.nan_to_num(counts).astype(np.int64)
            if unit == "W":  # Stata's year has 52 weeks, and starts with the first.
                years = np.datetime64(epoch, "Y") + known // 52
                moments = years.astype("datetime64[D]") + 7 * (known % 52)
            else:
                moments = np.datetime64(epoch, unit) + steps * known  # type: ignore[call-overload]
            return pd.Series(moments.astype("datetime64[s]")).mask(np.isnan(counts))
    return column


def _cells(column: pd.Series, stored: str) -> pa.ChunkedArray:
    content = pd.api.types.infer_dtype(column)
    if stored == "string" or content not in (*_NUMBERS, "empty"):
        return text_cells(column)
    numbers = column.to_numpy(np.float32 if stored == "float" else np.float64, na_value=np.nan)
    return pa.chunked_array([pa.array(numbers, from_pandas=True)])


def apply_value_labels(grid: Grid, overrides: Overrides, like: Reading, findings: Findings) -> None:
    """Replace codes by their labels, which makes the column a category.

    Where only a few numbers have labels, such as the ends of a scale, the column stays numeric.
    """
    for j, labels in grid.value_labels.items():
        name, codes = grid.names[j], grid.columns[j].to_pandas()
        found = [code for code in codes.dropna().unique().tolist() if code != ""]
        labelled = {code: labels[code] for code in found if labels.get(code, "").strip()}
        no_answers = [c for c in labelled if fold(labels[c]) in NO_ANSWER_WORDS | MISSING_WORDS]
        known = like.of(name)
        guessing = (
            not (known and known.kind) and name not in overrides.categorical | overrides.numeric
        )
        wanted = name in overrides.categorical or bool(known and known.kind != "number")
        wanted &= name not in overrides.numeric
        if guessing:
            answers = len(found) - len(no_answers)
            wanted = is_text(grid.columns[j]) or 2 * (len(labelled) - len(no_answers)) > answers
        if wanted:
            if declared := [c for c in found if value_text(c) in overrides.missing_in(name)]:
                codes = codes.mask(codes.isin(declared))
            grid.columns[j] = text_cells(codes.astype(object).replace(labelled))
            grid.categories.add(j)
            if guessing:
                advice = f"To use the codes as numbers, give {remedy('numeric', name)}."
                findings.note(name, "the codes were replaced by the file's value labels.", advice)
        elif no_answers:
            grid.columns[j] = pa.chunked_array([pa.array(codes.mask(codes.isin(no_answers)))])
            findings.note(
                name,
                f"the code labelled {labels[no_answers[0]]!r} was read as a missing value.",
                f"To keep it, give {remedy('categorical', name)}.",
            )
