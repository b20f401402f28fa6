"""A file of later rows, given to a model a stretch at a time."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from fairminmax.cli import options, output
from fairminmax.cli.chunks import ChunkWarnings, read_file_in_chunks
from fairminmax.cli.run_columns import RunColumns
from fairminmax.cli.split_flags import as_moments
from fairminmax.cli.training_input import checked_weights
from fairminmax.decision.sets import clopper_pearson
from fairminmax.decision.stream import ROUND_ROWS
from fairminmax.encoders.table.drift_sample import DriftSample
from fairminmax.errors import InputError
from fairminmax.estimator.classifier import MinMaxClassifier
from fairminmax.groups.spellings import value_text
from fairminmax.reporting.report_sections import RequirementResult
from fairminmax.reporting.updates import FileUpdate, GroupUpdate, Stretch, UpdateHistory

_STRETCHES, _LEAST_STRETCH = 30, 500


def learn_from(
    model: MinMaxClassifier,
    file: Path,
    columns: RunColumns,
    answers: str | None,
    reading: Mapping[str, Any],
) -> tuple[UpdateHistory, list[str]]:
    """Update `model` in place. Return the history of this file alone, and warnings about it."""
    flags = columns.read_options(file, **reading)
    stretches: list[Stretch] = []
    digest, skipped = 0, model.n_unlabelled_
    before = start = _seen(model)
    spans: list[Any] = []
    with read_file_in_chunks(file, "Updating", **flags) as table:
        of_chunks, sample = ChunkWarnings(table), DriftSample(model.schema_, table.rows)
        size = max(table.rows // _STRETCHES // ROUND_ROWS * ROUND_ROWS, _LEAST_STRETCH)
        for chunk in table:
            frame = columns.applied(chunk.frame, file)
            roles = _roles(frame, columns, answers, model, file, is_first=not stretches)
            digest += _digest(frame, model, columns)
            with of_chunks.of_rows(frame.index), sample.taking(frame):
                frame, span = _in_order(frame, columns.time)
                spans += span
                for places in np.array_split(np.arange(len(frame)), max(len(frame) // size, 1)):
                    rows = frame.iloc[places]
                    model.partial_fit(
                        rows, rows[columns.target], **{k: pick(rows) for k, pick in roles.items()}
                    )
                    stretches.append(_stretch(model, before, before := _seen(model)))
    rows_seen, right = np.subtract(before[:2], start[:2])
    whole, metrics = _stretch(model, start, before), model.stream_metrics_
    latest = FileUpdate(
        file.name,
        f"{digest % 2**64:016x}",
        int(rows_seen),
        model.n_unlabelled_ - skipped,
        float(right / rows_seen) if rows_seen else None,
        list(_groups(model, whole)),
    )
    required = model._fitted.decision.objective.requirements if metrics else ()
    history = UpdateHistory(
        [latest],
        [each for each in stretches if any(each.rows.values())],
        metrics,
        [RequirementResult.from_metrics(each, metrics) for each in required if metrics],
        [str(alert) for alert in model.alerts_],
    )
    unsorted = (
        f"{file} is too large to be sorted, and its rows are not in the order of {columns.time!r}, "
        "so some were learned from out of turn. Give --undo, sort the file, and update again."
    )
    sentences = [*sample.changes(), *of_chunks.sentences()]
    return history, sentences if spans == sorted(spans) else [*sentences, unsorted]


def _roles(
    frame: pd.DataFrame,
    columns: RunColumns,
    answers: str | None,
    model: MinMaxClassifier,
    file: Path,
    is_first: bool,
) -> dict[str, Any]:
    """For each further argument of `partial_fit`, how to take it from some rows."""
    roles: dict[str, Any] = {}
    try:
        groups = options.columns_named(columns.groups, frame)
        weights = options.columns_named([columns.weight] if columns.weight else [], frame)
    except InputError as error:
        raise InputError(
            f"{file}: {error} Name its columns with --group and --weight. Where a row's group is "
            "not known, leave the cell empty."
        ) from None
    if groups:
        roles["sensitive_features"] = lambda rows: rows[groups]
    if weights:
        roles["sample_weight"] = lambda rows: checked_weights(rows[weights[0]])
    features = {note.column for note in model.column_notes_}
    if answers is None and "prediction" in set(frame) - features - {columns.target}:
        answers = "prediction"
        if is_first:
            output.tell("Note: The column 'prediction' is taken as the answers given at the time.")
    if answers is not None:
        (name,) = options.columns_named([answers], frame)
        roles["answers"] = lambda rows: rows[name]
    return roles


def _in_order(frame: pd.DataFrame, time: str | None) -> tuple[pd.DataFrame, list[Any]]:
    """The rows by `time`, and their first and last moment if they have any."""
    if time not in frame:
        return frame, []
    moments = as_moments(frame[time])
    known = moments[pd.notna(moments)]
    span = [known.min(), known.max()] if len(known) else []
    return frame.iloc[moments.argsort(kind="stable")], span


def _digest(frame: pd.DataFrame, model: MinMaxClassifier, columns: RunColumns) -> int:
    """The same for the same rows, whatever the file's name, format and order."""
    used = {note.column for note in model.column_notes_} | {columns.target, columns.time or ""}
    hashes = np.zeros(len(frame), dtype=np.uint64)
    for name in sorted(used.union(columns.groups).intersection(frame)):
        column = frame[name]
        if column.dtype.kind in "biuf":
            values = column.to_numpy(float, na_value=np.nan)
        else:
            values = column.map(value_text, na_action="ignore").to_numpy(object, na_value="")
        hashes = pd.util.hash_array(hashes ^ pd.util.hash_array(values))
    return int(hashes.sum())


def _seen(model: MinMaxClassifier) -> tuple[int, int, dict[str, tuple[int, int]]]:
    """The stream's rows and right answers so far: in all, and by group."""
    fitted = model._fitted
    return (0, 0, {}) if fitted.updates is None else fitted.updates.seen(fitted.coders)


def _stretch(model: MinMaxClassifier, before: Any, after: Any) -> Stretch:
    gains = {
        name: np.subtract(now, before[2].get(name, 0)).tolist() for name, now in after[2].items()
    }
    rows, right = ({name: pair[place] for name, pair in gains.items()} for place in (0, 1))
    return Stretch(after[0], rows, right, {name: model.group_weights_[name] for name in gains})


def _groups(model: MinMaxClassifier, whole: Stretch) -> Iterator[GroupUpdate]:
    for name, promised, smallest_fall in model.promises_:
        rows, accuracy, interval = whole.rows.get(name, 0), whole.accuracy(name), None
        if accuracy is not None:
            low, high = clopper_pearson(np.array(accuracy), np.array(rows), 0.025)
            interval = float(low), float(high)
        weight = model.group_weights_[name]
        yield GroupUpdate(name, rows, accuracy, interval, promised, smallest_fall, weight)
