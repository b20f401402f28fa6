"""A network trained alone: "linear", "mlp" or the user's module. Held-out rows make its choices."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from fairminmax._support.arrays import Floats, Ids, thin
from fairminmax.decision.decision import Rules
from fairminmax.decision.held_out import HeldOut
from fairminmax.encoders.encoder import Encoder
from fairminmax.encoders.inputs import InputEncoder
from fairminmax.errors import InputError
from fairminmax.groups.raw_columns import as_array
from fairminmax.models.calibration import Calibration, Stratifier
from fairminmax.models.cross_fitting.fitting import CrossFitting
from fairminmax.models.cross_fitting.fold_models import ModelRows
from fairminmax.models.cross_fitting.linear import affordable, fit_best_encoding
from fairminmax.models.cross_fitting.logits import fit_intercepts, to_logits, to_probabilities
from fairminmax.models.cross_fitting.ridge_path import RIDGE_WITHOUT_FOLDS
from fairminmax.models.kind import ModelKind, Predictor, Task, Trained, Training, is_module
from fairminmax.models.training_set import TrainingSet

if TYPE_CHECKING:
    from fairminmax.models.network.training import Recipe

# A network's ridge is searched among the powers of ten, from the middle one of these.
_RIDGE_POWERS = range(-7, 0)
_FIRST_POWER = -3
_TRIAL_FRACTION, _LEAST_TRIAL_ROWS = 0.25, 10
_MOST_ROWS = 50_000
_SCOPE = (
    "It covers the linear model's training loss with the ridge, before any class offsets for a "
    "trade-off. It says nothing of accuracy, or of new rows."
)


@dataclass(frozen=True)
class LayersPredictor(Predictor):
    """Linear layers with ReLU between them. It knows no groups, so there is a single stratum.

    Attributes:
        weights: Their `state_dict`. In float32, a row's result would depend on the rows beside it.
    """

    kind = "layers"
    weights: dict[str, Floats]

    def joint(self, rows: ModelRows) -> Floats:
        size, arrays, parts = self.encoder.rows_at_once, list(self.weights.values()), []
        for start in range(0, len(rows), size):
            values = rows[start : start + size].features @ arrays[0].T + arrays[1]
            for weight, bias in zip(arrays[2::2], arrays[3::2], strict=True):
                values = np.maximum(values, 0) @ weight.T + bias
            parts.append(to_probabilities(values))
        return np.concatenate(parts)[:, None]

    @cached_property
    def network(self) -> Any:
        from fairminmax.models.network.modules import module_of

        return module_of(self.weights)


@dataclass(frozen=True)
class ModulePredictor(Predictor):
    """The user's module, or in a portable copy its `state_dict` as arrays."""

    kind = "module"
    module: Any

    def joint(self, rows: ModelRows) -> Floats:
        import torch

        from fairminmax.models.network.modules import as_tensor
        from fairminmax.training.logits import probabilities

        like, size = next(self.module.eval().parameters()), self.encoder.rows_at_once
        parts = []
        with torch.no_grad():
            for start in range(0, len(rows), size):
                inputs = as_tensor(rows[start : start + size].features, keep_sparse=False).to(like)
                parts.append(probabilities(self.module(inputs)).numpy())
        return np.concatenate(parts)[:, None]

    @property
    def network(self) -> Any:
        return self.module

    def portable(self) -> Self:
        return replace(self, module={n: as_array(t) for n, t in self.module.state_dict().items()})

    def given(self, model: Any, n_classes: int) -> Self:
        import torch

        from fairminmax.models.network.modules import build_own

        module = build_own(model, self.encoder.width, n_classes)
        try:
            module.load_state_dict({name: torch.tensor(a) for name, a in self.module.items()})
        except RuntimeError as error:
            raise InputError(f"Give the same kind of module as in training. {error}") from error
        return replace(self, module=module.eval())


class Mlp(ModelKind):
    """The other networks differ from it in a step or two."""

    name = "mlp"
    convex, trains_for_tradeoff = False, True

    def split(self, task: Task) -> TrainingSet:
        data = task.data
        # Where only validation rows have groups, they are among the training rows too.
        has_own = 0 < len(data.validation) <= len(data.positions) - len(data.training)
        return data if has_own else data.holding_out(task.training.validation_fraction)

    def fit_on(self, task: Task, readers: Sequence[Encoder]) -> Trained:
        from fairminmax.models.network.training import Recipe

        data, objective, ridge = task.data, task.objective, task.training.ridge
        encoders, rows = self.encode(task, readers)
        tradeoff = 1.0 if objective.tradeoff is None else objective.tradeoff
        recipe = Recipe(self.model, tradeoff, objective.signal, ridge or 0, task.training, _SCOPE)
        encoder = encoders[0]
        if ridge is None or len(encoders) > 1:
            task.progress("Choosing the ridge and the features", 0.0)
            encoder, ridge = self.choose(data, encoders, rows, recipe)
            task.progress("Choosing the ridge and the features", 1.0)
        rows, recipe = replace(rows, encoder=encoder), replace(recipe, ridge=ridge)
        predictor, training = self.train(data, rows, recipe, partial(task.progress, "Network"))

        parts = [part for part in (data.validation, data.training) if data.groups.known[part].any()]
        shown = parts[0][thin(data.cells[parts[0]], 2**24 // data.n_classes, 0)[0]]
        joint = predictor.joint(rows[shown])
        fitting = CrossFitting.of(data, [encoder], rows, None, task.progress)
        stratifier = Stratifier(fitting.group_models, _calibration(data, shown, joint))
        evidence = data.evidence(shown, joint)
        evidence = replace(
            evidence,
            held_out=replace(evidence.held_out, composition=None),
            support=_measured(data, predictor, rows, parts[1]) if len(parts) > 1 else None,
            shares=evidence.shares.sum(0, keepdims=True),
            cell_shares=evidence.cell_shares.sum(1, keepdims=True),
            trained=_rules(data, predictor, rows, tradeoff, training),
            stratified=stratifier.joint(rows[shown], joint, fitting.folds[shown]).astype(
                np.float32
            ),
        )
        return Trained(predictor, training, evidence, shown, stratifier)

    def predictor(self, encoder: InputEncoder, network: Any) -> Predictor:
        from fairminmax.models.network.modules import weights_of

        return LayersPredictor(encoder, weights_of(network))

    def train(
        self, data: TrainingSet, rows: ModelRows, recipe: "Recipe", progress: Any = lambda _: None
    ) -> tuple[Predictor, Training]:
        from fairminmax.models.network.rows import NetworkRows
        from fairminmax.models.network.training import train_network

        network_rows = NetworkRows.of(data, rows, keep_sparse=isinstance(self.model, str))
        network, training = train_network(network_rows, recipe, progress)
        return self.predictor(rows.encoder, network), training

    def choose(
        self, data: TrainingSet, encoders: Sequence[InputEncoder], rows: ModelRows, recipe: "Recipe"
    ) -> tuple[InputEncoder, float]:
        """By short runs on three quarters of the training rows: the features, then the ridge."""
        trial, given = data.holding_out(_TRIAL_FRACTION, _LEAST_TRIAL_ROWS), recipe.options.ridge
        if not trial.groups.known[trial.validation].any():
            return encoders[0], RIDGE_WITHOUT_FOLDS if given is None else given
        steps = max(recipe.steps(len(data.training)) // 3, 1)
        options = replace(recipe.options, max_steps=steps, log_dir=None)

        @cache
        def loss(encoder: InputEncoder, ridge: float) -> float:
            own = replace(rows, encoder=encoder)
            short = replace(recipe, signal="loss", ridge=ridge, options=options)
            held_out = _measured(trial, self.train(trial, own, short)[0], own, trial.validation)
            overall, by_group = held_out.losses(np.ones((1, 1, data.n_classes)))
            balanced = by_group[0, held_out.measured].mean()  # Less noisy than the worst group's.
            return float((1 - recipe.tradeoff) * overall[0] + recipe.tradeoff * balanced)

        power = _FIRST_POWER
        encoder = min(
            encoders, key=lambda each: loss(each, 10.0**power if given is None else given)
        )
        if given is not None:
            return encoder, given
        for step in 1, -1:
            while power + step in _RIDGE_POWERS and (
                loss(encoder, 10.0 ** (power + step)) < loss(encoder, 10.0**power)
            ):
                power += step
        return encoder, 10.0**power


class Linear(Mlp):
    name = "linear"
    convex = True

    def choose(
        self, data: TrainingSet, encoders: Sequence[InputEncoder], rows: ModelRows, recipe: "Recipe"
    ) -> tuple[InputEncoder, float]:
        """By cross-validating the model that weighs all groups the same, which solves quickly."""
        shares = data.groups.row_weights(data.training, data.weights, recipe.tradeoff)
        target = affordable(replace(data.folded(), weights=shares), encoders, data.seed)
        encoder, fit = fit_best_encoding(encoders, rows, target, ridge=recipe.options.ridge)
        return encoder, fit.ridge


class OwnModule(Mlp):
    """A torch module, or a function that builds one."""

    name = "own module"

    @classmethod
    def takes(cls, model: Any) -> bool:
        return is_module(model) or (callable(model) and not hasattr(model, "fit"))

    @classmethod
    def brought_again(cls, model: Any) -> Any:
        if not cls.takes(model):
            raise InputError(
                "This model was trained with a module of your own, whose code is not saved. Load "
                "it in Python, with load_model(folder, model=that module or its function)."
            )
        return model

    def predictor(self, encoder: InputEncoder, network: Any) -> Predictor:
        return ModulePredictor(encoder, network)


def _measured(data: TrainingSet, predictor: Predictor, rows: ModelRows, part: Ids) -> HeldOut:
    places, factors = thin(data.cells[part], _MOST_ROWS, data.seed)
    held_out = data.held_out(part[places], predictor.joint(rows[part[places]]))
    return replace(held_out, weights=held_out.weights * factors)


def _calibration(data: TrainingSet, rows: Ids, joint: Floats) -> Calibration:
    known = data.groups.known[rows]
    target = replace(data, training=rows[known]).folded()
    return Calibration.fit(
        to_logits(joint[known, 0]), target, data.strata[target.rows], data.n_strata
    )


def _rules(
    data: TrainingSet, predictor: Predictor, rows: ModelRows, tradeoff: float, training: Training
) -> Rules:
    """The most probable class at the network's own trade-off; at 0, the base rates come back."""
    weights = np.array([training.history.weights[training.history.best_epoch]])
    as_trained = np.ones((1, data.n_classes))
    if not tradeoff:
        return Rules(np.zeros(1), as_trained[None], weights)
    target = data.folded().thinned(_MOST_ROWS, data.seed)
    chances = predictor.joint(rows[target.rows])[:, 0]
    intercepts = fit_intercepts(to_logits(chances), target, np.zeros_like(target.rows), 1)
    costs = to_probabilities(intercepts)
    costs /= np.average(chances @ costs[0], weights=target.weights)
    return Rules(np.array([0, tradeoff]), np.stack([costs, as_trained]), weights.repeat(2, 0))
