"""A scikit-learn classifier of the user's: cross-fitted, or already trained and left as it is."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn import config_context, get_config
from sklearn.base import clone
from sklearn.dummy import DummyClassifier
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils.metadata_routing import get_routing_for_object
from sklearn.utils.validation import has_fit_parameter

from fairminmax._support.arrays import Floats, take
from fairminmax._support.text import listed
from fairminmax.encoders.table.column_note import ColumnNote
from fairminmax.errors import InputError
from fairminmax.groups.label_coder import LabelCoder
from fairminmax.groups.missing_values import without_missing
from fairminmax.models.column_types import ColumnTypes
from fairminmax.models.cross_fitting.fitting import CrossFitting
from fairminmax.models.cross_fitting.fold_models import FoldModels, ModelRows, out_of_fold
from fairminmax.models.cross_fitting.folds import FoldedTarget
from fairminmax.models.cross_fitting.logits import to_logits, to_probabilities
from fairminmax.models.kind import Task, is_module
from fairminmax.models.stack import Stack

# A forest says 0 and 1, which no finite logit does. This part of the base rate is mixed in.
_SMOOTHING = 0.002
_JUDGING_ROWS = 10_000
_UNKNOWN_TYPES = ColumnTypes()  # As in a model of an earlier release.


@dataclass(frozen=True)
class ClassifierModels(FoldModels):
    """A copy of the classifier for each fold.

    Attributes:
        classifiers: One for each fold, or the single frozen one.
        reads_raw: Whether they take X as it was given, or else its encoded features.
        weighted: False if there were row weights and the classifier takes none.
        missing: The values that are blanked in what they are given.
    """

    kind = "classifier"
    classifiers: Sequence[Any]
    labels: LabelCoder
    base_rates: Floats
    reads_raw: bool = True
    weighted: bool = True
    missing: Any = None
    types: ColumnTypes = _UNKNOWN_TYPES

    @classmethod
    def fit(
        cls,
        classifier: Any,
        rows: ModelRows,
        target: FoldedTarget,
        labels: LabelCoder,
        missing: Any,
        seed: int,
        progress: Callable[[float], None],
    ) -> "ClassifierModels":
        rates = np.bincount(target.class_ids, target.weights, target.n_classes)
        types = ColumnTypes.of(_input(rows, True, missing))
        models = cls([classifier], labels, rates / rates.sum(), missing=missing, types=types)
        if isinstance(classifier, FrozenEstimator):
            return models.checked()
        is_routed = _routes_weights(classifier)
        weight_name = "sample_weight" if is_routed else _weight_parameter(classifier)
        uneven = bool(np.ptp(target.weights))

        def fit_fold(fold: int, reads_raw: bool) -> Any:
            training = target.subset(target.folds != fold)
            y = labels.classes[training.class_ids]
            weights = training.weights / training.weights.mean()
            options = {weight_name: weights} if uneven and weight_name else {}
            progress(fold / target.n_models)
            X = _input(rows[training.rows], reads_raw, missing)
            if len(set(y)) == 1:
                return DummyClassifier().fit(X, y)
            with config_context(enable_metadata_routing=is_routed if options else None):
                return _seeded(clone(classifier), seed).fit(X, y, **options)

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
        X = self.types.restored(_input(rows, self.reads_raw, self.missing))
        total = np.zeros((len(rows), len(self.base_rates)))
        if isinstance(self.classifiers[0], FrozenEstimator):
            X = _as_trained(X, self.classifiers[0])
        for model in (self.classifiers[f] for f in models):
            total[:, self._places(model)] += model.predict_proba(X)
        return to_logits(total / len(models) + _SMOOTHING * self.base_rates)

    def described(self, notes: Sequence[ColumnNote], X: Any) -> Sequence[ColumnNote]:
        if not self.reads_raw:
            return notes
        read = getattr(_as_trained(take(X, slice(1)), self.classifiers[0]), "columns", None)

        def action(column: str) -> str:
            if read is not None and column not in map(str, read):
                return "not read by your classifier; at most it helps to infer the group"
            by_column = isinstance(self.missing, Mapping)
            is_blanked = column in map(str, self.missing) if by_column else self.missing is not None
            return (
                "given to your classifier as it is" + ", with missing values blanked" * is_blanked
            )

        return [replace(note, action=action(note.column)) for note in notes]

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
        stage, data, table = type(self.model).__name__, task.data, fitting.rows.encoder.table
        advance = partial(task.progress, stage)
        models = ClassifierModels.fit(
            self.model,
            fitting.rows,
            fitting.label,
            data.labels,
            task.columns.missing,
            data.seed,
            advance,
        )
        advance(1.0)
        if not models.reads_raw:
            task.notes.add(f"{stage} cannot read X as it is, so it was given encoded features.")
            if table is not None:
                task.notes.add(*table.schema.guesses)
                task.notes.warn(*table.schema.warnings)
        if not models.weighted:
            task.notes.add(f"{stage} takes no row weights, so only the later steps used them.")
        if isinstance(self.model, FrozenEstimator):
            task.notes.warn(*_too_good(models, fitting))
        elif table is not None and models.reads_raw and not isinstance(self.model, Pipeline):
            task.notes.warn(
                *(
                    f'The column "{note.column}" looks like an id, and {stage} is given it all the '
                    "same. An id can give the label away in training, so drop it."
                    for note in table.schema.notes
                    if note.kind == "id"
                )
            )
        return [models]


def _too_good(frozen: ClassifierModels, fitting: CrossFitting) -> list[str]:
    """A sentence, if it beats by far what can be learned from these rows."""
    some = fitting.label.subset(fitting.label.held_out).thinned(_JUDGING_ROWS, fitting.seed)
    if len(some.rows) < 100 or not fitting.rows.encoder.width:
        return []

    own = replace(fitting, label=some)

    def accuracy(families: Sequence[FoldModels]) -> float:
        logits = out_of_fold(families, own.rows[some.rows], some.folds).mean(1)
        return float(
            np.average(to_probabilities(logits).argmax(1) == some.class_ids, 0, some.weights)
        )

    if (theirs := accuracy([frozen])) < 0.85:
        return []
    ours = accuracy(own.built_in_families())
    if 1 - theirs > (1 - ours) / 2.5 or theirs - ours < 0.05:
        return []
    return [
        f"The frozen model gets {theirs:.1%} of these rows right, where a model that has not seen "
        f"them gets {ours:.1%}. If it was trained on them, the held-out figures are too good to be "
        "true, and the decision will not hold on new rows. Give rows that it has not seen."
    ]


def _as_trained(X: Any, model: Any) -> Any:
    """The columns that a trained model names, in its order. Not every model checks them itself."""
    names = list(getattr(model, "feature_names_in_", ()))
    if not isinstance(X, pd.DataFrame) or names[:1] in ([], ["Column_0"]):  # LightGBM's default.
        return X
    # LightGBM also writes an underscore for a space.
    found = {str(name).replace(" ", "_"): name for name in X} | {str(name): name for name in X}
    if absent := [name for name in names if name not in found]:
        raise InputError(f"Your classifier was trained with the column {absent[0]!r}. Add it to X.")
    return X[[found[name] for name in names]]


def _input(rows: ModelRows, reads_raw: bool, missing: Any) -> Any:
    if reads_raw and (missing is None or rows.raw.ndim == 1):
        return rows.raw
    if reads_raw:
        blanked = without_missing(pd.DataFrame(rows.raw), missing)
        return blanked if isinstance(rows.raw, pd.DataFrame) else blanked.to_numpy()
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


def _routes_weights(classifier: Any) -> bool:
    """Whether metadata routing is on, and some part of the classifier has asked for weights."""
    routing = get_config()["enable_metadata_routing"] and get_routing_for_object(classifier)
    return bool(routing and routing.consumes("fit", ["sample_weight"]))


def _weight_parameter(classifier: Any) -> str | None:
    """What `fit` calls row weights without metadata routing."""
    if hasattr(classifier, "refit") and hasattr(classifier, "estimator"):  # A search passes it on.
        return _weight_parameter(classifier.estimator)
    if isinstance(classifier, Pipeline):
        step, last = classifier.steps[-1]
        name = _weight_parameter(last)
        return name and f"{step}__{name}"
    return "sample_weight" if has_fit_parameter(classifier, "sample_weight") else None
