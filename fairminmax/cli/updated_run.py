"""A run's folder as `update` reads it, replaces it and restores it."""

import json
import shutil
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

from fairminmax._support.files import locked, staged_folder
from fairminmax._support.format_versions import check_format_version
from fairminmax._support.records import from_plain, to_plain
from fairminmax.cli import options, output
from fairminmax.cli.predict import reading_of
from fairminmax.cli.run_columns import RunColumns
from fairminmax.encoders.backbones.columns import named_columns
from fairminmax.errors import InputError
from fairminmax.estimator.classifier import MinMaxClassifier
from fairminmax.estimator.saving import MODEL_FILES, load_model, save_model
from fairminmax.reporting.report import Report, read_report
from fairminmax.reporting.updates import UpdateHistory

FORMAT_VERSION = 1
_CHANGED = (
    *MODEL_FILES,
    *output.REPORT_FILES,
    options.COLUMNS_FILE,
    options.HISTORY_FILE,
    options.UPDATE_EVENTS,
)


def run_folder(path: Path) -> Path:
    path = path.expanduser()
    if not path.exists():
        raise InputError(f"There is no {path}. Give the folder that `fairminmax train` wrote.")
    return path.parent if path.is_file() else path


@dataclass(frozen=True)
class UpdatedRun:
    """`report` is None in a folder that `save_model` wrote."""

    folder: Path
    model: MinMaxClassifier
    report: Report | None
    history: UpdateHistory

    @classmethod
    def open(cls, folder: Path, backbone: Sequence[Path] | None) -> Self:
        model = load_model(folder, backbone=backbone)  # It also ends the moves of a killed writer.
        report = read_report(folder) if (folder / "report.json").exists() else None
        # A history beside a model that has had no update is that of a model that was replaced.
        history = _history(folder / options.HISTORY_FILE) if model._fitted.updates else None
        return cls(folder, model, report, history or UpdateHistory())

    def columns(
        self, target: str | None, groups: Sequence[str] | None, weight: str | None
    ) -> RunColumns:
        """What the run remembers; failing that, what its model and its report know."""
        model, data = self.model, self.report and self.report.data
        coders = model._fitted.coders
        known = coders.groups.column_names if coders.groups else data.group_columns if data else ()
        found = RunColumns.load(self.folder) or RunColumns(
            data.target if data else coders.labels.name,
            known,
            text=[str(name) for name in named_columns(model.text, None)],
            image=None if model.image is None else str(model.image),
            reading=replace(reading_of(model.schema_), others=None).to_dict(),
        )
        return replace(
            found,
            target=target or found.target,
            groups=groups or found.groups,
            weight=weight or found.weight,
        )

    def save(self, history: UpdateHistory, columns: RunColumns) -> None:
        from fairminmax.reporting.tensorboard.update_curves import write_update_curves

        folder = self.folder
        with staged_folder(folder, (*_CHANGED, options.BEFORE_UPDATE), True, "") as scratch:
            _copy(folder, scratch / options.BEFORE_UPDATE)
            save_model(self.model, scratch)
            (RunColumns.load(folder) or columns).save(scratch)
            content = {"format_version": FORMAT_VERSION, **to_plain(history)}
            (scratch / options.HISTORY_FILE).write_text(json.dumps(content) + "\n", "ascii")
            write_update_curves(history, scratch / options.UPDATE_EVENTS)
            if self.report is not None:
                output.write_report(replace(self.report, updates=history), scratch)


def undo_update(folder: Path) -> None:
    from fairminmax.reporting.tensorboard.update_curves import write_update_curves

    before = folder / options.BEFORE_UPDATE
    with locked(folder), staged_folder(folder, (*_CHANGED, before.name), True, "") as scratch:
        if not all((before / name).exists() for name in MODEL_FILES):
            raise InputError(f"{folder} has no update to undo. Only the last one can be undone.")
        _copy(before, scratch)
        if history := _history(before / options.HISTORY_FILE):
            write_update_curves(history, scratch / options.UPDATE_EVENTS)


def _copy(source: Path, target: Path) -> None:
    """The files that an update changes. Its curves are left out, or TensorBoard would show both."""
    target.mkdir(exist_ok=True)
    for path in filter(Path.is_file, (source / name for name in _CHANGED)):
        shutil.copy(path, target)


def _history(path: Path) -> UpdateHistory | None:
    try:
        content = json.loads(path.read_bytes())
        check_format_version(path, content["format_version"], FORMAT_VERSION)
        history: UpdateHistory = from_plain(UpdateHistory, content, path.name)
    except FileNotFoundError:
        return None
    except (json.JSONDecodeError, UnicodeError, LookupError, TypeError) as error:
        raise InputError(
            f"{path} is damaged ({error}). Restore it, or delete it to start its history anew."
        ) from None
    return history
