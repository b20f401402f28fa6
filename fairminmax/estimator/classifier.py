"""The scikit-learn estimator."""

import os
import warnings
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from fairminmax._support.arguments import checked_tradeoff
from fairminmax._support.format_versions import check_format_version
from fairminmax._support.state import from_state, to_state
from fairminmax._support.text import listed
from fairminmax._support.warning import warn
from fairminmax.decision.objective import Measure
from fairminmax.encoders.backbones.columns import in_named_column
from fairminmax.encoders.backbones.encoder import backbone_encoders
from fairminmax.encoders.encoder import Progress
from fairminmax.errors import InputError
from fairminmax.estimator import variants
from fairminmax.estimator.fitted import FORMAT_VERSION, FittedModel
from fairminmax.estimator.fitting import fit_model
from fairminmax.estimator.options import AIMS, Options
from fairminmax.estimator.records import are_records, as_records, records_frame
from fairminmax.estimator.rows import Rows, checked_table
from fairminmax.estimator.updates import Promise
from fairminmax.estimator.updating import started, stream_notes, updated
from fairminmax.groups.group_coder import MissingGroup
from fairminmax.groups.label_coder import unlabelled
from fairminmax.models import kind_of

if TYPE_CHECKING:
    from torch import nn
    from torch.optim import Optimizer

    from fairminmax.evaluation.group_results import GroupMetrics


class MinMaxClassifier(ClassifierMixin, BaseEstimator):  # type: ignore[misc]
    """A classifier that serves its worst-off group on new rows, at the least cost overall.

    `X` is an array, a sparse matrix, or a raw DataFrame with words, dates and missing values.
    Groups are needed by `fit` alone. The default model cross-fits a linear model and boosted trees:
    each row is predicted by copies that were not trained on it. A small torch module, the head,
    combines them, and Hedge chooses the decision from the errors on those held-out predictions.

    Args:
        model: "auto"; any scikit-learn classifier with `predict_proba`, which is cross-fitted in
            place of the built-in models, or left as it is inside a `FrozenEstimator`; or a network
            to train alone: "linear", "mlp", a torch module, which is copied, or a function from
            the numbers of features and classes to a module that gives a logit for each class.
        hidden_layer_sizes: Those of "mlp".
        by_label: Cross the groups with the label, so that the worst group is the worst
            true-positive or true-negative rate.
        overlap: Let each sensitive column give groups of its own, instead of crossing them.
        group_separator: What parts the groups in a cell such as "women|Muslim". Such a row is in
            each of them, as is a row whose cell is a list.
        cuts: Where to cut numeric sensitive columns, such as `{"age": [25]}`.
        min_group_size: The training rows that a group needs to get a weight of its own.
        tradeoff: From 0, the ordinary model, to 1, the worst group alone. "auto" takes the most
            accurate model whose held-out worst group is within about a point of the best.
        signal: Whether Hedge ends by evening out the groups' "error" rates or their log "loss".
        encoding: Numbers become "piecewise" linear features or "standard" z-scores. With "auto",
            held-out rows choose, except for a ready-made module, which gets z-scores.
        ridge: The weight of the parameters' squared norm (the L2 penalty). By default held-out
            rows choose it.
        validation_fraction: The rows held out to choose the best epoch of the head, network or
            backbone. None are if it is 0, or if a head or network would get fewer than 50.
        patience: Stop a stage once this many epochs, each a twelfth of the steps, bring no gain.
        max_steps: By default 120 for the head; for a network 600, or three passes over the rows
            if that is more. With `fine_tune` these are the backbone's steps.
        batch_size: The rows in a step of the head or network.
        base: A function from parameters to a torch optimizer, in place of self-tuning descent.
        certify: Solve the convex problem of the head or of "linear" exactly, for `certificate_`.
        log_dir: A folder for the TensorBoard dashboard.
        random_state: Decides the folds and batches. None gives the same result as 0.
        text: The name of a column of texts, or a list of names, such as a title and a body.
        image: The name of a column of image files.
        backbone: What reads that column: a Hugging Face or timm name, a torchvision architecture,
            a local folder, or "ngrams" for text. For both columns, `{"text": ..., "image": ...}`.
        ngrams: Let the default model learn from a text's words and runs of characters too, beside
            the backbone's features.
        max_tokens: How many tokens of a text the backbone reads. The default is its own limit.
        device: Where the backbone runs, such as "cpu" or "cuda:1". The default is a GPU if there
            is one. It is not saved, and may be set on a fitted model.
        fine_tune: Train the backbone too, instead of keeping it frozen.
        checkpoint_dir: A folder from which interrupted fine-tuning resumes.
        categorical: The columns to read as categories, whatever they look like.
        numeric: The columns to read as numbers.
        missing: Values that mean "no value", in X and in the sensitive columns: a list, or a
            dict with a list for each column.
        missing_group: Whether rows with no group value form a "group", or their group is
            "unknown". Such rows still teach the label.
        verbose: Whether to show progress. "auto" does for a large table or a backbone.
        require: Bounds that the decision must meet on held-out rows, such as
            `["selection_rate <= 0.1", "demographic_parity_ratio >= 0.8"]`.
        costs: What mistakes cost, by (true class, answer), such as `{("yes", "no"): 5}`. Other
            mistakes cost 1.
        positive_label: The class that rates refer to. Of two classes, by default the second.
        confidence: The chance, such as 0.95, with which `require` is to hold on the population.

    Attributes:
        classes_: The labels, in the order of `predict_proba`.
        tradeoff_: The trade-off in use.
        held_out_curve_: For each trade-off, the held-out `accuracy`, `worst_group_accuracy`, `loss`
            and `worst_group_loss`. These rows chose the decision, so they flatter it a little.
        group_weights_: Hedge's weight for each group, by name.
        group_keys_: For each of those names, the `key` that `group_metrics` gives the same group.
        small_groups_: The rows of each group that was too small for a weight of its own.
        column_notes_: For each column, its name, its kind and what was done with it.
        requirements_: For each requirement, its held-out `value`, whether it is `met`, and its
            `accuracy_price` and `worst_group_price`.
        alerts_: What has fallen since `fit`, for which group and since which row.
        n_unlabelled_: The rows that `partial_fit` has skipped for want of a label.
        notes_: Sentences on the guesses and fallbacks of the fit.
        schema_: How the ordinary columns are read; None if there are none.
        n_encoded_features_: How many features the columns became.
        ridge_: The ridge of `network_`.
        history_: The `History` of its training.
        certificate_: With `certify`, how far it is from the least worst-group training loss.
        certificate_scope_: What the certificate covers, and which groups it leaves out.
        held_out_rows_: The positions of the rows that the curve was measured on.
        held_out_probabilities_: Their `predict_proba`, from models that did not train on them.
        held_out_joint_probabilities_: Likewise their `predict_joint_proba`. `save_model` keeps
            these three only with `keep_held_out`.

    Examples:
        >>> from fairminmax import load_dataset
        >>> german = load_dataset("german")
        >>> X, y, age = german.features, german.label, german.sensitive["age"]
        >>> model = MinMaxClassifier().fit(X, y, sensitive_features=age)
        >>> model.predict(X[:2]).tolist(), len(model.group_weights_)
        (['good', 'bad'], 4)
        >>> bool(model.with_tradeoff(0).score(X, y) > model.with_tradeoff(1).score(X, y))
        True
    """

    _fitted: FittedModel

    __module__ = "fairminmax"  # Pickles name the class by it, wherever this file may move.
    __metadata_request__fit = {"sensitive_features": True}  # noqa: RUF012
    __metadata_request__partial_fit = {"sensitive_features": True}  # noqa: RUF012
    __metadata_request__score = {"sensitive_features": False}  # noqa: RUF012

    def __init__(
        self,
        model: Any = "auto",
        *,
        hidden_layer_sizes: Sequence[int] = (64, 64),
        by_label: bool = True,
        overlap: bool = False,
        cuts: Mapping[str, Sequence[float]] | None = None,
        min_group_size: int = 20,
        tradeoff: float | Literal["auto"] = "auto",
        signal: Measure = "error",
        encoding: Literal["auto", "piecewise", "standard"] = "auto",
        ridge: float | None = None,
        validation_fraction: float = 0.1,
        patience: int = 4,
        max_steps: int | None = None,
        batch_size: int = 768,
        base: "Callable[[Iterable[nn.Parameter]], Optimizer] | None" = None,
        certify: bool = False,
        log_dir: str | os.PathLike[str] | None = None,
        random_state: int | np.random.RandomState | None = None,
        text: Hashable | Sequence[Hashable] | None = None,
        image: Hashable | None = None,
        backbone: str | os.PathLike[str] | Mapping[str, Any] | None = None,
        ngrams: bool = True,
        fine_tune: bool = False,
        checkpoint_dir: str | os.PathLike[str] | None = None,
        categorical: Sequence[Hashable] | None = None,
        numeric: Sequence[Hashable] | None = None,
        missing: Sequence[Any] | Mapping[Any, Sequence[Any]] | None = None,
        missing_group: MissingGroup = "group",
        verbose: bool | Literal["auto"] = "auto",
        group_separator: str | None = None,
        require: Sequence[str] | str | None = None,
        costs: Mapping[tuple[Any, Any], float] | None = None,
        positive_label: Any = None,
        confidence: float | None = None,
        max_tokens: int | None = None,
        device: Any = None,
    ) -> None:
        self.model = model
        self.hidden_layer_sizes = hidden_layer_sizes
        self.by_label = by_label
        self.overlap = overlap
        self.cuts = cuts
        self.min_group_size = min_group_size
        self.tradeoff = tradeoff
        self.signal = signal
        self.encoding = encoding
        self.ridge = ridge
        self.validation_fraction = validation_fraction
        self.patience = patience
        self.max_steps = max_steps
        self.batch_size = batch_size
        self.base = base
        self.certify = certify
        self.log_dir = log_dir
        self.random_state = random_state
        self.text = text
        self.image = image
        self.backbone = backbone
        self.ngrams = ngrams
        self.fine_tune = fine_tune
        self.checkpoint_dir = checkpoint_dir
        self.categorical = categorical
        self.numeric = numeric
        self.missing = missing
        self.missing_group = missing_group
        self.verbose = verbose
        self.group_separator = group_separator
        self.require = require
        self.costs = costs
        self.positive_label = positive_label
        self.confidence = confidence
        self.max_tokens = max_tokens
        self.device = device

    def fit(
        self,
        X: Any,
        y: Any,
        *,
        sensitive_features: Any = None,
        sample_weight: Any = None,
        validation: Any = None,
        subjects: Any = None,
        progress: Progress | None = None,
    ) -> Self:
        """Train. Rows with no label, or a weight of 0, are left out.

        Args:
            X: N rows of features.
            y: N labels of any type.
            sensitive_features: One column or several, as a Series, DataFrame, dict, array or
                list. Without any, the groups are the classes.
            sample_weight: N row weights, such as a survey's.
            validation: N truth values. The rows marked True only choose and decide.
            subjects: N ids, such as patient numbers. Rows that share one are held out together.
            progress: Called with the name of a stage and the fraction of it that is done.
        """
        options = Options.of(self.get_params(deep=False))
        rows = self._rows(X, y, sensitive_features, sample_weight, validation, subjects)
        return self._decided(fit_model(options, rows, progress))

    def partial_fit(
        self,
        X: Any,
        y: Any,
        classes: Any = None,
        *,
        sensitive_features: Any = None,
        sample_weight: Any = None,
        answers: Any = None,
    ) -> Self:
        """Score later rows in their order, and learn from each. Unfitted, this is `fit`.

        The model changes after every 100 labelled rows, however they are cut into calls. A batch
        that is refused leaves it as it was.

        Args:
            X: N rows of features.
            y: N labels. Rows with none are skipped, and counted in `n_unlabelled_`.
            classes: All the labels, if the first call's `y` lacks some.
            sensitive_features: As in `fit`. Rows of unknown group still teach the label.
            sample_weight: N row weights.
            answers: The N answers that were given at the time, for `stream_metrics_` and `alerts_`
                to score in place of the model's present ones.
        """
        options = Options.of(self.get_params(deep=False))
        if "_fitted" not in vars(self):
            rows = self._rows(X, y, sensitive_features, sample_weight)
            return self._decided(fit_model(options, rows, None, classes))
        labels = self._fitted.coders.labels
        if classes is not None and sorted(labels.transform(classes)) != [
            *range(len(self.classes_))
        ]:
            raise InputError(f"classes must be those of the first call: {listed(labels.names)}.")
        rows = self._rows(self._checked(X), y, sensitive_features, sample_weight, least_rows=0)
        self._fitted = updated(self._fitted, rows, options.groups, answers)
        self.__dict__.update(self._fitted.updated_attributes())
        return self

    def predict(self, X: Any) -> NDArray[Any]:
        """The label with the largest `predict_proba` in each row of `X`."""
        best = self.predict_proba(X).argmax(1)
        return self._fitted.coders.labels.inverse_transform(best)

    def predict_proba(self, X: Any) -> NDArray[np.float64]:
        """N x C probabilities for `X`. With `by_label` they weigh the classes about equally."""
        return self.predict_variants(X, [self])[0]

    def predict_calibrated_proba(self, X: Any) -> NDArray[np.float64]:
        """N x C probabilities for `X` that follow the true base rates, for use as risks."""
        check_is_fitted(self)
        X, ordinary = self._checked(X), variants.plain_at(self._fitted, 0)
        return np.concatenate([ordinary.probabilities(*part) for part in ordinary.joints(X)])

    def predict_joint_proba(self, X: Any) -> NDArray[np.float64]:
        """N x groups x C: the probability of each group and class for `X`, before the decision.

        The groups are in sorted order and not crossed with the label; small ones are joined, last.
        A network trained alone infers no groups, and has one.
        """
        X = self._checked(X)
        return np.concatenate([joint for _, joint in self._fitted.joints(X)])

    def predict_variants(self, X: Any, models: Sequence[Self]) -> list[NDArray[np.float64]]:
        """The `predict_proba` of `X` by each of `models`, for the work of one.

        The models are this one and its copies from `with_tradeoff` or `with_moved_threshold`.
        """
        X = self._checked(X)
        # Copies share their arrays, even after a pickle of them all.
        if len({id(each._fitted.predictor.encoder.mean) for each in (self, *models)}) > 1:
            raise InputError("models must come from this model's with_tradeoff, or be this model.")
        parts = [
            [model._fitted.probabilities(rows, joint) for model in models]
            for rows, joint in self._fitted.joints(X)
        ]
        return [np.concatenate(of_model) for of_model in zip(*parts, strict=True)]

    def score(
        self, X: Any, y: Any, sample_weight: Any = None, *, sensitive_features: Any = None
    ) -> float:
        """The overall accuracy on the rows of `X` that have a label in `y`.

        It takes what `fit` takes, though `sensitive_features` does not change an overall accuracy.
        For the worst group's, use `worst_group_scorer` or `group_metrics`.
        """
        chances, rows = self.predict_proba(X), self._rows(X, y, None, sample_weight, least_rows=0)
        weights = rows.weights * ~unlabelled(rows.y)
        if not weights.any():
            raise InputError("No row has both a label and a weight above zero. Give some that do.")
        right = chances.argmax(1) == self._fitted.coders.labels.transform(rows.y)
        return float(np.average(right, weights=weights))

    def with_tradeoff(self, tradeoff: float) -> Self:
        """A fitted copy at another `tradeoff`, with no new training. 0 is the ordinary model."""
        check_is_fitted(self)
        fitted = variants.at_tradeoff(self._fitted, checked_tradeoff(tradeoff))
        other: Self = copy(self).set_params(tradeoff=tradeoff)
        return other._decided(fitted)

    def with_requirements(self, require: Sequence[str] | str | None) -> Self:
        """A fitted copy that meets `require`, in place of its own, with no new training."""
        check_is_fitted(self)
        other: Self = copy(self).set_params(require=require)
        aims = {name: getattr(other, name) for name in AIMS}
        return other._decided(variants.with_aims(self._fitted, aims))

    def with_moved_threshold(self) -> Self:
        """A fitted copy that only moves the ordinary model's threshold, the same in all groups.

        It is the baseline that min-max has to beat. More than two classes get an offset each.
        It keeps the costs, and of the requirements those that do not compare groups.
        """
        check_is_fitted(self)
        return copy(self)._use(variants.with_one_threshold(self._fitted))

    @property
    def stream_metrics_(self) -> "GroupMetrics | None":
        """The rows since `fit`, each predicted before it was learned from; or None."""
        check_is_fitted(self)
        fitted = self._fitted
        metrics = fitted.updates.metrics(fitted.coders, fitted.decision) if fitted.updates else None
        return metrics and replace(metrics, warnings=(*metrics.warnings, *stream_notes(fitted)))

    @property
    def promises_(self) -> tuple[Promise, ...]:
        """For each `group`, its held-out `accuracy` and the `smallest_fall` that alerts see."""
        check_is_fitted(self)
        updates = self._fitted.updates or started(self._fitted, self.by_label, self.min_group_size)
        return updates.promises(self._fitted.coders)

    @cached_property
    def network_(self) -> "nn.Module":
        """The torch module that `HedgeOGDOptimizer` trained: the head, or the network."""
        check_is_fitted(self)
        network: nn.Module = self._fitted.predictor.network
        return network

    def _rows(self, X: Any, *columns: Any, least_rows: int = 2) -> Rows:
        reads_raw = kind_of(self.model).reads_raw
        return Rows.read(
            in_named_column(X, self.text, self.image),
            *columns,
            missing=self.missing,
            reads_raw=reads_raw,
            least_rows=least_rows,
            group_separator=self.group_separator,
        )

    def _checked(self, X: Any) -> Any:
        """New rows, with a warning if they are unlike the training rows."""
        check_is_fitted(self)
        reads_raw = kind_of(self.model).reads_raw
        if self._fitted.description.named:
            X = as_records(X, self.feature_names_in_)
        if are_records(X):
            X = self._of_records(X, reads_raw)
        X = checked_table(in_named_column(X, self.text, self.image), 0, reads_raw)
        if not isinstance(X, pd.DataFrame) and X.ndim == 2:
            with warnings.catch_warnings():  # Columns without names go by position.
                warnings.filterwarnings("ignore", "X does not have valid feature names")
                validate_data(self, X, reset=False, skip_check_array=True)
        if reads_raw and X.ndim == 2:
            X = self._fitted.description.as_in_fit(X)
        for sentence in () if self.schema_ is None else self.schema_.drift(X):
            warn(sentence)
        for encoder in backbone_encoders(self._fitted.predictor.encoder.others):
            encoder.device = self.device
            for sentence in encoder.drift(X):
                warn(sentence)
        return X

    def _of_records(self, X: Any, reads_raw: bool) -> Any:
        description = self._fitted.description
        if description.named:
            return records_frame(X, self.feature_names_in_, typed=reads_raw)
        if description.n_columns is None:  # The user's own classifier reads the dicts.
            return [X] if isinstance(X, Mapping) else X
        raise InputError(
            "The model was fitted on columns with no names, so it cannot tell which key of a dict "
            "is which. Give each row as a list in the order of training, or fit on a DataFrame."
        )

    def _decided(self, fitted: FittedModel) -> Self:
        for sentence in fitted.decision.warnings:
            warn(sentence)
        return self._use(fitted)

    def _use(self, fitted: FittedModel) -> Self:
        self.__dict__ = self._unfitted_state() | fitted.attributes()
        self._fitted = fitted
        return self

    def _unfitted_state(self) -> dict[str, Any]:
        """The options, and whatever scikit-learn or the user has set on the estimator."""
        ours = {"_fitted", "network_", "n_features_in_", "feature_names_in_"}
        ours.update(self._fitted.attributes() if "_fitted" in vars(self) else ())
        return {name: value for name, value in vars(self).items() if name not in ours}

    def __copy__(self) -> Self:
        other = type(self).__new__(type(self))
        other.__dict__.update(vars(self))
        return other

    def __getstate__(self) -> dict[str, Any]:
        state = self._unfitted_state() | {"_format_version": FORMAT_VERSION}
        return state | {"_fitted": to_state(vars(self).get("_fitted"))}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_format_version" not in state:
            from fairminmax._compat.pickled_estimators import upgraded

            state = upgraded(state)
        state = vars(MinMaxClassifier()) | state  # Newer options take their defaults.
        check_format_version("This pickle", state.pop("_format_version"), FORMAT_VERSION)
        fitted = from_state(FittedModel, state.pop("_fitted"))
        self.__dict__.update(state)
        if fitted is not None:
            self._use(fitted)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.string = tags.input_tags.sparse = True
        return tags


__test__ = {"MinMaxClassifier": MinMaxClassifier.__doc__}  # Doctest goes by `__module__`.
