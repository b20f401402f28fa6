"""The optimizer that users hold."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from copy import deepcopy
from typing import Any, get_args

from torch import Tensor, nn
from torch.compiler import is_dynamo_compiling
from torch.optim.optimizer import Optimizer, ParamsT

from fairminmax._support.arguments import checked_tradeoff, instance_of, one_of, whole_number
from fairminmax._support.warning import warn
from fairminmax.errors import InputError
from fairminmax.optim._torch import arguments
from fairminmax.optim._torch.distributed import Ranks
from fairminmax.optim._torch.lightning_reminder import remind_of_average
from fairminmax.optim._torch.names import GroupReader
from fairminmax.optim._torch.state import restoring
from fairminmax.optim._torch.tensors import reshard, working_dtype
from fairminmax.optim._torch.weighted_loss import WeightedLoss
from fairminmax.optim._torch.wrapper import OptimizerWrapper
from fairminmax.optim.averaging import BASE_WINDOW, OGD_WINDOW, IterateAverage
from fairminmax.optim.blocks import Block
from fairminmax.optim.feasible_sets import Box, FeasibleSet, Simplex
from fairminmax.optim.hedge import HedgeRule, HedgeStatistics
from fairminmax.optim.hedge_ogd import HedgeOGDAlgorithm
from fairminmax.optim.step_sizes import Feedback, PaperStepSizes, Schedule


class HedgeOGDOptimizer(OptimizerWrapper):
    """A torch optimizer that minimises the largest of K group losses.

    Hedge keeps a weight theta for each group, which grows with the group's loss. Online gradient
    descent (OGD) moves the parameters x down the weighted loss:

        x     <- project(x - eta_x * gradient of (theta . losses))
        theta <- softmax(eta_theta * cumulative losses)

    Both learning rates tune themselves, and neither depends on the unit of the loss.

    Args:
        model: a module, or parameters or parameter groups as any torch optimizer takes them.
        groups: the number of groups, or their names.
        classes: the number of classes, or their names. Each group is then split by the label,
            which `weighted_loss` takes as `label`. A classifier usually needs this: otherwise a
            group's loss can be low while the model fails its rarer class.
        tags: in place of `classes`, for several labels a row: the number of tags, or their names.
            `losses` and `label` are then N x tags, and a group is split by each tag's 0 and 1.
        base: a torch optimizer to move the parameters, in place of OGD.
        lr: OGD's learning rate: a number, or a function of the round t = 1, 2, ...
        hedge_lr: Hedge's learning rate, likewise.
        hedge_scale: a constant factor in Hedge's self-tuned learning rate. By default the factor
            starts at 0.25. Beside `base` it stays there; otherwise it rises to 1.5.
        step_sizes: the paper's step sizes, for whichever of `lr`, `hedge_lr`, `probe_radius` and
            `baseline` are not given.
        hedge_rule: "cumulative", as above; "multiplicative": theta <- theta exp(eta_t losses); or
            "group-dro", the baseline of Sagawa et al., whose step is `hedge_lr` (default 0.01).
        feasible_set: a `Ball`, `Box` or `Simplex` that holds the trainable parameters. They are
            projected onto it now, and after every update.
        offsets: a number for each of `group_names` that is subtracted from its loss, such as the
            best loss that the group can reach alone.
        tradeoff: the objective is (1 - tradeoff) x the mean over rows + tradeoff x the worst group.
        shares: the expected fraction of a batch for each of `group_names`. By default it is
            counted.
        average: whether to keep an average of the parameters over the steps, for `averaged()`.
        block_size: update once in this many steps, from their mean, for input that is correlated
            in time. See `paper_block_size` and `flush`.
        feedback: "full" uses autograd. "two-point" and "one-point" use values of the loss alone:
            call `step(closure)` with a closure that returns `weighted_loss(...)`.
        probe_radius: how far from the parameters those values are taken: a number, or a function
            of t.
        baseline: whether one-point feedback subtracts a running mean of earlier losses (default).
        seed: the seed of the probes' directions (default 0). Give all ranks the same.
        process_group: the ranks that train this model, if not all of them.

    Examples:
        >>> import torch
        >>> x = torch.nn.Parameter(torch.zeros(()))
        >>> optimizer = HedgeOGDOptimizer([x], groups=["many", "few"])
        >>> target, group = torch.tensor([0.0, 0.0, 0.0, 2.0]), ["many", "many", "many", "few"]
        >>> for _ in range(500):
        ...     optimizer.zero_grad()
        ...     optimizer.weighted_loss((x - target) ** 2, group).backward()
        ...     optimizer.step()
        >>> with optimizer.averaged():
        ...     print(round(x.item(), 1))  # The mean loss would give 0.5.
        1.0
    """

    def __init__(
        self,
        model: nn.Module | ParamsT,
        groups: int | Iterable[Any],
        *,
        classes: int | Iterable[Any] | None = None,
        tags: int | Iterable[Any] | None = None,
        base: Optimizer | None = None,
        lr: Schedule | None = None,
        hedge_lr: Schedule | None = None,
        hedge_scale: float | None = None,
        step_sizes: PaperStepSizes | None = None,
        hedge_rule: HedgeRule = "cumulative",
        feasible_set: FeasibleSet | None = None,
        offsets: Iterable[float] | None = None,
        tradeoff: float = 1.0,
        shares: Iterable[float] | None = None,
        average: bool = True,
        block_size: int = 1,
        feedback: Feedback = "full",
        probe_radius: Schedule | None = None,
        baseline: bool | None = None,
        seed: int | None = None,
        process_group: Any = None,
    ) -> None:
        reader = GroupReader(groups, classes, tags)
        n_groups = len(reader.group_names)
        feedback = one_of("feedback", feedback, get_args(Feedback))
        hedge_rule = one_of("hedge_rule", hedge_rule, get_args(HedgeRule))
        instance_of("step_sizes", step_sizes, PaperStepSizes, "PaperStepSizes(D, G, B)")
        instance_of("feasible_set", feasible_set, FeasibleSet, "a Ball, Box or Simplex")
        block_size = whole_number("block_size", block_size, 1)
        if offsets is not None:
            offsets = arguments.per_group("offsets", offsets, n_groups)
        if lr is not None and hedge_lr is not None and feedback == "full":
            arguments.refuse_unused(
                "beside both lr and hedge_lr. Leave it out.", step_sizes=step_sizes
            )

        window = OGD_WINDOW if base is None else BASE_WINDOW
        bandit = arguments.bandit_for(
            feedback, probe_radius, baseline, seed, step_sizes, feasible_set
        )
        base = arguments.base_optimizer(model, base, lr, step_sizes, feedback, block_size)
        hedge = arguments.hedge_for(n_groups, base, hedge_lr, hedge_scale, step_sizes, hedge_rule)
        weighting = arguments.weighting_for(hedge, checked_tradeoff(tradeoff), offsets, shares)
        ranks = Ranks(process_group)
        algorithm = HedgeOGDAlgorithm(
            base=base,
            model=model if isinstance(model, nn.Module) else None,
            feedback=feedback,
            loss=WeightedLoss(base, reader, weighting, bandit, ranks),
            ranks=ranks,
            feasible_set=feasible_set,
            average=IterateAverage(window) if average else None,
            block=Block(block_size) if block_size > 1 else None,
            bandit=bandit,
        )
        arguments.check_real(
            algorithm.trainable(),
            feedback=bandit is not None,
            feasible_set=isinstance(feasible_set, Box | Simplex),
        )
        if bandit is not None:
            bandit.check(algorithm.trainable())
        super().__init__(algorithm)
        self.set_shares(shares)
        algorithm.project(room_for_probes=False)
        if average:
            remind_of_average(algorithm)

    def weighted_loss(
        self,
        losses: Tensor,
        group: Any = None,
        *,
        label: Any = None,
        weight: Any = None,
        signal: Tensor | None = None,
        signal_group: Any = None,
        signal_label: Any = None,
        signal_weight: Any = None,
    ) -> Tensor:
        """The loss to differentiate. Hedge counts the batch only when `backward()` runs.

        The result is a mean over the N rows, with or without `weight`. To accumulate gradients,
        multiply each part's loss by its fraction of the step's rows.

        Args:
            losses: one loss for each of N rows, or several (N x T tokens, N x C outputs). Without
                `group`, the K losses themselves.
            group: each row's group, as a name or an integer id; -1 or None if it is unknown. For
                groups that overlap, an N x K membership matrix.
            label: each row's class, if the optimizer was built with `classes`; with `tags`, an
                N x tags matrix of 0 and 1.
            weight: a weight for each row, or a mask or weights shaped like `losses`. A group's
                loss is then its weighted mean. Keep the unit of the weights the same in all steps.
            signal: what Hedge follows in place of `losses`, such as each row's 0/1 error.
            signal_group: the groups of `signal`, if it comes from another (held-out) batch.
            signal_label: that batch's `label`.
            signal_weight: that batch's `weight`.
        """
        of_rows = group, label, weight, signal, signal_group, signal_label, signal_weight
        if is_dynamo_compiling() and not all(map(_can_be_compiled, of_rows)):
            return self._uncompiled_loss(losses, *of_rows)  # type: ignore[no-any-return]
        return self._algorithm.loss.of(losses, *of_rows)

    def group_ids(self, group: Any, label: Any = None) -> Tensor:
        """Each row's position in `group_names`, or -1 if its group is unknown.

        Args:
            group: as `weighted_loss` takes it. A membership matrix gives a membership matrix.
            label: each row's label, to cross the groups with; with `tags`, the result has an entry
                for each tag of each row. Without it, the positions are those in `groups`.
        """
        loss = self._algorithm.loss
        device = group.device if isinstance(group, Tensor) else loss.weighting.device
        return loss.reader.ids(group, label, device)

    @property
    def weights(self) -> Tensor:
        """A copy of the K Hedge weights. They sum to 1; a group not yet seen holds none."""
        dtype = working_dtype(self._algorithm.loss.follow_model().dtype.to_real())
        return self._algorithm.weighting.hedge.weights.to(dtype, copy=True)

    @property
    def group_names(self) -> tuple[str, ...]:
        """The K names: "0", "1", ... for a count, and "F, label=0", ... with `classes`."""
        return self._algorithm.group_names

    @property
    def classes(self) -> tuple[str, ...] | None:
        """The names of the classes that the groups are crossed with, or None if they are not."""
        classes = self._algorithm.loss.reader.classes
        return None if classes is None else classes.names

    @property
    def tags(self) -> tuple[str, ...] | None:
        """The names of the tags that the groups are crossed with, or None if they are not."""
        tags = self._algorithm.loss.reader.tags
        return None if tags is None else tags.names

    @property
    def steps(self) -> int:
        """The calls of `step()` so far, those before a checkpoint included."""
        return self._algorithm.steps

    @property
    def tradeoff(self) -> float:
        """The worst group's part in the objective, from 0 to 1."""
        return self._algorithm.weighting.tradeoff

    @property
    def process_group(self) -> Any:
        """The ranks that train this model; None means all of them."""
        return self._algorithm.ranks.group

    @property
    def keeps_average(self) -> bool:
        """Whether there is an averaged model, as there is unless `average=False`."""
        return self._algorithm.average is not None

    def statistics(self) -> HedgeStatistics:
        """Hedge's weights, losses, cost and regret so far. This waits for the device."""
        return self._algorithm.weighting.statistics()

    def set_shares(self, shares: Iterable[float] | None) -> None:
        """Say what fraction of a batch each group has from now on.

        A sampler whose mix of groups changes during training has to call this.

        Args:
            shares: a fraction for each of `group_names`, or None to use the counts so far.
        """
        self._algorithm.weighting.set_shares(
            None if shares is None else arguments.checked_shares(shares, len(self.group_names))
        )

    def flush(self) -> None:
        """Update from the unfinished block, if there is one. Call it after the last step."""
        self._algorithm.flush()

    @contextmanager
    def averaged(self) -> Iterator[None]:
        """Within the block, the model holds its averaged parameters.

        Buffers are not averaged, but they too are put back afterwards. So BatchNorm statistics can
        be refitted inside, by `torch.optim.swa_utils.update_bn`, without disturbing training.
        """
        algorithm, average = self._algorithm, self._average("averaged()")
        buffers = [] if algorithm.model is None else list(algorithm.model.buffers())
        with average.own_writes(), restoring([*average.parameters, *buffers]):
            algorithm.averaged_depth += 1
            try:
                if algorithm.updates:
                    average.write_to_parameters()
                yield
            finally:
                algorithm.averaged_depth -= 1
                reshard(algorithm.model)

    def averaged_state_dict(self) -> dict[str, Any]:
        """The model to ship: a copy of its `state_dict` that holds the averaged parameters.

        A `state_dict()` taken inside `averaged()` is no copy, and changes back with the model.
        """
        self._average("averaged_state_dict()")
        if (model := self._algorithm.model) is None:
            raise InputError(
                "averaged_state_dict() needs the parameters' names. Build the optimizer from the "
                "module, or deep-copy model.state_dict() inside `with optimizer.averaged()`."
            )
        with self.averaged():
            return deepcopy(model.state_dict())

    def adopt_average(self, *, force: bool = False) -> None:
        """Give the model its averaged parameters for good, to export it when training is over.

        If other parameters were loaded after the last step, as early stopping does with the best
        model, they are kept, with a warning.

        Args:
            force: overwrite such parameters too.
        """
        self._algorithm.refuse_while_averaged("adopt_average()")
        average = self._average("adopt_average()")
        if average.model_was_restored() and not force:
            warn(
                "adopt_average() did nothing, because the model's parameters were replaced after "
                "the last step, as when the best model is restored, and the average would "
                "overwrite them. Leave the call out, or pass force=True to overwrite them."
            )
        elif self._algorithm.updates:
            average.write_to_parameters()
            average.note_last_iterate()

    def _average(self, call: str) -> IterateAverage:
        algorithm = self._algorithm
        if algorithm.average is None:
            raise InputError(f"{call} needs the average, and this optimizer has average=False.")
        algorithm.average_was_read = True
        reshard(algorithm.model)
        algorithm.follow_parameters()
        return algorithm.average

    def __repr__(self) -> str:
        return (
            f"HedgeOGDOptimizer(groups={len(self.group_names)}, base={type(self.base).__name__}, "
            f"feedback={self._algorithm.feedback!r}, steps={self.steps})"
        )


def _can_be_compiled(value: Any) -> bool:
    return value is None or isinstance(value, Tensor)
