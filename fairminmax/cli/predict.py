"""`fairminmax predict`."""

from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from fairminmax._support.text import distinct_names
from fairminmax.cli import options, output
from fairminmax.cli.chunks import ChunkWarnings, read_file_in_chunks
from fairminmax.errors import InputError

if TYPE_CHECKING:
    from fairminmax.encoders.table.cells.reading import Reading
    from fairminmax.encoders.table.schema import TableSchema


def predict(
    run: Annotated[Path, Argument(metavar="DIR", help="The folder that `train` wrote.")],
    file: Annotated[
        Path,
        Argument(metavar="FILE", help="A table with the model's columns, or a folder of images."),
    ],
    out: Annotated[
        Path | None,
        Option(
            metavar="FILE",
            help="A CSV, TSV, JSON, Parquet or Feather file. Default: standard output.",
        ),
    ] = None,
    overwrite: options.Overwrite = False,
    as_json: options.Json = False,
    encoding: options.Encoding = None,
    delimiter: options.Delimiter = None,
    decimal: options.Decimal = None,
    sheet: options.Sheet = None,
    header_row: options.HeaderRow = None,
    date_order: options.DateOrder = None,
    latest_year: options.LatestYear = None,
    missing: options.Missing = None,
    skip_unreadable: Annotated[
        bool,
        Option("--skip-unreadable", help="List images that cannot be read, and predict the rest."),
    ] = False,
    backbone: options.BackboneCopy = None,
    device: options.Device = None,
) -> None:
    """Add a saved model's predictions to a table.

    Every row and column is kept, in order. The file needs no label and no group column. It is
    read as the training file was, and a warning names any column that has changed since. CSV,
    Parquet and a folder of Parquet parts may be larger than memory.

    \b
    Examples:
      fairminmax predict runs/loans new.csv --out scored.csv
      fairminmax predict runs/loans new.xlsx --json
      fairminmax predict runs/birds photos/ --skip-unreadable
    """
    if out is not None:
        out = out.expanduser()
        output.check_table_target(out, overwrite)
        if out.exists() and file.exists() and out.samefile(file):
            raise InputError(f"{out} is the input file. Write the predictions to another.")
    from fairminmax.cli.media_input import Answers, as_table
    from fairminmax.cli.run_columns import RunColumns
    from fairminmax.cli.scored_rows import printed_csv, printed_json, scored
    from fairminmax.cli.value_maps import with_maps
    from fairminmax.data.files.writing import OutputFormat, table_writer
    from fairminmax.encoders.backbones.columns import named_columns
    from fairminmax.encoders.table.drift_sample import DriftSample
    from fairminmax.estimator.saving import load_model
    from fairminmax.groups.spellings import value_text

    with output.collected_warnings() as warned, ExitStack() as stack:
        model, columns = load_model(run, backbone=backbone), RunColumns.load(run)
        model.set_params(device=device)
        classes = [value_text(label) for label in model.classes_]
        inputs = [str(name) for name in named_columns(model.text, model.image)]
        listing = stack.enter_context(as_table(file, model, encoding))
        # Paths start from the table's folder.
        answers = Answers(
            model, file / "_" if listing and file.expanduser().is_dir() else file, skip_unreadable
        )
        remember = stack.enter_context(printed_json(classes)) if as_json else None
        write = stack.enter_context(table_writer(out)) if out else None
        if not out and not as_json:
            write = stack.enter_context(printed_csv())
        table = stack.enter_context(
            read_file_in_chunks(
                listing or file,
                "Predicting",
                encoding=None if listing else encoding,
                delimiter=delimiter,
                decimal=decimal,
                sheet=sheet,
                header_row=header_row,
                date_order=date_order,
                latest_year=latest_year,
                missing=missing,
                as_written=inputs,
                like=reading_of(model.schema_),
            )
        )
        if blank := table.blank_lines:
            output.tell(
                f"Note: {len(blank):,} blank row(s), from line {blank[0]}, got no prediction and "
                "are not in the output."
            )
        added = ["prediction", *(f"probability_{name}" for name in classes)]
        names = distinct_names([*table.names, *added])
        has_types = out is not None and OutputFormat.of(out).has_types
        of_chunks, sample = ChunkWarnings(table), DriftSample(model.schema_, table.rows)
        for chunk in table:
            frame = options.with_names(chunk.frame, inputs)
            frame = with_maps(frame, columns.maps, columns.separator) if columns else frame
            with of_chunks.of_rows(frame.index), sample.taking(frame):
                chances = answers.of(frame)
            if write:
                write(scored(chunk, chances, classes, names, has_types))
            if remember:
                remember(chances)
        sentences = [*sample.changes(), *of_chunks.sentences(), *answers.sentences(table.rows)]
    for sentence in dict.fromkeys([*warned, *sentences]):
        output.tell(f"Warning: {sentence}")
    if out is not None:
        place = names[len(table.names)]
        output.tell(f"Wrote {table.rows:,} rows to {out}; the predictions are in {place!r}.")


def reading_of(schema: "TableSchema | None") -> "Reading":
    """How to read a file for a model. Columns that the model does not use are only copied."""
    from fairminmax.encoders.table.cells.reading import AS_WRITTEN, RELEASE_0_1, Reading

    if schema is None:
        return Reading(others=AS_WRITTEN)
    if schema.reading is None or not schema.named:
        return RELEASE_0_1
    return replace(schema.reading, others=AS_WRITTEN)
