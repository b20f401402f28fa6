"""A pretrained backbone with a linear layer on top, as fine-tuning trains it."""

import math
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from sklearn.linear_model import LogisticRegression
from torch import Tensor, nn

from fairminmax.encoders.backbones.backbone import Backbone, fast_precision

_HEAD_LEARNING_RATE = 1e-3
_WEIGHT_DECAY = 0.01
_WARM_UP_SHARE = 0.1


class BackboneClassifier(nn.Module):
    """Gives a logit for each class. It starts as a logistic regression on the frozen features.

    A random last layer would send large, meaningless gradients into the backbone in the first
    steps, and undo part of its pretraining (Kumar et al. 2022).

    Args:
        backbone: The network to train. Its table of token embeddings stays frozen: that is most of
            a small model's parameters, and a batch touches few of them.
        features: The frozen backbone's features for some training rows.
        labels: Their class ids.
        weights: Their weights in the logistic regression.
        n_classes: The number of classes.
    """

    centre: Tensor
    spread: Tensor

    def __init__(
        self,
        backbone: Backbone,
        features: NDArray[np.float32],
        labels: NDArray[Any],
        weights: NDArray[Any],
        n_classes: int,
    ) -> None:
        super().__init__()
        self.backbone = backbone
        for module in backbone.modules():
            if isinstance(module, nn.Embedding):
                module.requires_grad_(False)
        centre = features.mean(0)
        spread = (features - centre).std() or 1.0  # One for all: a rare feature is not blown up.
        self.register_buffer("centre", torch.tensor(centre))
        self.register_buffer("spread", torch.tensor(spread))
        self.head = _linear_probe((features - centre) / spread, labels, weights, n_classes)

    def forward(self, **inputs: Tensor) -> Tensor:
        with fast_precision(self.centre.device):
            features = self.backbone(**inputs)
        logits: Tensor = self.head((features.float() - self.centre) / self.spread)
        return logits

    def adamw(self) -> torch.optim.Optimizer:
        """AdamW, with a small learning rate for the backbone and a larger one for the head."""
        tuned = [parameter for parameter in self.backbone.parameters() if parameter.requires_grad]
        groups = [
            {"params": tuned, "lr": self.backbone.learning_rate},
            {"params": list(self.head.parameters()), "lr": _HEAD_LEARNING_RATE},
        ]
        return torch.optim.AdamW(groups, weight_decay=_WEIGHT_DECAY)

    def tuned_weights(self) -> dict[str, Tensor]:
        """The part of the backbone's state that training can have changed."""
        parameters = self.backbone.named_parameters(remove_duplicate=False)
        frozen = {name for name, parameter in parameters if not parameter.requires_grad}
        return {name: t for name, t in self.backbone.state_dict().items() if name not in frozen}


def _linear_probe(
    features: NDArray[Any], labels: NDArray[Any], weights: NDArray[Any], n_classes: int
) -> nn.Linear:
    width = features.shape[1]
    weight, bias = np.zeros((n_classes, width)), np.zeros(n_classes)
    if len(np.unique(labels)) > 1:
        probe = LogisticRegression(C=2 / width, max_iter=1000)
        probe.fit(features, labels, weights / weights.mean())
        fitted = probe.classes_[-len(probe.coef_) :]  # Two classes have one row, for the second.
        weight[fitted], bias[fitted] = probe.coef_, probe.intercept_
    head = nn.Linear(width, n_classes)
    head.load_state_dict({"weight": torch.tensor(weight), "bias": torch.tensor(bias)})
    return head


def warm_up(optimizer: Any, steps: int) -> None:
    """Raise the learning rates linearly over the first tenth of `steps`.

    They follow from the optimizer's step count, so a resumed run needs no scheduler's state. They
    never decay: the model that is kept is an average of the iterates, which does the same job.
    """
    full_rates = [group["lr"] for group in optimizer.param_groups]
    length = math.ceil(_WARM_UP_SHARE * steps)

    def set_rates(*_: Any) -> None:
        for group, rate in zip(optimizer.param_groups, full_rates, strict=True):
            group["lr"] = rate * min(1, (optimizer.steps + 1) / length)

    optimizer.register_step_pre_hook(set_rates)
