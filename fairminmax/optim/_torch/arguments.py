"""From the optimizer's arguments to its parts. An option that cannot take effect is refused."""

import math
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import LBFGS, SparseAdam
from torch.optim.optimizer import Optimizer, ParamsT

from fairminmax._support.arguments import checked_number, whole_number
from fairminmax.errors import InputError
from fairminmax.optim.bandit import Bandit
from fairminmax.optim.feasible_sets import FeasibleSet
from fairminmax.optim.group_dro import DEFAULT_STEP, GroupDROWeighting
from fairminmax.optim.hedge import FIRST_SCALE, FULL_SCALE, Hedge, HedgeRule
from fairminmax.optim.ogd import OGD
from fairminmax.optim.step_sizes import Feedback, PaperStepSizes, Schedule, checked_schedule
from fairminmax.optim.weighting import GroupWeighting


def per_group(name: str, values: Any, n_groups: int) -> tuple[float, ...]:
    try:
        numbers = tuple(float(value) for value in values)
    except (TypeError, ValueError):
        numbers = ()
    if isinstance(values, dict) or len(numbers) != n_groups or not all(map(math.isfinite, numbers)):
        raise InputError(f"{name} must list one finite number for each of the {n_groups} groups.")
    return numbers


def checked_shares(shares: Any, n_groups: int) -> Tensor:
    numbers = per_group("shares", shares, n_groups)
    if not all(0 < share <= 1 for share in numbers):
        raise InputError(
            "shares are the fractions of a batch's rows that each group has on average, so each "
            "is above 0 and at most 1. Divide counts by the number of rows."
        )
    return torch.tensor(numbers, dtype=torch.float64, device="cpu")


def refuse_unused(reason: str, **options: Any) -> None:
    for name, value in options.items():
        if value is not None:
            raise InputError(f"{name} has no effect {reason}")


def parameters_of(model: Any) -> list[Any]:
    """The parameters or parameter groups that the first argument stands for."""
    if isinstance(model, nn.Module):
        if not (parameters := list(model.parameters())):
            raise InputError(
                f"This {type(model).__name__} has no parameters. Pass the whole model."
            )
        return parameters
    if isinstance(model, Tensor | Optimizer) or not isinstance(model, Iterable):
        raise InputError(
            "The first argument must be a module, or a list of parameters or parameter groups; "
            f"got {type(model).__name__}. An optimizer of your own goes in `base`."
        )
    return list(model)


def check_base(base: Any, given: list[Any], *, plain_gradients: bool) -> None:
    if not isinstance(base, Optimizer):
        raise InputError(
            f"base must be a torch optimizer that is already built, such as "
            f"torch.optim.AdamW(model.parameters()); got {base!r}."
        )
    if not plain_gradients and isinstance(base, LBFGS | SparseAdam):
        raise InputError(
            f"{type(base).__name__} cannot step on the dense gradients that bandit feedback and "
            "block_size hand to the base. Choose another base, such as Adam."
        )
    held = {id(parameter) for group in base.param_groups for parameter in group["params"]}
    named: set[int] = set()
    for entry in given:
        if isinstance(entry, dict):
            # The base fills in the very dicts that it was given, so those are its own.
            if len(entry) > 1 and not any(entry is group for group in base.param_groups):
                raise InputError(
                    "Options in the parameter groups have no effect beside `base`. "
                    "Give the groups to the base, and the model to HedgeOGDOptimizer."
                )
            members = [entry["params"]] if isinstance(entry["params"], Tensor) else entry["params"]
        else:
            members = [entry]
        named.update(id(p[1] if isinstance(p, tuple) else p) for p in members)
    if named and held.isdisjoint(named):
        raise InputError(
            "base holds none of the model's parameters. Build it from this model's parameters, "
            "after any wrapping that replaces them (such as fully_shard)."
        )


def check_real(parameters: list[Tensor], **options: Any) -> None:
    """Refuse the options that are set, if a parameter is complex."""
    if any(parameter.is_complex() for parameter in parameters):
        for name, is_set in options.items():
            if is_set:
                raise InputError(
                    f"This {name} does not work on complex parameters. Hold their real and "
                    "imaginary parts in a real parameter (see torch.view_as_real)."
                )


def hedge_for(
    n_groups: int,
    base: Optimizer,
    step_size: Schedule | None,
    scale: float | None,
    step_sizes: PaperStepSizes | None,
    rule: HedgeRule,
) -> Hedge:
    if rule == "group-dro":
        refuse_unused("on Group DRO. Set hedge_lr.", hedge_scale=scale, step_sizes=step_sizes)
        step_size = checked_number("hedge_lr", DEFAULT_STEP if step_size is None else step_size)
    step_size = checked_schedule("hedge_lr", step_size)
    if step_size is None and step_sizes is not None:
        step_size = step_sizes.hedge_schedule(n_groups)
    if step_size is not None:
        refuse_unused("beside hedge_lr or step_sizes.", hedge_scale=scale)
    warm_up = scale is None and isinstance(base, OGD)
    if scale is None:
        scale = FULL_SCALE if warm_up else FIRST_SCALE
    scale = checked_number("hedge_scale", scale)
    device = next(p.device for group in base.param_groups for p in group["params"])
    return Hedge(n_groups, step_size, scale=scale, warm_up=warm_up, rule=rule, device=device)


def weighting_for(
    hedge: Hedge, tradeoff: float, offsets: tuple[float, ...] | None, shares: Any
) -> GroupWeighting:
    if hedge.rule != "group-dro":
        return GroupWeighting(hedge, tradeoff, offsets)
    blend = None if tradeoff == 1 else tradeoff
    refuse_unused("on Group DRO. Leave it out.", tradeoff=blend, shares=shares)
    return GroupDROWeighting(hedge, tradeoff, offsets)


def base_optimizer(
    model: nn.Module | ParamsT,
    base: Optimizer | None,
    lr: Schedule | None,
    step_sizes: PaperStepSizes | None,
    feedback: Feedback,
    block_size: int,
) -> Optimizer:
    given = parameters_of(model)
    if base is not None:
        refuse_unused(
            "beside `base`, which has its own step size. Set that, and hedge_lr if you wish.",
            lr=lr,
            step_sizes=step_sizes,
        )
        check_base(base, given, plain_gradients=feedback == "full" and block_size == 1)
        return base
    ogd = OGD(given, checked_schedule("lr", lr))
    if lr is not None or step_sizes is None:
        return ogd
    parameters = [p for group in ogd.param_groups for p in group["params"]]
    dimension = sum(p.numel() for p in [p for p in parameters if p.requires_grad] or parameters)
    ogd.follow_schedule(step_sizes.ogd_schedule(feedback, dimension))
    return ogd


def bandit_for(
    feedback: Feedback,
    radius: Schedule | None,
    baseline: bool | None,
    seed: int | None,
    step_sizes: PaperStepSizes | None,
    feasible_set: FeasibleSet | None,
) -> Bandit | None:
    if feedback != "one-point":
        refuse_unused("unless feedback='one-point'. Leave it out.", baseline=baseline)
    if feedback == "full":
        refuse_unused(
            "under full feedback. Leave it out, or pass feedback='two-point' or 'one-point'.",
            probe_radius=radius,
            seed=seed,
        )
        return None
    if radius is None and step_sizes is not None:
        radius = step_sizes.probe_radius(feedback)
    return Bandit(
        two_point=feedback == "two-point",
        radius=checked_schedule("probe_radius", radius, zero_allowed=False),
        baseline=step_sizes is None if baseline is None else baseline,
        seed=0 if seed is None else whole_number("seed", seed, 0),
        feasible_set=feasible_set,
    )
