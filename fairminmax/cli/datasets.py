"""`fairminmax datasets`."""

from pathlib import Path
from textwrap import fill
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from fairminmax.cli import options, output
from fairminmax.errors import InputError

if TYPE_CHECKING:
    from fairminmax.data.catalogue.dataset_info import DatasetInfo

_FIELDS = "name", "task", "rows", "sensitive", "default_groups", "availability", "source", "licence"


def datasets(
    name: Annotated[str | None, Argument(metavar="[NAME]", help="Describe this one alone.")] = None,
    out: Annotated[
        Path | None, Option(metavar="FILE", help="Write its table, as the name says.")
    ] = None,
    data_path: options.DataPath = None,
    overwrite: options.Overwrite = False,
    as_json: options.Json = False,
) -> None:
    """List the named data sets, or describe or export one.

    \b
    Examples:
      fairminmax datasets
      fairminmax datasets german --out german.csv
    """
    from fairminmax.data.catalogue.dataset_info import dataset_info, list_datasets

    if out is not None and name is None:
        raise InputError("Name the data set to write, such as: datasets german --out german.csv")
    if data_path is not None and out is None:
        raise InputError("--data-path has no effect without --out. Pass both, or neither.")
    if name is None:
        if as_json:
            output.print_json([_facts(info) for info in list_datasets()])
        else:
            _print_list(list_datasets())
        return
    info = dataset_info(name)
    if out is not None:
        from fairminmax.data.catalogue.tabular_dataset import load_dataset
        from fairminmax.data.files.writing import write_table

        output.check_table_target(out := out.expanduser(), overwrite)
        dataset = load_dataset(name, path=data_path)
        write_table(dataset.table, out)
        output.tell(
            f"Wrote {len(dataset.table):,} rows to {out}; the target is {dataset.label.name!r}."
        )
    if as_json:
        output.print_json(_facts(info))
        return
    for field, value in _facts(info).items():
        text = (
            (" " if field == "caveats" else ", ").join(value) if isinstance(value, tuple) else value
        )
        title = f"{field.replace('_', ' ').capitalize()}:".ljust(16)
        print(
            fill(
                str(text),
                80,
                initial_indent=title,
                subsequent_indent=" " * 16,
                break_long_words=False,
            )
        )


def _facts(info: "DatasetInfo") -> dict[str, Any]:
    return {field: getattr(info, field) for field in (*_FIELDS, "caveats")}


def _print_list(infos: list["DatasetInfo"]) -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Column, Table

    headers = Column("Name", no_wrap=True), Column("Rows", justify="right", no_wrap=True)
    table = Table(*headers, "Sensitive", Column("Where", no_wrap=True), "Task", box=box.SIMPLE_HEAD)
    for info in infos:
        sensitive = ", ".join(info.sensitive)
        table.add_row(info.name, f"{info.rows:,}", sensitive, info.availability, info.task)
    Console().print(table)
    print("For a source, licence and caveats: fairminmax datasets NAME")
