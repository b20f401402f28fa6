"""`fairminmax update`."""

from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from fairminmax.cli import options, output
from fairminmax.errors import InputError

_OF_RUN = "Default: that of the run."


def update(
    run: Annotated[Path, Argument(metavar="DIR", help="The folder that `train` wrote.")],
    file: Annotated[
        Path | None, Argument(metavar="FILE", help="Later rows with their labels, oldest first.")
    ] = None,
    dry_run: Annotated[bool, Option("--dry-run", help="Only measure; change nothing.")] = False,
    undo: Annotated[
        bool, Option("--undo", help="Restore the run as before the last update.")
    ] = False,
    answers: Annotated[
        str | None,
        Option(
            metavar="COLUMN",
            help="The answers that were given at the time. Default: 'prediction', if there is one.",
        ),
    ] = None,
    target: Annotated[str | None, Option(metavar="COLUMN", help=f"The label. {_OF_RUN}")] = None,
    group: Annotated[
        list[str] | None, Option(metavar="COLUMN", help=f"A group column. Repeatable. {_OF_RUN}")
    ] = None,
    weight: Annotated[str | None, Option(metavar="COLUMN", help=f"Row weights. {_OF_RUN}")] = None,
    as_json: options.Json = False,
    encoding: options.Encoding = None,
    delimiter: options.Delimiter = None,
    decimal: options.Decimal = None,
    sheet: options.Sheet = None,
    header_row: options.HeaderRow = None,
    date_order: options.DateOrder = None,
    latest_year: options.LatestYear = None,
    missing: options.Missing = None,
    backbone: options.BackboneCopy = None,
    device: options.Device = None,
) -> None:
    """Measure a saved model on later rows, and let it learn from them.

    Each row is scored before it is learned from. The run's model, report and dashboard are
    replaced together or not at all, and the same rows given twice count once. The exit status is 3
    if a group has fallen below its promise, or a requirement is no longer met.

    \b
    Examples:
      fairminmax update runs/loans march.csv
      fairminmax update runs/loans march.csv --dry-run --json
      fairminmax update runs/loans --undo
    """
    if undo == (file is not None) or (undo and dry_run):
        raise InputError("Give a file of later rows, or else --undo alone.")
    from fairminmax._support.files import locked
    from fairminmax._support.records import to_plain
    from fairminmax.cli.later_rows import learn_from
    from fairminmax.cli.updated_run import UpdatedRun, run_folder, undo_update
    from fairminmax.reporting.terminal import print_update

    run = run_folder(run)
    if file is None:
        undo_update(run)
        output.say(f"{run} is as it was before the last update.")
        return
    reading = {
        "encoding": encoding,
        "delimiter": delimiter,
        "decimal": decimal,
        "sheet": sheet,
        "header_row": header_row,
        "date_order": date_order,
        "latest_year": latest_year,
        "missing": missing,
    }
    lock = locked(run, on_wait=lambda: output.tell(f"Waiting for another update of {run} to end."))
    with nullcontext() if dry_run else lock, output.collected_warnings() as warned:
        opened = UpdatedRun.open(run, backbone)
        columns = opened.columns(target, group, weight)
        model = opened.model.set_params(device=device)
        found, sentences = learn_from(model, file, columns, answers, reading)
        latest = found.files[0]
        earlier = [each for each in opened.history.files if each.digest == latest.digest]
        history = opened.history if earlier else opened.history.followed_by(found)
        is_saved = bool(latest.rows) and not earlier and not dry_run
        if is_saved:
            opened.save(history, columns)

    shown = replace(history, files=earlier) if earlier else found
    if as_json:
        content = to_plain(replace(shown, stretches=()))
        output.print_json({"updated": is_saved, **content.pop("files")[0], **content})
    else:
        print_update(shown)
    for sentence in () if earlier else dict.fromkeys([*warned, *sentences]):
        output.tell(f"Warning: {sentence}")
    if earlier:
        ending = f"These rows were already learned from, as {earlier[0].name}. They count once."
    elif is_saved:
        ending = f"Updated {run}. To go back: fairminmax update {output.quoted(run)} --undo"
    else:
        ending = "The model was not changed" + (": no row has a label." if not latest.rows else ".")
    output.say(ending, aside=as_json)
    if shown.alerts:
        raise Exit(3)
