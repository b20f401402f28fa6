"""Fitting the encoders of a training set, in each way that held-out rows may prefer."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from fairminmax._support.arrays import Ids, take
from fairminmax._support.warning import Notes
from fairminmax.encoders.backbones.columns import backbone_of_each, named_columns
from fairminmax.encoders.backbones.encoder import backbone_encoders
from fairminmax.encoders.encoder import Encoder, Progress
from fairminmax.encoders.image.encoder import ImageEncoder
from fairminmax.encoders.inputs import InputEncoder
from fairminmax.encoders.sparse import SparseEncoder
from fairminmax.encoders.table.column_note import ColumnNote
from fairminmax.encoders.table.encoder import TableEncoder
from fairminmax.encoders.table.schema import NoFeaturesError
from fairminmax.encoders.text.encoder import NGRAMS, TextEncoder
from fairminmax.errors import InputError
from fairminmax.groups.spellings import find_column
from fairminmax.models.cross_fitting.fold_models import ModelRows
from fairminmax.models.training_set import TrainingSet

# Encoders learn nothing more from further rows, and copying those would cost memory.
_ENCODER_ROWS = 200_000
# Piecewise features are about ten for each number. Beyond this many, z-scores alone are tried.
_MOST_PIECEWISE_NUMBERS = 64


@dataclass(frozen=True)
class ColumnOptions:
    """The estimator's options that say how X is read."""

    encoding: Any
    categorical: Sequence[Hashable] | None
    numeric: Sequence[Hashable] | None
    missing: Sequence[Any] | Mapping[Any, Sequence[Any]] | None
    text: Hashable | Sequence[Hashable] | None
    image: Hashable | None
    backbone: Any
    ngrams: bool
    max_tokens: int | None
    device: Any


def fit_readers(options: ColumnOptions, data: TrainingSet, progress: Progress) -> list[Encoder]:
    """The fitted encoders of a sparse matrix, a text and an image, of those that X has."""
    sample = _sample(data)
    X = take(data.X, sample)
    readers: list[Encoder] = [SparseEncoder().fit(X)] if sparse.issparse(X) else []
    text_encoder: Any = partial(TextEncoder, max_tokens=options.max_tokens)
    for kind, backbone in backbone_of_each(options.backbone, options.text, options.image).items():
        make = text_encoder if kind == "text" else ImageEncoder
        encoder = make(getattr(options, kind), backbone, device=options.device)
        encoder.progress = progress
        readers.append(encoder.fit(X, data.class_ids[sample]))
    return readers


def encode(
    options: ColumnOptions,
    data: TrainingSet,
    readers: Sequence[Encoder],
    notes: Notes,
    reads_raw: bool = False,
) -> tuple[list[InputEncoder], ModelRows]:
    """The encoders to choose among, which differ only in how numbers expand, and all rows."""
    sample = _sample(data)
    X, class_ids = take(data.X, sample), data.class_ids[sample]
    table = _table_encoder(options, X, class_ids, bool(readers), notes, reads_raw)
    inputs = InputEncoder(table, readers, _ngram_encoder(options, readers, X))
    try:
        encoded = inputs.read(data.X)
    finally:
        for reader in readers:
            reader.progress = None
    encoders = [inputs := inputs.scaled_to(encoded[sample])]
    if table is not None and options.encoding == "auto":
        numbers = table.schema.category_counts.count(0)
        if 0 < numbers <= _MOST_PIECEWISE_NUMBERS:
            piecewise = table.fit_feature_map(encoded.table[sample], "piecewise", class_ids)
            encoders.append(inputs.with_feature_map(piecewise))
    return encoders, ModelRows(inputs, encoded, data.X if reads_raw else None)


def _sample(data: TrainingSet) -> Ids:
    if len(data.training) <= _ENCODER_ROWS:
        return data.training
    return np.sort(np.random.default_rng(data.seed).choice(data.training, _ENCODER_ROWS, False))


def _ngram_encoder(
    options: ColumnOptions, readers: Sequence[Encoder], X: Any
) -> TextEncoder | None:
    """A backbone knows what a text means, and n-grams learn this task's own words and spellings."""
    has_backbone = any(isinstance(each, TextEncoder) and each.source for each in readers)
    return TextEncoder(options.text, NGRAMS).fit(X) if has_backbone and options.ngrams else None


def _table_encoder(
    options: ColumnOptions, X: Any, class_ids: Ids, has_others: bool, notes: Notes, reads_raw: bool
) -> TableEncoder | None:
    overrides = {name: getattr(options, name) for name in ("categorical", "numeric", "missing")}
    if sparse.issparse(X) and any(value is not None for value in overrides.values()):
        raise InputError("categorical, numeric and missing have no effect on a sparse matrix.")
    if isinstance(X, pd.DataFrame):
        X = X.drop(columns=list(_special_columns(options, X)))
    if not sparse.issparse(X) and X.ndim == 2 and (X.shape[1] or not has_others):
        encoding: Any = "standard" if options.encoding == "auto" else options.encoding
        try:
            table = TableEncoder(encoding, **overrides).fit(X, class_ids)
        except NoFeaturesError:
            if not has_others and not reads_raw:
                raise
        else:
            if not reads_raw:  # Such a model reads the columns in its own way.
                notes.add(*table.schema.guesses)
                notes.warn(*table.schema.warnings)
            return table
    if not has_others:
        notes.add(
            "No column of X could be used to infer the group, so the decision is the same in all "
            "groups. For a column of text, pass a DataFrame and name the column as text."
        )
    return None


def _special_columns(options: ColumnOptions, X: pd.DataFrame) -> dict[Any, str]:
    wanted = {"text": options.text, "image": options.image}
    return {find_column(name, X): kind for kind in wanted for name in named_columns(wanted[kind])}


def column_notes(
    options: ColumnOptions, X: Any, inputs: InputEncoder, fine_tuned: bool
) -> tuple[ColumnNote, ...]:
    """A note for every column of a table, in order."""
    of_table = () if inputs.table is None else inputs.table.schema.notes
    if not isinstance(X, pd.DataFrame):
        return of_table
    unused = ColumnNote("", "unused", "left out: it cannot serve as a feature")
    notes = {str(name): replace(unused, column=str(name)) for name in X.columns}
    notes |= {note.column: note for note in of_table}
    encoders = {encoder.kind: encoder for encoder in backbone_encoders(inputs.others)}
    for name, kind in _special_columns(options, X).items():
        encoder = encoders[kind]
        reader = "n-grams" if encoder.source is None else encoder.source.name
        action = f"read with {reader}{', fine-tuned' * fine_tuned}"
        if kind == "text" and inputs.ngrams is not None:
            action += ", and as n-grams"
        notes[str(name)] = ColumnNote(str(name), kind, action)
    return tuple(notes.values())
