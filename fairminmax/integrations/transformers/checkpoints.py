"""Checkpoints that the Trainer's own saving and loading would get wrong."""

from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

import torch
from transformers.trainer import OPTIMIZER_NAME
from transformers.trainer_utils import get_last_checkpoint

from fairminmax._support.warning import warn
from fairminmax.integrations.averaged_model import AveragedModel
from fairminmax.optim._torch.checkpoint import KEY
from fairminmax.optim._torch.tensors import is_sharded

_ITERATE_FOLDER = "last_iterate"
# The releases on which a sharded run is known to equal one process. Accelerate 1.10, for one,
# resumes a sharded checkpoint without the optimizer's moments.
_LOWEST_FOR_FSDP = {"accelerate": (1, 16), "transformers": (5, 27)}


def too_old_for_fsdp() -> list[str]:
    """The requirements that the installed libraries do not meet."""
    return [
        f"{name}>={major}.{minor}"
        for name, (major, minor) in _LOWEST_FOR_FSDP.items()
        if tuple(map(int, version(name).split(".")[:2])) < (major, minor)
    ]


def accept_plain_state(optimizer: Any, state_dict: dict[str, Any]) -> dict[str, Any] | None:
    """Let a plain Trainer's run go on under MinMaxTrainer."""
    if KEY in state_dict["param_groups"][0]:
        return None
    warn(
        "The checkpoint is a plain Trainer's. The model, its optimizer and the schedule go on from "
        "it, while the groups' weights and the average start now."
    )
    optimizer.base.load_state_dict(state_dict)
    return optimizer.state_dict()  # type: ignore[no-any-return]


def was_uncrossed(checkpoint: Any, output_dir: Any, groups: Sequence[str]) -> bool:
    """Whether the run to resume has these groups as they are, and so has to keep them."""
    if checkpoint is True and Path(output_dir).is_dir():
        checkpoint = get_last_checkpoint(output_dir)  # type: ignore[no-untyped-call]
    if isinstance(checkpoint, bool | None) or not Path(checkpoint, OPTIMIZER_NAME).is_file():
        return False
    state = torch.load(Path(checkpoint, OPTIMIZER_NAME), "cpu", weights_only=True, mmap=True)
    return len(state["param_groups"][0].get(KEY, {}).get("groups", ())) == len(groups)


def omit_unsharded_average(optimizer: Any, state_dict: dict[str, Any]) -> None:
    """Accelerate moves the state to the GPU before FSDP shards the model, which may not fit."""
    parameters = (p for group in optimizer.param_groups for p in group["params"])
    if optimizer.keeps_average and not optimizer.steps and not any(map(is_sharded, parameters)):
        state_dict["param_groups"][0][KEY]["average"] = {}


def save_sharded_iterate(average: AveragedModel, checkpoint: str) -> None:
    """FSDP's checkpoint keeps only torch's own part of an optimizer's state."""
    from torch.distributed.checkpoint.state_dict_saver import save

    if average.optimizer.keeps_average:
        iterate = {str(position): value for position, value in average.iterate().items()}
        save(iterate, checkpoint_id=Path(checkpoint, _ITERATE_FOLDER))


def load_sharded_iterate(average: AveragedModel, checkpoint: str) -> None:
    from torch.distributed.checkpoint.state_dict_loader import load

    if (folder := Path(checkpoint, _ITERATE_FOLDER)).is_dir():
        iterate = {str(position): value for position, value in average.iterate().items()}
        load(iterate, checkpoint_id=folder)
        average.restore({int(position): value for position, value in iterate.items()})
