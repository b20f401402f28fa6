"""What a kind of model is given, and what it gives back."""

import os
import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

from fairminmax._support.arrays import Floats, Ids
from fairminmax._support.warning import Notes
from fairminmax.decision.held_out import Evidence
from fairminmax.decision.objective import Objective
from fairminmax.encoders.encoder import Encoder, Progress
from fairminmax.encoders.inputs import InputEncoder
from fairminmax.encoders.table.column_note import ColumnNote
from fairminmax.errors import InputError
from fairminmax.evaluation.solver.logistic_problem import Certificate
from fairminmax.models.calibration import Stratifier
from fairminmax.models.cross_fitting.fold_models import ModelRows
from fairminmax.models.encoding import ColumnOptions, encode, fit_readers
from fairminmax.models.training_set import TrainingSet
from fairminmax.training.history import History


@dataclass(frozen=True)
class TrainingOptions:
    """The estimator's options that say how a torch module is trained."""

    hidden_layer_sizes: Sequence[int]
    ridge: float | None
    validation_fraction: float
    patience: int
    max_steps: int | None
    batch_size: int
    base: Callable[..., Any] | None
    certify: bool
    log_dir: str | os.PathLike[str] | None


@dataclass(frozen=True)
class Task:
    """One fit. With `fine_tuned`, a backbone has already learned from the training rows."""

    data: TrainingSet
    columns: ColumnOptions
    training: TrainingOptions
    objective: Objective
    progress: Progress
    notes: Notes
    fine_tuned: bool = False


@dataclass(frozen=True)
class Predictor(ABC):
    """A fitted model. It is stored by its fields, under the name `kind`."""

    kind: ClassVar[str]
    encoder: InputEncoder

    @abstractmethod
    def joint(self, rows: ModelRows) -> Floats:
        """N x strata x classes: P(stratum, class | x), for a `Decision` to weigh."""

    @property
    @abstractmethod
    def network(self) -> Any:
        """The torch module that `HedgeOGDOptimizer` trained."""

    def described(self, notes: Sequence[ColumnNote], X: Any) -> Sequence[ColumnNote]:
        """The encoder's notes on the columns of X, corrected if the model reads them otherwise."""
        return notes

    def portable(self) -> Self:
        """A copy without the user's own objects, which only pickle could store."""
        return self

    def given(self, model: Any, n_classes: int) -> Self:
        """The way back from `portable`, with the `model` that the user has brought again."""
        return self


@dataclass(frozen=True)
class Training:
    """How the torch module was trained."""

    ridge: float
    history: History
    certificate: Certificate | None
    certificate_scope: str


@dataclass(frozen=True)
class Trained:
    """`held_out_rows` are the places, in the training set, of the evidence's held-out rows."""

    predictor: Predictor
    training: Training
    evidence: Evidence
    held_out_rows: Ids
    stratifier: Stratifier | None = None


@dataclass(frozen=True)
class ModelKind(ABC):
    """A way to fit a predictor.

    Attributes:
        name: The `model` option that asks for it, or what a saved model calls the user's own.
        convex: Whether its training has an exact solution, for a certificate.
        trains_for_tradeoff: Whether the trade-off changes its training, or only the decision.
        reads_raw: Whether it is given X as it is.
        reads_ngrams: Whether it has a model of its own for the n-grams beside a backbone.
    """

    name: ClassVar[str]
    convex: ClassVar[bool] = True
    trains_for_tradeoff: ClassVar[bool] = False
    reads_raw: ClassVar[bool] = False
    reads_ngrams: ClassVar[bool] = False
    model: Any

    @classmethod
    def takes(cls, model: Any) -> bool:
        return isinstance(model, str) and model == cls.name

    @classmethod
    def brought_again(cls, model: Any) -> Any:
        """The `model` option of a saved model of this kind, from the argument of `load_model`."""
        if model is not None:
            raise InputError(f"This is the built-in {cls.name} model. Leave model out.")
        return cls.name

    def check(self) -> None:  # noqa: B027
        """Refuse a `model` that cannot be used, before any work is done."""

    def fit(self, task: Task) -> Trained:
        task = replace(task, data=self.split(task))
        return self.fit_on(task, fit_readers(task.columns, task.data, task.progress))

    def split(self, task: Task) -> TrainingSet:
        """The rows, with any that this kind needs to have set aside."""
        return task.data

    def encode(
        self, task: Task, readers: Sequence[Encoder]
    ) -> tuple[list[InputEncoder], ModelRows]:
        """The encoders to choose among, and all rows."""
        columns = replace(task.columns, ngrams=task.columns.ngrams and self.reads_ngrams)
        if is_module(self.model) and columns.encoding == "auto":  # Its width is fixed.
            columns = replace(columns, encoding="standard")
        return encode(columns, task.data, readers, task.notes, self.reads_raw)

    @abstractmethod
    def fit_on(self, task: Task, readers: Sequence[Encoder]) -> Trained:
        """Fit, with the fitted encoders of any text, image or sparse matrix."""


def is_module(model: Any) -> bool:
    """Whether it is a torch module. If torch has not been imported, it cannot be."""
    return "torch" in sys.modules and isinstance(model, sys.modules["torch"].nn.Module)
