"""A scikit-learn classifier of the user's: cross-fitted, or already trained and left as it is."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.base import clone
from sklearn.dummy import DummyClassifier
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import has_fit_parameter

from fairminmax._support.arrays import Floats
from fairminmax._support.text import listed
from fairminmax.errors import InputError
from fairminmax.groups.label_coder import LabelCoder
from fairminmax.models.cross_fitting.fitting import CrossFitting
from fairminmax.models.cross_fitting.fold_models import FoldModels, ModelRows
from fairminmax.models.cross_fitting.folds import FoldedTarget
from fairminmax.models.cross_fitting.logits import to_logits
from fairminmax.models.kind import Task, is_module
from fairminmax.models.stack import Stack

# A forest says 0 and 1, which no finite logit does. This part of the base rate is mixed in.
_SMOOTHING = 0.002


@dataclass(frozen=True)
class ClassifierModels(FoldModels):
    """A copy of the classifier for each fold.

    Attributes:
        classifiers: One for each fold, or the single frozen one.
        reads_raw: Whether they take X as it was given, or else its encoded features.
        weighted: False if there were row weights and the classifier takes none.
    """

    kind = "classifier"
    classifiers: Sequence[Any]
    labels: LabelCoder
    base_rates: Floats
    reads_raw: bool = True
    weighted: bool = True

    @classmethod
    def fit(
        cls,
        classifier: Any,
        rows: ModelRows,
        target: FoldedTarget,
        labels: LabelCoder,
        seed: int,
        progress: Callable[[float], None],
    ) -> "ClassifierModels":
        rates = np.bincount(target.class_ids, target.weights, target.n_classes)
        models = cls([classifier], labels, rates / rates.sum())
        if isinstance(classifier, FrozenEstimator):
            return models.checked()
        weight_name = _weight_parameter(classifier)
        uneven = bool(np.ptp(target.weights))

        def fit_fold(fold: int, reads_raw: bool) -> Any:
            training = target.subset(target.folds != fold)
            y = labels.classes[training.class_ids]
            model = _seeded(clone(classifier), seed) if len(set(y)) > 1 else DummyClassifier()
            weights = training.weights / training.weights.mean()
            options = {weight_name: weights} if uneven and weight_name else {}
            progress(fold / target.n_models)
            return model.fit(_input(rows[training.rows], reads_raw), y, **options)

        def fit_folds(reads_raw: bool) -> "ClassifierModels":
            fitted = [fit_fold(fold, reads_raw) for fold in range(target.n_models)]
            weighted = not uneven or weight_name is not None
            return replace(models, classifiers=fitted, reads_raw=reads_raw, weighted=weighted)

        try:
            return fit_folds(reads_raw=True)
        except (ValueError, TypeError):
            if isinstance(classifier, Pipeline) or not rows.encoder.width:
                raise
        return fit_folds(reads_raw=False)  # Most classifiers take no words and no missing values.

    def checked(self) -> Self:
        theirs = self.classifiers[0].classes_
        if sorted(self._places(self.classifiers[0])) != list(range(len(self.base_rates))):
            raise InputError(
                f"The frozen model knows the classes {listed([str(each) for each in theirs])}, but "
                f"y has {listed(self.labels.names)}. Give rows of the same classes, spelt alike."
            )
        return self

    @property
    def n_models(self) -> int:
        return len(self.classifiers)

    def logits(self, rows: ModelRows, models: Sequence[int]) -> Floats:
        X, total = _input(rows, self.reads_raw), np.zeros((len(rows), len(self.base_rates)))
        for model in (self.classifiers[f] for f in models):
            total[:, self._places(model)] += model.predict_proba(X)
        return to_logits(total / len(models) + _SMOOTHING * self.base_rates)

    def _places(self, model: Any) -> Any:
        return self.labels.transform(pd.Series(model.classes_))

    def portable(self) -> Self:
        if not isinstance(self.classifiers[0], FrozenEstimator):
            raise InputError(
                "A scikit-learn classifier of your own cannot be saved without pickle. Store this "
                "estimator with pickle or joblib, or use a built-in model."
            )
        return replace(self, classifiers=[])

    def given(self, model: Any) -> Self:
        return replace(self, classifiers=[model]).checked()


class OwnClassifier(Stack):
    """It takes the place of the built-in families."""

    name = "frozen classifier"  # No other is ever saved.
    reads_raw, reads_ngrams = True, False

    @classmethod
    def takes(cls, model: Any) -> bool:
        return hasattr(model, "fit") and not is_module(model)

    @classmethod
    def brought_again(cls, model: Any) -> Any:
        if not cls.takes(model):
            raise InputError(
                "This model decides for a trained classifier of your own, which is not saved. Load "
                "it in Python, with load_model(folder, model=FrozenEstimator(that classifier))."
            )
        return model if isinstance(model, FrozenEstimator) else FrozenEstimator(model)

    def check(self) -> None:
        if isinstance(self.model, type):
            name = self.model.__name__
            raise InputError(f"model must be an instance, not a class: write {name}().")
        if not hasattr(self.model, "predict_proba"):
            raise InputError(
                f"model needs predict_proba, which this {type(self.model).__name__} does not have. "
                "Wrap a classifier without probabilities in "
                "sklearn.calibration.CalibratedClassifierCV."
            )

    def label_models(self, fitting: CrossFitting, task: Task) -> list[FoldModels]:
        stage, data = type(self.model).__name__, task.data
        advance = partial(task.progress, stage)
        models = ClassifierModels.fit(
            self.model, fitting.rows, fitting.label, data.labels, data.seed, advance
        )
        advance(1.0)
        if not models.reads_raw:
            task.notes.add(f"{stage} cannot read X as it is, so it was given encoded features.")
        if not models.weighted:
            task.notes.add(f"{stage} takes no row weights, so only the later steps used them.")
        return [models]


def _input(rows: ModelRows, reads_raw: bool) -> Any:
    if reads_raw:
        return rows.raw
    if sparse.issparse(features := rows.features):  # Many classifiers refuse 64-bit indices.
        return sparse.csr_matrix((features.data, features.indices, features.indptr), features.shape)
    return features


def _seeded(classifier: Any, seed: int) -> Any:
    unset = [
        name
        for name, value in classifier.get_params().items()
        if name.rpartition("__")[2] == "random_state" and value is None
    ]
    return classifier.set_params(**dict.fromkeys(unset, seed))


def _weight_parameter(classifier: Any) -> str | None:
    if isinstance(classifier, Pipeline):
        step, last = classifier.steps[-1]
        name = _weight_parameter(last)
        return name and f"{step}__{name}"
    return "sample_weight" if has_fit_parameter(classifier, "sample_weight") else None
