"""The models that the estimator trains on a table's features."""

from collections.abc import Callable, Mapping, Sequence
from copy import deepcopy
from itertools import pairwise
from typing import Any, Literal, TypeAlias

import numpy as np
import torch
import torch.nn.functional as F
from scipy import sparse
from torch import Tensor, nn

from fairminmax._support.arrays import Floats
from fairminmax.errors import InputError

Model: TypeAlias = Literal["linear", "mlp"] | nn.Module | Callable[[int, int], nn.Module]

# The logistic loss's curvature at a typical row; it is 0.25 at most.
_CURVATURE = 0.2
# Beyond this many features, an eigenbasis costs more than it saves.
_WIDEST_BASIS = 2000


class WhitenedLinear(nn.Module):
    """A linear model in coordinates where the loss curves about equally in all directions.

    The pieces of one column are nearly collinear and rare categories have tiny gradients, so plain
    descent would need thousands of steps more. The models, and the ridge on them, are the same.
    """

    scale: Tensor
    basis: Tensor | None

    def __init__(self, sample: Tensor, outputs: int, ridge: float) -> None:
        super().__init__()
        if sample.shape[1] < _WIDEST_BASIS:
            rows = F.pad(sample.to_dense(), (0, 1), value=1.0)
            moments, basis = torch.linalg.eigh(rows.T @ rows / len(rows))
        else:
            squares = (sample * sample).sum(0).to_dense() / len(sample)
            moments, basis = F.pad(squares, (0, 1), value=1.0), None
        # The sample may lack a rare feature, which must not pass for a flat direction.
        curvature = _CURVATURE * moments.clamp_min(1 / len(sample)) + 2 * ridge
        self.ridge = ridge
        self.coordinates = nn.Parameter(torch.zeros(outputs, len(moments)))
        self.register_buffer("scale", curvature.rsqrt(), persistent=False)
        self.register_buffer("basis", basis, persistent=False)

    def coefficients(self) -> Tensor:
        """Outputs x (features + 1), the intercept last."""
        scaled = self.coordinates * self.scale
        return scaled if self.basis is None else F.linear(scaled, self.basis)

    def forward(self, features: Tensor, offset: Tensor | None = None) -> Tensor:
        weight, bias = self.coefficients().split([features.shape[1], 1], dim=1)
        logits = F.linear(features, weight, bias.view(-1))
        return logits if offset is None else logits + offset

    def penalty(self) -> Tensor:
        scaled = (self.coordinates * self.scale).view(-1)
        return self.ridge * (scaled @ scaled)  # The basis is orthogonal, and keeps lengths.

    @torch.no_grad()
    def plain(self) -> nn.Module:
        coefficients = self.coefficients()
        linear = nn.Linear(coefficients.shape[1] - 1, len(coefficients))
        linear.load_state_dict({"weight": coefficients[:, :-1], "bias": coefficients[:, -1]})
        return linear


def mlp(widths: Sequence[int]) -> nn.Module:
    layers = [part for sizes in pairwise(widths) for part in (nn.Linear(*sizes), nn.ReLU())]
    return nn.Sequential(*layers[:-1])


def weights_of(layers: nn.Module) -> dict[str, Floats]:
    """The `state_dict` of a linear layer or an `mlp`, as float64 arrays."""
    return {name: tensor.double().numpy() for name, tensor in layers.state_dict().items()}


def module_of(weights: Mapping[str, Floats]) -> nn.Module:
    """The way back from `weights_of`. The module shares the arrays' memory."""
    shapes = [array.shape for name, array in weights.items() if name.endswith("weight")]
    widths = [shapes[0][1], *(shape[0] for shape in shapes)]
    with torch.device("meta"):
        module = nn.Linear(widths[0], widths[1]) if "weight" in weights else mlp(widths)
    tensors = {name: torch.from_numpy(np.require(a, None, "W")) for name, a in weights.items()}
    module.load_state_dict(tensors, assign=True)
    return module.eval()


def build_own(model: Model, features: int, classes: int) -> nn.Module:
    """A copy of the user's module, or what their function builds."""
    assert not isinstance(model, str)
    return deepcopy(model) if isinstance(model, nn.Module) else model(features, classes)


def own_network(model: Model, sample: Tensor, classes: int) -> nn.Module:
    """`build_own`, tried on some rows."""
    width = sample.shape[1]
    network = build_own(model, width, classes)
    remedy = (
        "Pass a function that builds the module from both numbers, such as "
        "model=lambda features, classes: torch.nn.Linear(features, classes)."
    )
    if not isinstance(network, nn.Module) or not any(p.requires_grad for p in network.parameters()):
        raise InputError(f"model must give a torch module with trainable parameters. {remedy}")
    needed = f"The model has to turn {width} float32 features into {classes} logits"
    try:
        with torch.no_grad():
            shape = network.eval()(sample[:2].to(next(network.parameters()).device)).shape
    except (RuntimeError, AttributeError) as error:
        raise InputError(f"{needed}, but failed: {str(error).rstrip('.')}. {remedy}") from error
    if shape[1:] not in ([(classes,), (1,), ()] if classes == 2 else [(classes,)]):
        raise InputError(f"{needed}, but two rows gave the shape {tuple(shape)}. {remedy}")
    return network


def squared_norm(network: nn.Module) -> Tensor:
    vector = nn.utils.parameters_to_vector(p for p in network.parameters() if p.requires_grad)
    return vector @ vector


def as_tensor(features: Any, *, keep_sparse: bool) -> Tensor:
    """Features for a network. Built-in layers take sparse ones; the user's may not."""
    if not sparse.issparse(features):
        return torch.from_numpy(features)
    if not keep_sparse:
        return torch.from_numpy(features.toarray())
    entries = features.tocoo()
    indices = torch.from_numpy(np.stack([entries.row, entries.col]).astype(np.int64))
    values = torch.from_numpy(entries.data)
    return torch.sparse_coo_tensor(indices, values, features.shape, check_invariants=False)
