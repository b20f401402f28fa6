"""Columns that all but give away the label, or the group."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from fairminmax.encoders.table.column_rules import sample_rows
from fairminmax.encoders.table.schema import TableSchema
from fairminmax.groups.group_column import GroupColumn

LEAK_ACCURACY = 0.95


def label_leaks(schema: TableSchema, X: Any, labels: Any) -> dict[str, bool]:
    """A sentence for each column that reveals the label, and whether it is a category that does."""
    kinds = {note.column: note.kind for note in schema.notes}
    return {
        f'The column "{column}" all but gives the label away: alone it is {accuracy:.1%} accurate. '
        "If it is not known when predictions are made, it is a leak: drop it.": kinds[column]
        == "category"
        for column, accuracy in columns_revealing(schema, schema.transform(X), labels).items()
    }


def group_leaks(
    X: pd.DataFrame,
    sensitive_features: pd.DataFrame,
    cuts: Mapping[str, Sequence[float]] | None = None,
    **overrides: Any,
) -> list[str]:
    """A sentence for each column of `X` that reveals a sensitive column.

    `cuts` are those of the sensitive columns, and `overrides` those of `TableSchema.fit`.
    """
    schema = TableSchema.fit(X.iloc[sample_rows(len(X))], **overrides)
    matrix, sentences = schema.transform(X), []
    for name, values in sensitive_features.items():
        if name in X.columns:  # The model is meant to see it.
            continue
        points = (cuts or {}).get(name)
        levels = (
            GroupColumn.of_ranges(name, points) if points else GroupColumn.of_values(name, values)
        )
        sentences += [
            f'The column "{column}" reveals the group column "{name}": alone it tells it with '
            f"{accuracy:.1%} accuracy. If the model must not see the group, drop it."
            for column, accuracy in columns_revealing(schema, matrix, levels.encode(values)).items()
        ]
    return sentences


def columns_revealing(schema: TableSchema, matrix: NDArray[Any], labels: Any) -> dict[str, float]:
    """The columns that all but give `labels` away, each with the accuracy that it alone reaches.

    The accuracy is the mean over classes, on rows other than those the rule was read from, so
    neither a rare class nor a column with many values passes for a leak.

    Args:
        schema: The table's schema.
        matrix: `schema.transform` of some rows.
        labels: Those rows' classes or groups, in any form.

    >>> rows = pd.DataFrame({"age": [30, 30, 50, 50] * 20, "refund": ["y", "n"] * 40})
    >>> schema = TableSchema.fit(rows)
    >>> columns_revealing(schema, schema.transform(rows), [1, 0] * 40)
    {'refund': 1.0}
    """
    classes = pd.factorize(pd.Series(labels))[0]
    rng = np.random.default_rng(0)
    members = [np.flatnonzero(classes == k) for k in range(classes.max(initial=-1) + 1)]
    members = [rng.permutation(rows)[: max(100, 20_000 // len(members))] for rows in members]
    members = [rows for rows in members if len(rows) >= 10]
    if len(members) < 2:
        return {}
    picked = matrix[np.concatenate(members)]
    classes = np.repeat(np.arange(len(members)), [len(rows) for rows in members])
    sources = [column.name for column in schema.columns for _ in column.outputs]
    leaks: dict[str, float] = {}
    for values, source, count in zip(picked.T, sources, schema.category_counts, strict=True):
        cells = values.astype(np.int64) + 1 if count else _bins(values, classes)
        accuracy = _held_out_accuracy(cells, classes)
        if accuracy >= max(LEAK_ACCURACY, leaks.get(source, 0.0)):
            leaks[source] = accuracy
    return leaks


def _bins(values: NDArray[Any], classes: NDArray[Any]) -> NDArray[np.intp]:
    """Quantile bins, with an edge too where each class's share of the rows ends. NaN is bin 0."""
    ordered = np.sort(values)
    shares = np.linspace(0, 1, min(64, len(values) // 10), endpoint=False)[1:]
    ends = np.cumsum(np.bincount(classes))[:-1]
    ranks = np.concatenate([(shares * len(values)).astype(int), ends, len(values) - ends])
    edges = np.unique(ordered[ranks])
    return np.where(np.isnan(values), 0, np.searchsorted(edges, values, side="right") + 1)


def _held_out_accuracy(cells: NDArray[Any], classes: NDArray[Any]) -> float:
    """Mean accuracy over classes of guessing each row's class from the other rows of its cell."""
    sizes = np.bincount(classes)
    counts = np.zeros((cells.max() + 1, len(sizes)))
    np.add.at(counts, (cells, classes), 1)
    votes = counts / sizes
    second, best = np.sort(votes, axis=1)[:, -2:].T
    rival = np.where(votes == best[:, None], second[:, None], best[:, None])
    right = (counts - 1) / sizes > rival
    return float(((counts * right).sum(axis=0) / sizes).mean())
