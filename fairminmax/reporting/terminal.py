"""A report in the terminal."""

from collections import defaultdict
from collections.abc import Iterator

from rich import box
from rich.console import Console, RenderableType
from rich.table import Table as Grid
from rich.text import Text

from fairminmax._support.arguments import whole_number
from fairminmax._support.text import listed, printable
from fairminmax.reporting import requirements, sentences, tables
from fairminmax.reporting.report import Report
from fairminmax.reporting.updates import UpdateHistory

_COLUMNS_NAMED = 8
_ACTIONS_LISTED = 12
_GAP = 2
# In a narrower terminal, three models' intervals would leave no room for the groups' names.
_WIDTH_FOR_ALL_INTERVALS = 110


def print_report(report: Report, console: Console | None = None, *, max_groups: int = 40) -> None:
    """Print the tables, the findings and the warnings.

    No name in the report is read as markup or as a terminal escape.

    Args:
        report: What a run or an audit found.
        console: A rich Console. By default the report goes to standard output.
        max_groups: The most groups to list. Those that are served worst come first.

    >>> from fairminmax.evaluation import group_metrics
    >>> from fairminmax.reporting import DataDescription
    >>> metrics = group_metrics([1, 0, 1, 0], [1, 0, 0, 0], ["a", "a", "b", "b"])
    >>> report = Report(data=DataDescription("loans.csv", "repaid", ["region"]), test=metrics)
    >>> print_report(report, Console(color_system=None))  # doctest: +ELLIPSIS
    loans.csv: predicting repaid, grouped by region
    ...
    """
    console = console or Console()
    for block in _Layout(
        console.encoding, console.width, whole_number("max_groups", max_groups, 1)
    ).blocks(report):
        console.print(block)


def print_update(history: UpdateHistory, console: Console | None = None) -> None:
    """Print what the latest file showed."""
    console = console or Console()
    for block in _Layout(console.encoding, console.width, 40).update_blocks(history):
        console.print(block)


class _Layout:
    def __init__(self, encoding: str, width: int, max_groups: int) -> None:
        self._encoding, self._width, self._max_groups = encoding, width, max_groups

    def blocks(self, report: Report) -> Iterator[RenderableType]:
        data = report.data
        about = f"{data.name}: predicting {data.target}"
        if data.group_columns:
            about += f", grouped by {', '.join(data.group_columns)}"
        yield self._text(about, "bold")
        if sizes := [f"{count:,} {part}" for part, count in data.rows.items() if count]:
            yield self._text("Rows: " + ", ".join(sizes))
        yield from map(self._text, sentences.about_rows(report))
        for reason, count in data.left_out.items():
            if count:
                yield self._text(f"Rows left out: {count:,} ({reason})")
        if report.columns:
            yield from self._heading("Columns")
            yield self._notes(self._column_notes(report))

        accuracy = "Test accuracy" if report.ordinary_test else "Accuracy"
        yield from self._heading(f"{accuracy} by group, with 95% intervals (* worst)")
        roomy = not report.threshold_test or self._width >= _WIDTH_FOR_ALL_INTERVALS
        by_group = tables.accuracy_table(report, baseline_intervals=roomy)
        yield from self._table(by_group, self._max_groups)
        if not report.ordinary_test and (rates := tables.rates_table(report.test)):
            yield from self._heading(f'Rates of predicting "{report.test.positive_label}"')
            yield from self._table(rates, self._max_groups)
        if ranking := tables.ranking_table(report.test):
            yield from self._heading(f'Scores for "{report.test.positive_label}", by group')
            yield from self._table(ranking, self._max_groups)
        yield Text()
        if report.threshold_test:
            yield self._text("All groups (the change is from the moved threshold)", "bold")
        yield from self._table(tables.overall_table(report, baseline_intervals=roomy))
        if report.costs:
            yield self._text(requirements.costs_sentence(report))
        if report.tradeoff_curve:
            yield from self._heading("Accuracy along the trade-off (choose by validation)")
            yield from self._table(tables.tradeoff_table(report))
            yield from map(self._text, filter(None, [report.tradeoff_note]))
        if report.requirements:
            yield from self._heading("Requirements")
            yield from self._table(requirements.table(report))
            yield self._notes(list(requirements.notes(report)))
        if search := report.subgroups:
            yield from self._heading("Subgroups that are served worse")
            if search.found:
                yield from self._table(tables.subgroups_table(search))
            yield self._text(sentences.search_method(search))

        yield Text()
        yield self._text(report.summary, "bold")
        for sentence in sentences.comparisons(report):
            yield self._text(sentence)
        if report.certificate:
            yield from self._heading("Certificate")
            yield self._text(sentences.certificate(report.certificate, report))
        if report.updates:
            yield from self._heading("After deployment")
            yield from self.update_blocks(report.updates)
        if warnings := report.warnings:
            yield from self._heading("Warnings", "bold yellow")
            yield self._notes(list(warnings))

    def update_blocks(self, history: UpdateHistory) -> Iterator[RenderableType]:
        latest = history.files[-1]
        overall = (
            "" if latest.accuracy is None else f", {latest.accuracy:.1%} of them answered rightly"
        )
        yield self._text(f"{latest.name}: {latest.rows:,} labelled rows{overall}", "bold")
        if latest.unlabelled:
            yield self._text(f"{latest.unlabelled:,} more have no label yet, and were skipped.")
        if latest.groups:
            yield from self._heading("Accuracy by group, with 95% intervals")
            yield from self._table(tables.update_table(latest), self._max_groups)
        if history.requirements:
            yield from self._heading("Requirements")
            yield from self._table(tables.stream_requirements_table(history))
        yield from self._heading(history.verdict(), "bold red" if history.alerts else "bold")
        if history.alerts:
            yield self._notes([f"Alert: {alert}" for alert in history.alerts])

    def _text(self, text: str, style: str = "") -> Text:
        encoded = printable(text).encode(self._encoding, "backslashreplace")
        return Text(encoded.decode(self._encoding), style)

    def _heading(self, text: str, style: str = "bold") -> Iterator[Text]:
        yield Text()
        yield self._text(text, style)

    def _notes(self, notes: list[str]) -> Grid:
        grid = Grid.grid(padding=(0, 1))
        grid.add_column()
        grid.add_column(overflow="fold")
        for note in notes:
            grid.add_row("-", self._text(note))
        return grid

    @staticmethod
    def _column_notes(report: Report) -> list[str]:
        alike = defaultdict(list)
        for note in report.columns:
            alike[f"{note.kind}, {note.action}"].append(note.column)
        notes = [f"{listed(names, _COLUMNS_NAMED)}: {done}" for done, names in alike.items()]
        if len(notes) > _ACTIONS_LISTED:
            # Which columns the model never saw matters more than how the others were encoded.
            notes.sort(key=lambda note: "left out" not in note)
            notes[_ACTIONS_LISTED:] = ["report.html and report.json list every column"]
        return notes

    def _table(self, table: tables.Table, most: int | None = None) -> Iterator[RenderableType]:
        rows = table.rows[:most]
        names = [self._text(row[0].text) for row in rows]
        columns, widths = [], []
        for place, header in enumerate(table.headers[1:], 1):
            ends = max(len(row[place].interval) for row in rows)
            columns.append([self._figure(row[place], ends) for row in rows])
            widths.append(max(*map(len, columns[-1]), _width_in_two_lines(header)))
            for figure in columns[-1]:  # Rich would strip the blank in place of an interval.
                figure.align("right", widths[-1])
                figure.justify = "left"
        room = self._width - sum(widths) - _GAP * len(widths)
        longest = max(len(table.headers[0]), *(name.cell_len for name in names))
        widths.insert(0, max(min(longest, room), len(table.headers[0]), 1))
        grid = _grid(table.headers, widths)
        if longest <= room:
            for cells in zip(names, *columns, strict=True):
                grid.add_row(*cells)
            yield grid
        else:  # Squeezed beside their figures, long names would break in the middle of words.
            yield grid
            for name, *figures in zip(names, *columns, strict=True):
                line = _grid(table.headers, widths, show_header=False)
                line.add_row("", *figures)
                yield from (name, line)
        if hidden := len(table.rows) - len(rows):
            yield Text(f"... and {hidden:,} more groups, in report.html and report.json", "dim")

    @staticmethod
    def _figure(cell: tables.Cell, interval_width: int) -> Text:
        text = Text.assemble(("*" * cell.worst + cell.text, "bold" if cell.worst else ""))
        if interval_width:
            text.append(f" {cell.interval:>{interval_width}}", "dim")
        return text


def _grid(headers: list[str], widths: list[int], *, show_header: bool = True) -> Grid:
    grid = Grid(
        box=box.SIMPLE_HEAD,
        show_header=show_header,
        show_edge=False,
        padding=(0, 0, 0, _GAP - 1),
        pad_edge=False,
    )
    for place, (header, width) in enumerate(zip(headers, widths, strict=True)):
        grid.add_column(header, justify="right" if place else "left", width=width, overflow="fold")
    return grid


def _width_in_two_lines(header: str) -> int:
    breaks = [at for at, letter in enumerate(header) if letter == " "]
    return min((max(at, len(header) - at - 1) for at in breaks), default=len(header))
