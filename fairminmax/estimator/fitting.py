"""One fit: rows are coded, a kind of model learns from them, and its evidence decides."""

import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from fairminmax._support.arrays import take, thin
from fairminmax._support.progress import progress_bars
from fairminmax._support.text import listed
from fairminmax._support.warning import Notes
from fairminmax.decision.decide import decide
from fairminmax.decision.decision import Rules, decided_probabilities
from fairminmax.decision.objective import Objective
from fairminmax.encoders.backbones.encoder import backbone_encoders
from fairminmax.encoders.encoder import Progress
from fairminmax.encoders.table.leaks import label_leaks
from fairminmax.errors import InputError
from fairminmax.estimator.coding import code_rows
from fairminmax.estimator.fitted import Description, FittedModel
from fairminmax.estimator.options import Options
from fairminmax.estimator.rows import Rows
from fairminmax.groups.counting import membership_matrix
from fairminmax.groups.group_coder import GroupCoder
from fairminmax.groups.label_coder import LabelCoder
from fairminmax.models.encoding import ColumnOptions, column_notes
from fairminmax.models.kind import Task, Trained
from fairminmax.models.training_set import TrainingSet

# From this many values on, a fit takes long enough to deserve a progress bar.
_LONG_FIT = 20_000_000
_LEAK_ROWS = 20_000


def fit_model(
    options: Options, rows: Rows, progress: Progress | None, classes: Any = None
) -> FittedModel:
    notes, labels = Notes(), _classes(rows, classes)
    objective = Objective.of(labels, **options.aims)
    data, coders = code_rows(rows, labels, options.groups, options.seed(), notes)
    columns = replace(options.columns, missing=rows.missing_in_features(options.columns.missing))
    is_long = _is_long(columns, data.X.size)
    verbose = is_long if options.verbose == "auto" else options.verbose
    # On small matrices BLAS's threads gain nothing, and spin on the cores that the trees need.
    blas = threadpool_limits(None if is_long or options.kind.reads_raw else 1, "blas")
    with blas, _shown(progress, verbose) as progress, _with_autograd():
        task = Task(data, columns, options.training, objective, progress, notes)
        trained = (options.fine_tuned or options.kind).fit(task)
        progress("Decision", 0.0)
        decision = decide(trained.evidence, objective)
        progress("Decision", 1.0)
    if options.training.certify and trained.training.certificate is None:
        from fairminmax.models.network.rows import TOO_LARGE

        notes.warn(TOO_LARGE)
    _note_flaws(trained.predictor.encoder.others, rows, coders.groups, notes)
    _note_leaks(trained, data, decision.rules, notes)
    actions = column_notes(columns, data.X, trained.predictor.encoder, bool(options.fine_tuned))
    description = Description(
        tuple(trained.predictor.described(actions, data.X)),
        n_columns=data.X.shape[1] if data.X.ndim == 2 else None,
        named=isinstance(data.X, pd.DataFrame),
        notes=tuple(notes.sentences),
    )
    return FittedModel(
        coders,
        trained.predictor,
        decision,
        trained.training,
        description,
        trained.stratifier,
        None,
        data.positions[trained.held_out_rows],
        trained.evidence.held_out.joint,
        trained.evidence,
    )


def _classes(rows: Rows, classes: Any) -> LabelCoder:
    """The classes of the rows, and any more that the user has announced."""
    labels = LabelCoder.fit(rows.y)
    if classes is None:
        return labels
    announced = replace(LabelCoder.fit(classes), name=labels.name)
    if (announced.transform(labels.classes) < 0).any():
        raise InputError(
            f"y has labels that are not among classes. List all of {listed(labels.names)}."
        )
    return announced


def _note_flaws(encoders: Any, rows: Rows, groups: GroupCoder | None, notes: Notes) -> None:
    """Such as blank texts. Copies of a row are counted too, so these are the rows as given."""
    for encoder in backbone_encoders(encoders):
        names = [] if groups is None else groups.names
        ids = np.full(len(rows), -1) if groups is None else groups.transform(rows.sensitive)
        encoder.note_flaws(rows.X, names, membership_matrix(ids, len(names)), notes)


def _note_leaks(trained: Trained, data: TrainingSet, rules: Rules, notes: Notes) -> None:
    """Only a model that is right nearly always can have a column that gives the label away."""
    table, held_out = trained.predictor.encoder.table, trained.evidence.held_out
    answers = decided_probabilities(held_out.joint, rules.costs[0]).argmax(1)
    if table is None or np.mean(answers == held_out.class_ids) < 0.9:
        return
    some = thin(data.class_ids, _LEAK_ROWS, data.seed)[0]
    for sentence, is_category in label_leaks(
        table.schema, take(data.X, some), data.class_ids[some]
    ).items():
        # A number may part the classes honestly, but a category that does is the label itself.
        (notes.warn if is_category and data.X.shape[1] > 2 else notes.add)(sentence)


def _with_autograd() -> AbstractContextManager[Any]:
    """The caller may be inside `torch.inference_mode()`, but only if torch has been imported."""
    return sys.modules["torch"].inference_mode(False) if "torch" in sys.modules else nullcontext()


def _is_long(columns: ColumnOptions, n_values: int) -> bool:
    backbone = columns.image is not None or columns.text is not None
    return n_values >= _LONG_FIT or (backbone and columns.backbone != "ngrams")


@contextmanager
def _shown(progress: Progress | None, verbose: bool) -> Iterator[Progress]:
    if progress is None and verbose:
        with progress_bars() as advance:
            yield advance
    else:
        yield progress or (lambda stage, done: None)
