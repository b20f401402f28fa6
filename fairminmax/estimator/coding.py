"""From checked rows to class and group ids, and the coders that read later rows in the same way."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from fairminmax._support.arrays import Ids
from fairminmax._support.text import listed
from fairminmax._support.warning import Notes
from fairminmax.errors import InputError
from fairminmax.estimator.copied_rows import merge_copies, together
from fairminmax.estimator.options import GroupOptions
from fairminmax.estimator.rows import Rows
from fairminmax.groups.counting import membership_matrix
from fairminmax.groups.crossing import number_rows
from fairminmax.groups.group_coder import GroupCoder
from fairminmax.groups.label_coder import LabelCoder
from fairminmax.groups.weighted_groups import WeightedGroups, strata_of
from fairminmax.models.training_set import TrainingSet


@dataclass(frozen=True)
class Coders:
    """How a fitted model reads labels and groups. A cell is a group that Hedge weighs.

    Attributes:
        cell_keys: Each cell's common key, by its name.
        small_groups: The rows of each group that was too small to be a cell.
        groups: Not crossed with the label. None without sensitive columns, and in a model of an
            earlier release.
        cell_of: Groups x classes: the cell of such a row, or -1. None in a model of an earlier
            release.
    """

    labels: LabelCoder
    cell_keys: dict[str, str]
    small_groups: dict[str, int]
    groups: GroupCoder | None = None
    cell_of: Ids | None = None


def code_rows(
    rows: Rows, labels: LabelCoder, options: GroupOptions, seed: int, notes: Notes
) -> tuple[TrainingSet, Coders]:
    """The rows that have a label and a weight, as ids."""
    if rows.sensitive is None and (options.cuts or options.overlap):
        raise InputError("cuts and overlap have no effect without sensitive_features.")
    rows, positions = _usable(rows, labels.transform(rows.y), notes)
    column, least = rows.labels, options.min_group_size
    class_ids, everyone = labels.transform(column), np.arange(len(rows))

    no_groups = rows.sensitive is None
    frame = pd.DataFrame({"rows": "all"}, everyone) if no_groups else rows.sensitive
    plain = options.coder(frame)
    crossing = (frame, column) if options.by_label else (frame,)
    if no_groups and options.by_label:  # The classes take the groups' place.
        crossing = (column.rename("label" if column.name is None else column.name),)
    crossed = options.coder(*crossing) if options.by_label else plain
    group_ids, crossed_ids = plain.transform(frame), crossed.transform(*crossing)
    cells = WeightedGroups.of(crossed, crossed_ids, everyone, least, no_groups)
    notes.add(*plain.missing_notes())
    notes.warn(*plain.joined_notes("pass group_separator={0} (--group-separator {0})"))
    if cells.small:
        (notes.add if no_groups else notes.warn)(_small_groups_note(cells.small, least))

    memberships = np.packbits(group_ids, axis=1) if group_ids.ndim == 2 else group_ids
    subjects = together(
        rows.X, number_rows(np.column_stack([memberships, class_ids])), rows.subjects
    )
    if subjects is not None and rows.subjects is None:
        copies = len(subjects) - len(np.unique(subjects))
        notes.add(f"{copies:,} rows look like copies of others, and are held out with them.")

    training = np.flatnonzero(~rows.validation)
    if cells.known[training].sum() < min(least, cells.known[rows.validation].sum()):
        notes.add("Groups are known on validation rows alone, so those rows are trained on too.")
        training = everyone
    data = TrainingSet(
        X=rows.X,
        positions=positions,
        labels=labels,
        class_ids=class_ids,
        weights=rows.weights / rows.weights.mean(),
        groups=cells,
        plain_ids=np.full(len(rows), -1) if no_groups else group_ids,
        plain_names=() if no_groups else tuple(plain.names),
        least_rows=least,
        strata=strata_of(group_ids, training, least),
        subjects=subjects,
        training=training,
        validation=np.flatnonzero(rows.validation),
        seed=seed,
    )
    cell_of = np.full((len(plain.levels), data.n_classes), -1)
    if options.by_label:
        members = membership_matrix(crossed_ids, len(crossed.levels))
        of_class = class_ids[members.indices[members.indptr[:-1]]]
        place = {tuple(levels): group for group, levels in enumerate(plain.levels)}
        of_group = [0 if no_groups else place[tuple(levels[:-1])] for levels in crossed.levels]
        cell_of[of_group, of_class] = cells.places
    else:
        cell_of[:] = cells.places[:, None]
    return data, Coders(labels, cells.keys, cells.small, None if no_groups else plain, cell_of)


def _usable(rows: Rows, class_ids: Ids, notes: Notes) -> tuple[Rows, Ids]:
    """The rows to learn from, and their positions."""
    if unlabelled := np.count_nonzero(class_ids < 0):
        notes.warn(f"{unlabelled:,} rows have no label, and are left out.")
    kept = np.flatnonzero((class_ids >= 0) & (rows.weights > 0))
    rows, class_ids = rows[kept], class_ids[kept]
    if len(np.unique(class_ids[~rows.validation])) < 2:
        raise InputError(
            "The training rows have only one class. Give rows of another class a sample_weight "
            "above zero, and keep some of them out of validation."
        )
    groups = np.zeros(len(rows)) if rows.sensitive is None else number_rows(rows.sensitive)
    outcomes = number_rows(np.column_stack([class_ids, rows.validation, groups]))
    if rows.subjects is None and (merged := merge_copies(rows.X, outcomes, rows.weights)):
        if copies := len(kept) - len(merged[0]):
            notes.add(f"{copies:,} rows are exact copies of others, and add to their weight.")
        rows, kept = replace(rows[merged[0]], weights=merged[1]), kept[merged[0]]
    return rows, kept


def _small_groups_note(small: dict[str, int], least: int) -> str:
    sizes = sorted(small.items(), key=lambda item: item[1])
    named = listed([f"{name} ({rows} row{'s' * (rows != 1)})" for name, rows in sizes])
    return (
        f"Groups with fewer than {least} training rows get no weight of their own: {named}. Merge "
        "them with others, or lower min_group_size (--min-group-size)."
    )
