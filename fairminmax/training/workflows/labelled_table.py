"""A table with labels and groups, on whose rows several models are fitted and measured alike."""

import warnings
from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from sklearn.base import clone

from fairminmax._support.arrays import take
from fairminmax.errors import FairMinMaxWarning, InputError
from fairminmax.estimator.classifier import MinMaxClassifier
from fairminmax.estimator.copied_rows import together
from fairminmax.estimator.options import Options
from fairminmax.evaluation.comparison import Comparison, compare_predictions
from fairminmax.evaluation.evaluated_rows import EvaluatedRows, positive_class
from fairminmax.evaluation.group_results import GroupMetrics
from fairminmax.evaluation.measuring import measure
from fairminmax.evaluation.metrics import group_metrics
from fairminmax.groups.crossing import number_rows
from fairminmax.groups.label_coder import LabelCoder

Rows: TypeAlias = NDArray[np.int64]
Progress: TypeAlias = Callable[[str, float], None]

NO_ROWS: Rows = np.empty(0, dtype=np.int64)


@dataclass(frozen=True)
class Predictions:
    """A model's probabilities for some rows of a `LabelledTable`, in the order of its classes.

    Attributes:
        risks: The calibrated probabilities, before any trade-off, cost or requirement.
    """

    rows: Rows
    probabilities: NDArray[np.float64]
    risks: NDArray[np.float64] | None = None

    @classmethod
    def pooled(cls, folds: list["Predictions"]) -> "Predictions":
        """Every fold's predictions as one."""
        risks = [fold.risks for fold in folds if fold.risks is not None]
        return cls(
            np.concatenate([fold.rows for fold in folds]),
            np.concatenate([fold.probabilities for fold in folds]),
            np.concatenate(risks) if risks else None,
        )


class LabelledTable:
    """All rows, with one numbering of their classes and groups. Rows are given by position.

    Args:
        estimator: Its options say how groups are formed.
        X, y, sensitive_features, sample_weight, subjects: As for `MinMaxClassifier.fit`.

    Attributes:
        labelled: The rows that have a label.
        together: An id that rows share if they must not be split and are not independent: a
            subject's rows, or else copies of a row. None if there are no such rows.
    """

    def __init__(
        self,
        estimator: MinMaxClassifier,
        X: Any,
        y: Any,
        sensitive_features: Any,
        *,
        sample_weight: Any = None,
        subjects: Any = None,
    ) -> None:
        options = Options.of(estimator.get_params(deep=False))
        rows = estimator._rows(X, y, sensitive_features, sample_weight, None, subjects)
        if rows.sensitive is None:
            raise InputError("sensitive_features is None. Give the columns that define the groups.")
        self.X, self.y, self.sensitive_features = rows.X, rows.labels, rows.sensitive
        self.sample_weight = None if sample_weight is None else rows.weights
        self.subjects = None if rows.subjects is None else rows.subjects.to_numpy()
        self.classes = LabelCoder.fit(self.y)
        self.class_ids = self.classes.transform(self.y)
        self.labelled: Rows = np.flatnonzero(self.class_ids >= 0)
        self.group_coder = options.groups.coder(self.sensitive_features.iloc[self.labelled])
        self.group_ids = self.group_coder.transform(self.sensitive_features)
        self.together = together(self.X, self.strata(np.arange(len(self.y))), self.subjects)
        self._by_label, self._positive_label = estimator.by_label, estimator.positive_label
        if self._positive_label is not None:  # It may be spelt otherwise, as "1" for 1.
            (found,) = self.classes.transform([self._positive_label])
            self._positive_label = self.classes.classes[found] if found >= 0 else None

    def strata(self, rows: Rows) -> NDArray[np.int64]:
        """A number for each combination of groups and label."""
        group_ids = self.group_ids[rows]
        packed = np.packbits(group_ids, axis=1) if group_ids.ndim == 2 else group_ids
        return number_rows(np.column_stack([packed, self.class_ids[rows]]))

    def has_group(self, rows: Rows) -> NDArray[np.bool_]:
        """Whether each row's group is known."""
        group_ids = self.group_ids[rows]
        return np.asarray(group_ids.any(1) if group_ids.ndim == 2 else group_ids >= 0)

    def smallest_group(self) -> float:
        """The effective number of rows in the smallest group that can count as the worst."""
        truth = self._labels(self.labelled)
        metrics = group_metrics(truth, truth, **self._grouping(self.labelled))
        counted = (g for g in metrics.groups if g.count and g.name not in metrics.passed_over)
        return min(group.effective_count or 0 for group in counted)

    def fit(
        self,
        estimator: MinMaxClassifier,
        training: Rows,
        validation: Rows = NO_ROWS,
        progress: Progress | None = None,
    ) -> MinMaxClassifier:
        """A copy of `estimator`, fitted on `training`. It sees no other rows but `validation`."""
        rows = np.concatenate([training, validation])
        model: MinMaxClassifier = clone(estimator)
        return model.fit(
            take(self.X, rows),
            take(self.y, rows),
            sensitive_features=take(self.sensitive_features, rows),
            sample_weight=take(self.sample_weight, rows),
            subjects=take(self.subjects, rows),
            validation=np.arange(len(rows)) >= len(training) if len(validation) else None,
            progress=progress,
        )

    def replayed(self, model: MinMaxClassifier, rows: Rows) -> GroupMetrics | None:
        """How a copy of `model` does on `rows`, if it learns from each after answering it."""
        known = self.classes.transform(pd.Series(model.classes_))
        rows = rows[np.isin(self.class_ids[rows], known)]
        with warnings.catch_warnings():  # Predicting these rows has given them already.
            warnings.simplefilter("ignore", FairMinMaxWarning)
            updated = copy(model).partial_fit(
                take(self.X, rows),
                take(self.y, rows),
                sensitive_features=take(self.sensitive_features, rows),
                sample_weight=take(self.sample_weight, rows),
            )
        return updated.stream_metrics_

    def predictions(self, model: MinMaxClassifier, rows: Rows, probabilities: Any) -> Predictions:
        """`model`'s `probabilities` for `rows`. A class that it never saw has probability 0."""
        in_order = np.zeros((len(rows), len(self.classes.classes)))
        in_order[:, self.classes.transform(pd.Series(model.classes_))] = probabilities
        return Predictions(rows, in_order)

    def predict(self, model: MinMaxClassifier, rows: Rows) -> Predictions:
        return self.predictions(model, rows, model.predict_proba(take(self.X, rows)))

    def metrics(self, predictions: Predictions) -> GroupMetrics:
        grouping = self._grouping(predictions.rows)
        options = {name: grouping.pop(name) for name in ("by_label", "min_count")}
        answers = {"y_pred": self._predicted(predictions)}
        rows = EvaluatedRows.read(self._labels(predictions.rows), answers, **grouping)
        positive = positive_class(rows.tally.classes, self._positive_label)
        rows = rows.with_probabilities(predictions.probabilities, positive)
        ranking = None
        if predictions.risks is not None and positive is not None:
            ranking = rows.with_scores(predictions.risks[:, positive], True).tally.ranking
        tally = replace(rows.tally, label_name=self.classes.name, ranking=ranking)
        return measure(tally, positive_label=self._positive_label, **options)

    def compare(self, baseline: Predictions, other: Predictions) -> Comparison:
        """Both must be for the same rows, in the same order."""
        return compare_predictions(
            self._labels(other.rows),
            self._predicted(baseline),
            self._predicted(other),
            **self._grouping(other.rows),
        )

    def _labels(self, rows: Rows) -> NDArray[Any]:
        return self.classes.inverse_transform(self.class_ids[rows])

    def _predicted(self, predictions: Predictions) -> NDArray[Any]:
        return self.classes.inverse_transform(predictions.probabilities.argmax(1))

    def _grouping(self, rows: Rows) -> dict[str, Any]:
        known = self.has_group(rows).any()
        return {
            "groups": self.group_ids[rows] if known else np.zeros(len(rows), dtype=np.int64),
            "group_names": self.group_coder.keys_by_name if known else ["group unknown"],
            "classes": self.classes.classes,
            "by_label": self._by_label,
            "min_count": "auto",
            "sample_weight": take(self.sample_weight, rows),
            "subjects": take(self.together, rows),
        }
