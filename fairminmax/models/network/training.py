"""Training a network with `HedgeOGDOptimizer`: how long, and what Hedge follows."""

import math
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor, nn

from fairminmax._support.text import listed
from fairminmax.decision.objective import Measure
from fairminmax.evaluation.solver.logistic_problem import LogisticProblem
from fairminmax.groups.counting import counted_groups, membership_matrix
from fairminmax.models.kind import Training, TrainingOptions
from fairminmax.models.network.modules import Model, WhitenedLinear, mlp, own_network, squared_norm
from fairminmax.models.network.rows import NetworkRows
from fairminmax.optim import HedgeOGDOptimizer
from fairminmax.training.history import History
from fairminmax.training.loop import seeded_torch, train_model

if TYPE_CHECKING:
    from fairminmax.reporting.tensorboard.dashboard import Dashboard

_EPOCHS = 12
_LEAST_STEPS = 600
_PASSES = 3
_WHITENING_ROWS = 8192
_CURVE_POINTS = 40
# An error rate over n rows is uncertain by up to this / sqrt(n): two standard errors.
_MARGIN = 1.0


@dataclass(frozen=True)
class Recipe:
    """How to train one network, with every choice made. `scope` is what a certificate covers."""

    model: Model
    tradeoff: float
    signal: Measure
    ridge: float
    options: TrainingOptions
    scope: str

    def steps(self, n_rows: int) -> int:
        options = self.options
        return options.max_steps or max(_LEAST_STEPS, _PASSES * n_rows // options.batch_size)


def train_network(
    rows: NetworkRows, recipe: Recipe, progress: Callable[[float], None]
) -> tuple[nn.Module, Training]:
    """Minimise the worst group's loss; then, if asked, let Hedge even out the groups' errors."""
    with seeded_torch(rows.data.seed, torch.device("cpu")), torch.enable_grad():
        progress(0.0)
        trained = _Training(rows, recipe, progress).run()
        progress(1.0)
        return trained


class _Training:
    def __init__(
        self, rows: NetworkRows, recipe: Recipe, progress: Callable[[float], None]
    ) -> None:
        self.rows, self.recipe, self.progress = rows, recipe, progress
        self.network, self.penalty = self._network()
        self.problem: LogisticProblem | None = None
        if (
            recipe.model == "linear"
            and (recipe.options.certify or recipe.options.log_dir)
            and recipe.ridge
        ):
            self.problem = rows.exact_problem(recipe.ridge, recipe.tradeoff)
        steps = recipe.steps(len(rows.data.training))
        epochs = min(_EPOCHS, steps)
        self.epoch_steps = steps // epochs
        self.batches = rows.training_batches(
            recipe.options.batch_size, self.epoch_steps, recipe.tradeoff
        )
        self.stages: dict[Measure, int] = {"loss": epochs}
        if recipe.signal == "error" and recipe.tradeoff and len(rows.group_names) > 1 < epochs:
            self.stages = {"loss": epochs // 2, "error": epochs - epochs // 2}

    def _network(self) -> tuple[nn.Module, Callable[[], Tensor]]:
        rows, data, recipe = self.rows, self.rows.data, self.recipe
        if recipe.model == "linear":
            shares = data.groups.row_weights(data.training, data.weights, recipe.tradeoff)
            size = min(_WHITENING_ROWS, 8 * rows.rows_at_once)
            sample = np.random.default_rng(data.seed).choice(data.training, size, p=shares)
            linear = WhitenedLinear(rows.inputs(sample)[0], data.labels.logits, recipe.ridge)
            return linear, linear.penalty
        if recipe.model == "mlp":
            network = mlp([rows.width, *recipe.options.hidden_layer_sizes, data.labels.logits])
        else:
            network = own_network(recipe.model, rows.inputs(data.training[:2])[0], data.n_classes)
        return network, lambda: recipe.ridge * squared_norm(network)

    def run(self) -> tuple[nn.Module, Training]:
        history = self._stage("loss")
        if "error" in self.stages:
            first = {name: tensor.clone() for name, tensor in self.network.state_dict().items()}
            second = self._stage("error")
            keep = not self._clearly_worse(second, history)
            if not keep:
                self.network.load_state_dict(first)
            history = history.followed_by(second, best_is_later=keep)
        network = self.network.plain() if isinstance(self.network, WhitenedLinear) else self.network
        certificate, scope = None, self.recipe.scope
        if self.problem is not None and self.recipe.options.certify:
            certificate = self.problem.certify(torch.column_stack(list(network.parameters())))
        if len(self.rows.covered) < len(self.rows.data.training):
            scope += f" It leaves out small groups: {listed(list(self.rows.data.groups.small))}."
        history = self._of_known_groups(history)
        return network.eval(), Training(float(self.recipe.ridge), history, certificate, scope)

    def _stage(self, signal: Measure) -> History:
        rows, recipe = self.rows, self.recipe
        members = membership_matrix(rows.group_ids[rows.data.training], len(rows.group_names))
        # A small group's training error flatters it, so it counts as worse than it looks.
        margins = _MARGIN / np.sqrt(np.maximum(np.diff(members.indptr), 1))
        # Rows of unknown group get one too, or a few known rows would take all the weight.
        margins[len(rows.data.groups.keys) :] = margins[: len(rows.data.groups.keys)].min()
        optimizer = HedgeOGDOptimizer(
            self.network,
            rows.group_names,
            base=recipe.options.base and recipe.options.base(self.network.parameters()),
            tradeoff=recipe.tradeoff,
            offsets=(-margins).tolist() if signal == "error" else None,
        )
        with ExitStack() as stack:
            dashboard = self._dashboard(optimizer, signal)
            return train_model(
                self.network,
                optimizer,
                self.batches,
                rows.validation_batches(),
                epochs=self.stages[signal],
                patience=recipe.options.patience,
                select=recipe.signal,
                # A convex model only gains from more steps, so its ups and downs are chance.
                tolerance=self._validation_noise() if recipe.model == "linear" else 0.0,
                penalty=self.penalty if recipe.ridge else None,
                signal=signal,
                seed=rows.data.seed + (signal == "error"),
                dashboard=dashboard and stack.enter_context(dashboard),
                on_epoch=partial(self._advance, signal),
            )

    def _advance(self, signal: Measure, history: History) -> None:
        done = history.epochs + (self.stages["loss"] if signal == "error" else 0)
        self.progress(done / sum(self.stages.values()))

    def _dashboard(self, optimizer: HedgeOGDOptimizer, signal: Measure) -> "Dashboard | None":
        recipe, options = self.recipe, self.recipe.options
        if options.log_dir is None:
            return None
        from fairminmax.reporting.tensorboard.dashboard import Dashboard

        settings: dict[str, Any] = {"signal": signal, "ridge": recipe.ridge}
        settings["model"] = recipe.model if isinstance(recipe.model, str) else "own module"
        return Dashboard(
            optimizer,
            Path(options.log_dir, {"loss": "1-loss", "error": "2-error"}[signal]),
            every=max(self.stages[signal] * self.epoch_steps // _CURVE_POINTS, 1),
            optimum=self.problem if signal == "loss" and recipe.tradeoff == 1 else None,
            settings=settings | {"seed": self.rows.data.seed, "batch_size": options.batch_size},
        )

    def _validation_noise(self) -> float:
        """The uncertainty in the accuracy of the smallest validation group that counts."""
        data = self.rows.data
        rows = data.validation[data.groups.known[data.validation]]
        if not len(rows):
            return 0.0
        counted = counted_groups(data.groups.membership(rows), data.class_ids[rows])
        return _MARGIN / math.sqrt(data.groups.counts(rows)[counted].min())

    def _clearly_worse(self, second: History, first: History) -> bool:
        if not first.worst_group_accuracy:
            return False
        before, after = (each.worst_group_accuracy[each.best_epoch] for each in (first, second))
        return before - after > self._validation_noise()

    def _of_known_groups(self, history: History) -> History:
        if (n_groups := len(self.rows.data.groups.keys)) == len(self.rows.group_names):
            return history
        weights = np.array(history.weights)[:, :n_groups]
        return replace(history, weights=(weights / weights.sum(1, keepdims=True)).tolist())
