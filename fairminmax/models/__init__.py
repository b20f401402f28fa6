"""The kinds of model. Each is one file, and one entry in `KINDS`."""

from typing import Any

from fairminmax._support.arguments import one_of
from fairminmax.models.kind import ModelKind
from fairminmax.models.own_classifier import OwnClassifier
from fairminmax.models.single_network import Linear, Mlp, OwnModule
from fairminmax.models.stack import Stack

KINDS: tuple[type[ModelKind], ...] = (Stack, Linear, Mlp, OwnClassifier, OwnModule)


def kind_of(model: Any) -> ModelKind:
    """The kind that the estimator's `model` option asks for."""
    if not any(kind.takes(model) for kind in KINDS):
        one_of("model", model, ("auto", "linear", "mlp"))
    return next(kind(model) for kind in KINDS if kind.takes(model))
