"""The models that a report compares: min-max, its trade-off curve, and two baselines."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from copy import copy
from dataclasses import dataclass, replace
from typing import Self, TypeAlias

import numpy as np
from sklearn.base import clone

from fairminmax._support.arrays import take
from fairminmax.errors import FairMinMaxWarning
from fairminmax.estimator.classifier import MinMaxClassifier
from fairminmax.models import kind_of
from fairminmax.training.workflows.labelled_table import (
    LabelledTable,
    Predictions,
    Progress,
    Rows,
)

# The worst group gains most from the first small steps away from the mean.
TRADEOFFS = (0.0, 0.1, 0.2, 0.4, 0.7, 1.0)
MIN_MAX, ORDINARY, MOVED_THRESHOLD = "min-max", "ordinary", "moved threshold"
_RISKS = "risks"

_DEFAULT_MODEL = {"model": "auto", "ridge": None, "fine_tune": False, "checkpoint_dir": None}

# One of those three names, or the trade-off of a point on the curve.
Role: TypeAlias = str | float


@dataclass(frozen=True)
class ComparedModels:
    """Models that were all given the same rows.

    Attributes:
        table: The table that the rows are from.
        rows: The training rows, and then the validation rows.
        fits: For each call of `fit`, the models that were made from it, by role.
    """

    table: LabelledTable
    rows: Rows
    fits: list[dict[Role, MinMaxClassifier]]

    @classmethod
    def fit(
        cls,
        estimator: MinMaxClassifier,
        table: LabelledTable,
        training: Rows,
        validation: Rows,
        *,
        retrain_curve: bool,
        progress: Progress | None = None,
    ) -> Self:
        """Fit `estimator`, and make the others from it wherever that needs no training.

        The baselines always come from the default model, which is the strongest ordinary one.
        With `retrain_curve`, a torch model is trained anew at each trade-off.
        """

        def fit_another(title: str, **options: object) -> MinMaxClassifier:
            def advance(stage: str, fraction: float) -> None:
                if progress:
                    progress(f"{title}: {stage}", fraction)

            with repeated_warnings_ignored():
                other = without_outputs(estimator).set_params(**options)
                return table.fit(other, training, validation, advance)

        model = table.fit(estimator, training, validation, progress)
        fits: list[dict[Role, MinMaxClassifier]] = [{MIN_MAX: model}]
        if retrain_curve and kind_of(estimator.model).trains_for_tradeoff:
            fits += [{t: fit_another(f"Trade-off {t:g}", tradeoff=t)} for t in TRADEOFFS]
        else:
            # A network that was trained at one trade-off can move only toward the plain mean.
            reach = model.held_out_curve_[-1].tradeoff
            with repeated_warnings_ignored():
                fits[0] |= {t: model.with_tradeoff(t) for t in TRADEOFFS if t <= reach}
        if estimator.model == "auto":
            fits[0] |= _baselines(model)
        else:
            fits.append(_baselines(fit_another("Baselines", **_DEFAULT_MODEL)))
            fits[0][_RISKS] = _calibrated(model)
        return cls(table, np.concatenate([training, validation]), fits)

    @property
    def min_max(self) -> MinMaxClassifier:
        return self.fits[0][MIN_MAX]

    def predict(self, rows: Rows) -> dict[Role, Predictions]:
        """Every model's predictions for these rows of the table."""
        X = take(self.table.X, rows)
        found: dict[Role, Predictions] = {}
        for variants in self.fits:
            models = list(variants.values())
            outputs = models[0].predict_variants(X, models)
            found |= _with_risks(
                {
                    role: self.table.predictions(model, rows, probabilities)
                    for (role, model), probabilities in zip(variants.items(), outputs, strict=True)
                }
            )
        return found

    def held_out(self) -> dict[Role, Predictions]:
        """Every model's predictions for the rows on which it made its choices."""
        found: dict[Role, Predictions] = {}
        for variants in self.fits:
            found |= _with_risks({role: self.held_out_by(each) for role, each in variants.items()})
        return found

    def held_out_by(self, model: MinMaxClassifier) -> Predictions:
        """The same for one of the models, or for a copy of one."""
        rows = self.rows[model.held_out_rows_]
        return self.table.predictions(model, rows, model.held_out_probabilities_)


def _baselines(model: MinMaxClassifier) -> dict[Role, MinMaxClassifier]:
    with repeated_warnings_ignored():
        ordinary, moved = model.with_tradeoff(0.0), model.with_moved_threshold()
    return {ORDINARY: ordinary, MOVED_THRESHOLD: moved, _RISKS: _calibrated(model)}


def _calibrated(model: MinMaxClassifier) -> MinMaxClassifier:
    """The copy whose `predict_proba` is `predict_calibrated_proba`."""
    with repeated_warnings_ignored():
        if model.require or model.costs:
            model = copy(model).set_params(costs=None, confidence=None).with_requirements(None)
        return model.with_tradeoff(0.0)


def _with_risks(found: dict[Role, Predictions]) -> dict[Role, Predictions]:
    """The models of one fit share their risks. The points of the curve need none."""
    risks = found.pop(_RISKS).probabilities if _RISKS in found else None
    return {
        role: replace(each, risks=risks) if isinstance(role, str) else each
        for role, each in found.items()
    }


def without_outputs(estimator: MinMaxClassifier) -> MinMaxClassifier:
    """An unfitted copy that writes no dashboard and solves for no certificate."""
    quiet: MinMaxClassifier = clone(estimator).set_params(certify=False, log_dir=None)
    return quiet


@contextmanager
def repeated_warnings_ignored() -> Iterator[None]:
    """For further fits on the same table, which would give the first one's warnings again."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FairMinMaxWarning)
        yield
