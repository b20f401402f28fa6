"""Overall against worst-group performance, from the plain mean to full min-max."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

import pandas as pd
from sklearn.base import clone
from sklearn.utils import check_random_state

from fairminmax._support.arguments import checked_number
from fairminmax.data.splits import Split
from fairminmax.errors import InputError
from fairminmax.estimator.classifier import MinMaxClassifier
from fairminmax.models import kind_of
from fairminmax.reporting.report_sections import TradeoffPoint
from fairminmax.training.workflows.compared_models import (
    TRADEOFFS,
    repeated_warnings_ignored,
)
from fairminmax.training.workflows.evaluation_plan import random_split
from fairminmax.training.workflows.labelled_table import LabelledTable

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False)
class TradeoffCurve:
    """A fitted model for each trade-off, as `tradeoff_curve` returns them.

    Choose a model by its validation figures, so that its test figures stay an honest estimate.

    Attributes:
        points: Each model's overall and worst-group accuracy and loss, on validation and test.
        models: The models, by trade-off.
        split: The positions of the training, validation and test rows.

    >>> X, y = [[row % 7] for row in range(200)], [row % 7 > 3 for row in range(200)]
    >>> estimator = MinMaxClassifier(max_steps=24, random_state=0)
    >>> curve = tradeoff_curve(estimator, X, y, sensitive_features=["a", "b"] * 100)
    >>> best = curve.to_frame()["validation", "worst_group_accuracy"].idxmax()
    >>> curve.models[best].predict([[0], [6]]).tolist()
    [False, True]
    """

    points: tuple[TradeoffPoint, ...]
    models: dict[float, MinMaxClassifier]
    split: Split

    def to_frame(self) -> pd.DataFrame:
        """A row for each trade-off, with columns such as ("validation", "accuracy")."""
        rows = [
            {
                (part, name): value
                for part in ("validation", "test")
                for name, value in vars(getattr(point, part)).items()
            }
            for point in self.points
        ]
        frame = pd.DataFrame(rows, pd.Index([p.tradeoff for p in self.points], name="tradeoff"))
        return frame.set_axis(pd.MultiIndex.from_tuples(frame.columns), axis=1)

    def plot(self, measure: Literal["accuracy", "loss"] = "accuracy") -> "Figure":
        """Draw the worst group's `measure`, "accuracy" or "loss", against the overall one."""
        from fairminmax.reporting.plots import plot_tradeoff

        return plot_tradeoff(self.points, measure=measure)

    def __repr__(self) -> str:
        return repr(self.to_frame().filter(like="accuracy").round(3))


def tradeoff_curve(
    estimator: MinMaxClassifier,
    X: Any,
    y: Any,
    *,
    sensitive_features: Any,
    tradeoffs: Iterable[float] = TRADEOFFS,
) -> TradeoffCurve:
    """Measure what each trade-off gives the worst group, and what it costs overall.

    The rows are split 60/20/20, within each group and label, into training, validation and test
    rows. "linear", "mlp" and torch modules are trained anew at each trade-off. The default model
    and scikit-learn classifiers are fitted once, since only their decision depends on it.

    Args:
        estimator: The model and its options. It is copied, and need not be fitted.
        X: The features, as for `MinMaxClassifier.fit`.
        y: The labels.
        sensitive_features: The column or columns that define the groups.
        tradeoffs: Numbers from 0, the mean over all rows, to 1, the worst group alone.

    >>> X, y = [[row % 7] for row in range(200)], [row % 7 > 3 for row in range(200)]
    >>> estimator = MinMaxClassifier(max_steps=24, random_state=0)
    >>> curve = tradeoff_curve(estimator, X, y, sensitive_features=["a", "b"] * 100)
    >>> list(curve.models)
    [0.0, 0.1, 0.2, 0.4, 0.7, 1.0]
    """
    if not isinstance(estimator, MinMaxClassifier):
        raise InputError("The first argument must be a MinMaxClassifier, fitted or not.")
    shares = sorted({float(checked_number("tradeoff", t, zero_allowed=True)) for t in tradeoffs})
    if not shares or shares[-1] > 1:
        raise InputError(f"tradeoffs must hold numbers from 0 to 1; got {shares}.")
    table = LabelledTable(estimator, X, y, sensitive_features)
    seed = int(check_random_state(estimator.random_state or 0).randint(2**31 - 2))
    split = Split(*random_split(table, (0.6, 0.2, 0.2), seed))

    def fit(**options: Any) -> MinMaxClassifier:
        copy = clone(estimator).set_params(log_dir=None, **options)
        return table.fit(copy, split.train, split.validation)

    first = fit(tradeoff=shares[-1])
    with repeated_warnings_ignored():
        if not kind_of(estimator.model).trains_for_tradeoff:
            models = {share: first.with_tradeoff(share) for share in shares}
        else:
            models = {share: fit(tradeoff=share) for share in shares[:-1]} | {shares[-1]: first}
        points = tuple(
            TradeoffPoint.from_metrics(
                share,
                table.metrics(table.predict(model, split.validation)),
                table.metrics(table.predict(model, split.test)),
            )
            for share, model in models.items()
        )
    return TradeoffCurve(points, models, split)
