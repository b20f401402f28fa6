"""The checkpoint format: what the optimizer adds to its base's `state_dict`.

It sits in the first parameter group, the only place that torch.distributed.checkpoint carries
through, and holds tensors and plain Python values alone, so that it loads with weights_only=True.
"""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from fairminmax._compat import checkpoint_format_1 as format_1
from fairminmax._support.format_versions import check_format_version
from fairminmax.errors import InputError
from fairminmax.optim._torch.state import ParameterCopies
from fairminmax.optim._torch.tensors import sharded_like
from fairminmax.optim._torch.weighted_loss import FIRST_UPDATES
from fairminmax.optim.hedge_ogd import HedgeOGDAlgorithm
from fairminmax.optim.ogd import OGD

KEY = "fairminmax"
FORMAT_VERSION = 2


def mark(algorithm: HedgeOGDAlgorithm) -> None:
    """Put the key into the live group: flattened checkpoints restore only keys found there."""
    algorithm.base.param_groups[0][KEY] = FORMAT_VERSION


def save(algorithm: HedgeOGDAlgorithm) -> dict[str, Any]:
    algorithm.follow_parameters()
    state_dict = algorithm.base.state_dict()
    own: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "groups": list(algorithm.group_names),
        "options": _options(algorithm),
        "steps": algorithm.steps,
        "updates": algorithm.updates,
    }
    parts = {"average": algorithm.average, "block": algorithm.block, "bandit": algorithm.bandit}
    own |= {name: part.state_dict() for name, part in parts.items() if part is not None}
    state: dict[str, Any] = {
        "weighting": algorithm.weighting.state_dict(),
        "has_k_losses": algorithm.loss.has_k_losses,
        "parameter_names": _parameter_names(algorithm),
    }
    if isinstance(base := algorithm.base, OGD):
        state["ogd"] = {"spikes": base.spikes.state_dict(), "skipped": base.skipped}
    if algorithm.bandit is not None:
        state["flatness"] = algorithm.bandit.flatness
    state_dict["param_groups"][0][KEY] = format_1.with_same_keys(own, state)
    return state_dict


def load(algorithm: HedgeOGDAlgorithm, state_dict: dict[str, Any]) -> None:
    """Check everything first, so that a refused checkpoint changes nothing."""
    algorithm.refuse_while_averaged("load_state_dict()")
    own = own_part(state_dict)
    _check(algorithm, own)
    parameters = algorithm.parameters()
    ParameterCopies.check(own.get("average", {}), parameters)
    ParameterCopies.check(own.get("block", {}).get("gradients", {}), parameters)

    first, *others = state_dict["param_groups"]
    algorithm.base.load_state_dict(
        {**state_dict, "param_groups": [{**first, KEY: FORMAT_VERSION}, *others]}
    )
    algorithm.follow_parameters()
    restore(algorithm, own)
    if algorithm.average is not None:
        algorithm.average.load_state_dict(own.get("average", {}), parameters)
        algorithm.average.forget_last_iterate()
    if algorithm.block is not None:
        algorithm.block.load_state_dict(own["block"], parameters)
    if algorithm.bandit is not None:
        flatness = (format_1.added_state(own) or {}).get("flatness")
        algorithm.bandit.load_state_dict(own["bandit"], flatness)
    algorithm.follow_parameters()


def restore(algorithm: HedgeOGDAlgorithm, own: Mapping[str, Any]) -> None:
    """Take the counters and the small state, which is everything not shaped like a parameter."""
    weighting, loss, base = algorithm.weighting, algorithm.loss, algorithm.base
    state = format_1.added_state(own) or format_1.migrated(own, algorithm)
    loss.recorder.clear()
    algorithm.steps, algorithm.updates = own["steps"], own["updates"]
    weighting.load_state_dict(state["weighting"], weighting.device)
    weighting.hedge.t = algorithm.updates
    loss.has_k_losses = state["has_k_losses"]
    loss.in_first_updates = algorithm.updates < FIRST_UPDATES
    if isinstance(base, OGD):
        base.spikes.load_state_dict(state["ogd"]["spikes"], weighting.device)
        base.skipped = state["ogd"]["skipped"].to(base.spikes.count)


def own_part(state_dict: Any) -> dict[str, Any]:
    """What this format added to an optimizer's `state_dict`."""
    groups = state_dict.get("param_groups") if isinstance(state_dict, Mapping) else None
    own = groups[0].get(KEY) if groups else None
    if not isinstance(own, dict):
        raise InputError(
            "This is not a HedgeOGDOptimizer checkpoint, as its state_dict() returns one. To "
            "continue from a plain optimizer's, call optimizer.base.load_state_dict(...)."
        )
    check_format_version("The checkpoint", own["format_version"], FORMAT_VERSION)
    return own


def _parameter_names(algorithm: HedgeOGDAlgorithm) -> list[str | None]:
    named = () if algorithm.model is None else algorithm.model.named_parameters()
    names = {id(parameter): name for name, parameter in named}
    return [names.get(id(parameter)) for parameter in algorithm.parameters()]


def _options(algorithm: HedgeOGDAlgorithm) -> dict[str, Any]:
    """The options that decide what the state means."""
    hedge = algorithm.weighting.hedge
    return {
        "feedback": algorithm.feedback,
        "hedge_rule": hedge.rule,
        "hedge_lr": "self-tuning" if hedge.step_size is None else "given",
        "lr": algorithm.base.defaults.get("rule", "the base's"),
        "block_size": 1 if algorithm.block is None else algorithm.block.size,
        "average": algorithm.average is not None,
    }


def _check(algorithm: HedgeOGDAlgorithm, own: dict[str, Any]) -> None:
    saved, names = list(own["groups"]), list(algorithm.group_names)
    if len(saved) != len(names):
        raise InputError(
            f"The checkpoint has {len(saved)} groups and this optimizer has {len(names)}. "
            "Build the optimizer with the groups that it was saved with."
        )
    numbered = [str(index) for index in range(len(names))]
    if saved != names and numbered not in (saved, names):
        was, now = next(pair for pair in zip(saved, names, strict=True) if pair[0] != pair[1])
        raise InputError(
            f"The checkpoint has the group {was!r} where this optimizer has {now!r}. "
            "Give the groups the same names, in the same order."
        )
    for name, value in _options(algorithm).items():
        if own["options"][name] != value:
            raise InputError(
                f"The checkpoint's {name} is {own['options'][name]!r} and this optimizer's is "
                f"{value!r}. Build the optimizer with the options that it was saved with."
            )


def load_average(model: nn.Module, optimizer_state: Mapping[str, Any]) -> None:
    """Give a model the averaged parameters that an optimizer's checkpoint holds.

    Load the model's own `state_dict` first, since buffers and frozen parameters have no average.
    Parameters are matched by name, ignoring a prefix that a wrapper such as DDP added. If the
    checkpoint has no names, they are matched in the order of `model.parameters()`.

    Args:
        model: the module to write to.
        optimizer_state: what `HedgeOGDOptimizer.state_dict()` returned.

    Examples:
        >>> from fairminmax import HedgeOGDOptimizer
        >>> model, shipped = nn.Linear(2, 1), nn.Linear(2, 1)
        >>> optimizer = HedgeOGDOptimizer(model, groups=2)
        >>> for _ in range(3):
        ...     optimizer.zero_grad()
        ...     optimizer.weighted_loss(model(torch.eye(2)).square(), [0, 1]).backward()
        ...     optimizer.step()
        >>> load_average(shipped, optimizer.state_dict())
        >>> torch.equal(shipped.weight, optimizer.averaged_state_dict()["weight"])
        True
    """
    own = own_part(optimizer_state)
    if not own["options"]["average"]:
        raise InputError(
            "This checkpoint holds no average, because its optimizer had average=False. "
            "The model's own state_dict is the model to use."
        )
    average = own.get("average", {})
    names = (format_1.added_state(own) or {}).get("parameter_names", [None])
    if None in names:
        parameters = _in_order(model, optimizer_state["param_groups"])
    else:
        parameters = _by_name(model, names)
    ParameterCopies.check(average, parameters)
    if own["updates"]:
        with torch.no_grad():
            for position, mean in average.items():
                parameter = parameters[int(position)]
                parameter.copy_(sharded_like(parameter, mean))
        torch.clear_autocast_cache()


def _by_name(model: nn.Module, names: list[str]) -> list[Tensor]:
    named = dict(model.named_parameters(remove_duplicate=False))
    own = {name.replace("_orig_mod.", ""): parameter for name, parameter in named.items()}
    names = [name.replace("_orig_mod.", "") for name in names]
    dropped = [names[0].removesuffix(name) for name in own if names[0].endswith(f".{name}")]
    added = [name.removesuffix(names[0]) for name in own if name.endswith(f".{names[0]}")]
    for before, after in [("", ""), *((p, "") for p in dropped), *(("", p) for p in added)]:
        renamed = [after + name.removeprefix(before) for name in names]
        if all(name in own for name in renamed):
            return [own[name] for name in renamed]
    missing = next(name for name in names if name not in own)
    raise InputError(
        f"The checkpoint has a parameter {missing!r}, and this model does not. "
        "Build the model as it was when it was saved."
    )


def _in_order(model: nn.Module, param_groups: list[dict[str, Any]]) -> list[Tensor]:
    everything: list[Tensor] = list(model.parameters())
    if len(param_groups) == 1:
        for parameters in everything, [p for p in everything if p.requires_grad]:
            if len(parameters) == len(param_groups[0]["params"]):
                return parameters
    raise InputError(
        "This checkpoint does not name its parameters, and its optimizer did not hold the model's "
        "parameters as one group. Build that optimizer again, and call its load_state_dict(...) "
        "and then adopt_average()."
    )
