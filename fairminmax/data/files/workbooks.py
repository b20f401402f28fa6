"""Excel and OpenDocument workbooks."""

import io
from collections.abc import Collection, Iterable
from typing import Any

from python_calamine import CalamineError, CalamineSheet, CalamineWorkbook, SheetVisibleEnum

from fairminmax.data.files.table_layout import build_grid
from fairminmax.encoders.table.cells.grid import Grid, check_size
from fairminmax.errors import InputError
from fairminmax.groups.spellings import fold, value_text


def read_workbook(
    content: bytes, sheet: str | int | None, header_row: int | None, notes: list[str]
) -> Grid:
    """The table on one sheet."""
    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        chosen = _only_table(book, notes) if sheet is None else _named(book, sheet)
        check_size(chosen.height or 1, chosen.width or 1)
        rows = chosen.to_python(skip_empty_area=False)
    except CalamineError as error:
        raise InputError(
            f"The workbook cannot be opened ({error}). Save it again, with no password."
        ) from None

    def table(found: list[str]) -> Grid:
        texts = ((line, [_cell_text(cell) for cell in row]) for line, row in enumerate(rows, 1))
        return build_grid(texts, header_row, found)

    # A title is often merged across the table, and must not come to look like its header.
    ranges = getattr(chosen, "merged_cell_ranges", None) or ()
    merged = [each for each in ranges if each[0][0] < len(rows) and each[0][1] < len(rows[0])]
    _fill_down(rows, merged)
    found: list[str] = []
    grid = table(found)
    body = set(grid.lines) if merged else set()
    if _fill_across(rows, merged, body):
        grid = table(found := [])
    notes += found
    if any(top + 1 in body for (top, _), _ in merged):
        notes.append("Merged cells were read as if each of their cells held the value.")
    grid.points_are_decimal = False
    grid.stored_numbers = {
        j for j in range(len(grid.names)) if any(isinstance(row[j], float) for row in rows)
    }
    return grid


def _fill_down(rows: list[list[Any]], merged: Iterable[Any]) -> None:
    for (top, left), (bottom, _) in merged:
        for row in rows[top + 1 : bottom + 1]:
            # A tall row, whose cells are all merged down, is still one row.
            if any(cell != "" for cell in row):
                row[left] = rows[top][left]


def _fill_across(rows: list[list[Any]], merged: Iterable[Any], lines: Collection[int]) -> bool:
    """Fill the merged cells on these lines, but for headings that have a line to themselves."""
    changed = False
    for (top, left), (bottom, right) in merged:
        for line, row in enumerate(rows[top : bottom + 1] if right > left else (), top + 1):
            if line in lines and sum(cell != "" for cell in row) > 1:
                row[left : right + 1] = [row[left]] * len(row[left : right + 1])
                changed = True
    return changed


def _cell_text(cell: Any) -> str:
    return cell if isinstance(cell, str) else value_text(cell)


def _named(book: CalamineWorkbook, sheet: str | int) -> CalamineSheet:
    names = book.sheet_names
    choices = {str(number): name for number, name in enumerate(names, 1)}
    choices |= {fold(name): name for name in names}
    if fold(str(sheet)) not in choices:
        raise InputError(f"There is no sheet {sheet!r}. Give --sheet one of {names}.")
    return book.get_sheet_by_name(choices[fold(str(sheet))])


def _only_table(book: CalamineWorkbook, notes: list[str]) -> CalamineSheet:
    shown = [info.name for info in book.sheets_metadata if info.visible == SheetVisibleEnum.Visible]
    sheets = [book.get_sheet_by_name(name) for name in shown or book.sheet_names]
    if not sheets:
        raise InputError("The workbook has no sheets.")
    tables = [sheet for sheet in sheets if sheet.height > 1 and sheet.width > 1]
    if len(tables) > 1:
        names = [sheet.name for sheet in tables]
        raise InputError(f"Several sheets hold a table: {names}. Choose one with --sheet.")
    chosen = tables[0] if tables else max(sheets, key=lambda sheet: sheet.height)
    if len(sheets) > 1:
        notes.append(f"The sheet {chosen.name!r} was read; --sheet chooses another.")
    return chosen
