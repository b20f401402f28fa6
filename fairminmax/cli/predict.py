"""`fairminmax predict`."""

import sys
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from fairminmax._support.text import distinct_names, printable
from fairminmax.cli import options, output
from fairminmax.errors import InputError

if TYPE_CHECKING:
    from fairminmax.encoders.table.cells.reading import Reading
    from fairminmax.encoders.table.schema import TableSchema


def predict(
    run: Annotated[Path, Argument(metavar="DIR", help="The folder that `train` wrote.")],
    file: Annotated[Path, Argument(metavar="FILE", help="A table with the model's columns.")],
    out: Annotated[
        Path | None, Option(metavar="FILE", help="A CSV or TSV file. Default: standard output.")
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
) -> None:
    """Add a saved model's predictions to a table.

    Every row and column is kept, in order. The file needs no label and no group column. It is
    read as the training file was, and a warning names any column that has changed since.

    \b
    Examples:
      fairminmax predict runs/loans new.csv --out scored.csv
      fairminmax predict runs/loans new.xlsx --json
    """
    if out is not None:
        out = out.expanduser()
        output.check_csv_target(out, overwrite)
        if out.exists() and file.exists() and out.samefile(file):
            raise InputError(f"{out} is the input file. Write the predictions to another.")
    from fairminmax.cli.run_columns import RunColumns
    from fairminmax.cli.value_maps import with_maps
    from fairminmax.data.files.csv_output import print_csv, write_csv
    from fairminmax.groups.spellings import value_text
    from fairminmax.training import load_model

    with output.collected_warnings() as warned:
        model = load_model(run)
        inputs = [str(name) for name in (model.text, model.image) if name is not None]
        image = None if model.image is None else str(model.image)
        table = options.read_file(
            file,
            encoding=encoding,
            delimiter=delimiter,
            decimal=decimal,
            sheet=sheet,
            header_row=header_row,
            date_order=date_order,
            latest_year=latest_year,
            missing=missing,
            as_written=inputs,
            like=_reading_of(model.schema_),
        )
        frame = options.with_images(options.with_names(table.frame, inputs), image, file)
        frame = with_maps(frame, columns.maps) if (columns := RunColumns.load(run)) else frame
        chances = model.predict_proba(frame)
    for sentence in dict.fromkeys(warned):
        output.tell(f"Warning: {sentence}")

    classes = [value_text(label) for label in model.classes_]
    labels = [classes[k] for k in chances.argmax(1)]
    added = ["prediction", *(f"probability_{name}" for name in classes)]
    names = distinct_names([*table.cells.columns, *added])[-len(added) :]
    scored = table.cells.assign(**dict(zip(names, [labels, *chances.T.round(6)], strict=True)))
    if out is not None:
        write_csv(scored, out)
        output.tell(f"Wrote {len(scored):,} rows to {out}; the predictions are in {names[0]!r}.")
    if as_json:
        output.print_json(
            {"classes": classes, "predictions": labels, "probabilities": chances.tolist()}
        )
    elif out is None:
        if sys.stdout.isatty():
            scored = scored.map(lambda cell: printable(cell) if isinstance(cell, str) else cell)
            scored = scored.rename(columns=printable)
        sys.stdout.flush()
        print_csv(scored, sys.stdout.buffer)


def _reading_of(schema: "TableSchema | None") -> "Reading":
    """How to read a file for a model. Columns that the model does not use are only copied."""
    from fairminmax.encoders.table.cells.reading import AS_WRITTEN, RELEASE_0_1, Reading

    if schema is None:
        return Reading(others=AS_WRITTEN)
    if schema.reading is None or not schema.named:
        return RELEASE_0_1
    return replace(schema.reading, others=AS_WRITTEN)
