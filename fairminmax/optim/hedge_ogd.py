"""One round of Hedge+OGD: the parts, and the order in which they act."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy
from torch.optim import Optimizer

from fairminmax._support.warning import warn
from fairminmax.errors import InputError
from fairminmax.optim._torch.distributed import Ranks
from fairminmax.optim._torch.monitor import Monitor
from fairminmax.optim._torch.state import restoring
from fairminmax.optim._torch.tensors import local
from fairminmax.optim._torch.weighted_loss import FIRST_UPDATES, WeightedLoss
from fairminmax.optim.averaging import IterateAverage
from fairminmax.optim.bandit import Bandit
from fairminmax.optim.blocks import Block
from fairminmax.optim.feasible_sets import FeasibleSet
from fairminmax.optim.group_sums import GroupSums, PlainBatch
from fairminmax.optim.hedge import FIRST_SCALE
from fairminmax.optim.step_sizes import Feedback
from fairminmax.optim.weighting import GroupWeighting

# Self-tuning Hedge moves at every step this long. Later its weights change so slowly that it can
# take several steps together, which saves most of what the optimizer adds to the cost of a step.
_UNPOOLED_UPDATES, _POOLED_STEPS, _POOLED_SLOW_STEPS = 200, 10, 30
# Weights far below 1 must not magnify a penalty that was added to the first loss.
_LARGEST_FIRST_FACTOR = 10.0

_Step: TypeAlias = GroupSums | PlainBatch


@dataclass(eq=False, repr=False)
class HedgeOGDAlgorithm:
    """The parts of the optimizer and all its state.

    Lightning copies an optimizer's attributes into a proxy, so whatever changes has to live in
    an object that both share.
    """

    base: Optimizer
    model: nn.Module | None
    feedback: Feedback
    loss: WeightedLoss
    ranks: Ranks
    feasible_set: FeasibleSet | None
    average: IterateAverage | None
    block: Block | None
    bandit: Bandit | None
    steps: int = 0
    updates: int = 0
    averaged_depth: int = 0
    average_was_read: bool = False
    expects_losses: bool = True
    agreed: bool = False
    weighting: GroupWeighting = field(init=False)
    group_names: tuple[str, ...] = field(init=False)
    monitor: Monitor = field(init=False)

    def __post_init__(self) -> None:
        self.weighting, self.group_names = self.loss.weighting, self.loss.reader.group_names
        self.monitor = Monitor(self.group_names, watch_dominance=self.weighting.tradeoff == 1)

    def parameters(self) -> list[Tensor]:
        return [parameter for group in self.base.param_groups for parameter in group["params"]]

    def _all_train(self, parameters: list[Tensor]) -> bool:
        # Bandit feedback needs no autograd, so a model may have it switched off altogether.
        return self.bandit is not None and not any(p.requires_grad for p in parameters)

    def trainable(self) -> list[Tensor]:
        parameters = self.parameters()
        all_train = self._all_train(parameters)
        return [p for p in parameters if (all_train or p.requires_grad) and not is_lazy(p)]

    def follow_parameters(self, *, in_step: bool = False) -> None:
        """Catch up with parameters that were added, frozen, unfrozen, resized, cast or moved."""
        parameters = self.parameters()
        all_train = self._all_train(parameters)
        self.loss.move_to(parameters[0].device)
        if self.average is not None:
            # A model that is frozen once training is over must keep its average.
            drop_frozen = in_step or not self.updates
            self.average.follow(parameters, all_train=all_train, drop_frozen=drop_frozen)
        if self.block is not None:
            self.block.gradients.follow(parameters, all_train=all_train, drop_frozen=False)

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        self.refuse_while_averaged("step()")
        loss = None
        if closure is not None and self.bandit is None:
            with torch.enable_grad():
                loss = closure()
        if self.average is None or self.block or self.average.is_due(self.updates + 1):
            self.follow_parameters(in_step=True)
        sums = self.loss.recorder.take()
        if closure is None and not sums and not any(g.get("lr", 1) for g in self.base.param_groups):
            # Distributed checkpointing steps like this, only to make the base create its state.
            return self.base.step()
        if self.average is not None:
            self.average.note_edits()

        if self.bandit is None:
            sums, _ = self._over_all_ranks(sums)
        else:
            (loss, sums), closure = self._estimate_gradient(self.bandit, closure), None
        self.steps += 1
        if sums is None:
            self.weighting.skipped = self.weighting.skipped + 1
        elif self.block is None:
            self._update(sums, closure, loss)
        else:
            self.weighting.add_to_block(sums)
            self.block.add()
            if self.block.rounds >= self.block.size:
                self.flush()
        if self.average is not None:
            self.average.note_last_iterate()
        self.monitor.look(self.steps, self.base, self.weighting)
        return loss

    def flush(self) -> None:
        self.refuse_while_averaged("flush()")
        if self.block is not None and self.block.rounds:
            self.follow_parameters()
            self.block.release()
            self._update(self.weighting.take_block())
            if self.average is not None:
                self.average.note_last_iterate()

    def refuse_while_averaged(self, call: str) -> None:
        if self.averaged_depth:
            raise RuntimeError(
                f"{call} was called inside `with optimizer.averaged()`, where the model holds its "
                "averaged parameters and any change would be undone. Call it outside the block."
            )

    def _steps_in_a_pool(self) -> int:
        hedge = self.weighting.hedge
        # K losses are the paper's game, in which Hedge answers every round.
        if self.loss.has_k_losses or self.bandit or self.block or hedge.step_size is not None:
            return 1
        return _POOLED_STEPS if hedge.scale > FIRST_SCALE else _POOLED_SLOW_STEPS

    def _update(
        self, sums: _Step, closure: Callable[[], Any] | None = None, loss: Any = None
    ) -> None:
        # The gradient was taken with the weights from before this round, as the proof requires.
        t = self.updates + 1
        self._descend(sums, closure, loss)
        self.updates = t
        self.project()
        if self.average is not None and self.average.is_due(t):
            self.average.update(t)
        self.weighting.waiting.append(sums)
        if t < _UNPOOLED_UPDATES or t % self._steps_in_a_pool() == 0:
            self.weighting.update()
        if t == FIRST_UPDATES:
            self.loss.in_first_updates = False

    def _descend(self, sums: _Step, closure: Callable[[], Any] | None, loss: Any) -> None:
        base = self.base
        self._scale_first_gradient(sums)
        if closure is None:
            base.step()
        else:
            computed = [loss]  # The base's first call gets this, with its gradients in place.

            def evaluate() -> Any:
                if not computed:
                    computed.append(closure())
                    self._scale_first_gradient(sums)
                return computed.pop()

            base.step(evaluate)
            self.loss.recorder.clear()  # LBFGS evaluates on its way, and only the iterate counts.

    def _scale_first_gradient(self, sums: _Step) -> None:
        """Only the whole first step, over all its parts and ranks, shows the unit of `weight`."""
        if self.loss.in_first_updates and self.loss.has_weights and self.bandit is None:
            factor_for, unit = self.weighting.first_step_factor, self.weighting.summed(sums)
            factor = factor_for(unit.mean_weight()) / factor_for(self.loss.first_unit)
            factor = factor.clamp_max(_LARGEST_FIRST_FACTOR)
            for parameter in self.parameters():
                if parameter.grad is not None:
                    local(parameter.grad).detach().mul_(factor.to(parameter.device))

    def project(self, *, room_for_probes: bool = True) -> None:
        if self.feasible_set is not None and (parameters := self.trainable()):
            margin = 0.0
            if self.bandit is not None and room_for_probes:
                margin = self.bandit.radius(self.updates + 1, parameters)
            self.feasible_set.project_(parameters, margin)

    def agree(self) -> None:
        """Sums are joined by position, and every rank plays Hedge on them for itself."""
        if self.agreed:
            return
        weighting, hedge = self.weighting, self.weighting.hedge
        options = {
            "groups": self.group_names,
            "the steps taken so far": self.steps,
            "tradeoff": float(weighting.tradeoff),
            "offsets": weighting.offsets.tolist(),
            "shares": None if weighting.shares is None else weighting.shares.tolist(),
            "hedge_rule": hedge.rule,
            "hedge_lr": "a function" if callable(hedge.step_size) else hedge.step_size,
            "hedge_scale": hedge.scale,
            "average": self.average is not None,
            "block_size": self.block.size if self.block else 1,
            "feedback": self.feedback,
            "seed": self.bandit and self.bandit.state_dict()["seed"],
        }
        self.ranks.agree(options, weighting.device)
        self.agreed = True

    def _over_all_ranks(
        self, sums: _Step | None, values: Tensor | None = None
    ) -> tuple[_Step, Any]:
        """The sums over all ranks, and the mean of the bandit's `values`, in one all-reduce."""
        if self.expects_losses and sums is None:
            warn(
                "step() was called, but no optimizer.weighted_loss(...) has had its backward(), "
                "so this is ordinary training and no group is favoured. Replace loss.backward() "
                "by optimizer.weighted_loss(losses, group).backward()."
            )
        self.expects_losses = False
        sums = sums or GroupSums.zeros(len(self.group_names), self.weighting.device)
        if (size := self.ranks.size) == 1:
            return sums, values
        self.agree()
        sums = self.weighting.summed(sums)
        if values is None:
            return GroupSums(*self.ranks.sum_(sums.stacked())), None
        joined = self.ranks.sum_(torch.cat([*sums, values.to(sums.signal) / size]))
        return GroupSums(*joined[: -len(values)].view(len(sums), -1)), joined[-len(values) :]

    def _estimate_gradient(
        self, bandit: Bandit, closure: Callable[[], Any] | None
    ) -> tuple[Tensor, GroupSums | None]:
        """Set `.grad` from the closure's values. Return their mean, and the sums if finite."""
        if closure is None:
            raise InputError(
                "Bandit feedback needs optimizer.step(closure), where the closure computes the "
                "losses and returns optimizer.weighted_loss(...) without calling backward()."
            )
        if self.steps == 0:
            self.project()
        parameters = self.trainable()
        buffers = [] if self.model is None else list(self.model.buffers())
        radius = bandit.radius(self.updates + 1, parameters)
        direction, dimension = bandit.direction(self.steps, parameters)
        with restoring(buffers) as keep_buffers:
            own_values = bandit.probe(closure, parameters, buffers, direction, radius)
            step, values = self._over_all_ranks(self.loss.recorder.take(), own_values)
            sums = self.weighting.summed(step)
            if not (values.isfinite().all() and sums.signal.isfinite().all()):
                return own_values.mean(), None
            keep_buffers()
        sums = sums.times(1 / len(values))  # Hedge sees the mean over the probes.
        bandit.notice(values.tolist(), sums.signal.tolist())
        slope = bandit.slope(values.tolist(), radius, self.weighting.mean_row_weight(sums))
        for parameter, u in zip(parameters, direction, strict=True):
            parameter.grad = (u * (dimension * slope)).to(parameter.dtype)
        return own_values.mean(), sums
