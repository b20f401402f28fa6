"""Warnings about a run that is going wrong in silence."""

from collections import deque
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from fairminmax._support.dominance import dominance_warning
from fairminmax._support.warning import warn
from fairminmax.optim.ogd import OGD
from fairminmax.optim.weighting import GroupWeighting

_EARLY_LOOKS, _LOOK_EVERY = (10, 20, 50), 100
_WEIGHT_HISTORY = 40
# A multiplier of the self-tuned step that never exceeds this was meant as a learning rate.
_SMALLEST_MULTIPLIER = 0.1


class Monitor:
    """Looks at the run now and then, without making the host wait for the device."""

    def __init__(self, group_names: Sequence[str], watch_dominance: bool) -> None:
        self._group_names, self._watch_dominance = group_names, watch_dominance
        self._weight_history: deque[list[float]] = deque(maxlen=_WEIGHT_HISTORY)
        self._copies: dict[str, Tensor] = {}
        self._skips_reported = 0
        self._watch_multiplier = True

    def look(self, step: int, base: Optimizer, weighting: GroupWeighting) -> None:
        is_due = step % _LOOK_EVERY == 0 or step in _EARLY_LOOKS
        if is_due or step == 1:
            self._check_multiplier(step, base.param_groups)
        if is_due:
            skipped = weighting.skipped
            if isinstance(base, OGD):
                skipped = torch.maximum(skipped, base.skipped.to(skipped))
            self._check_skips(step, skipped)
            self._check_dominance(step, weighting.hedge.weights)

    def _check_skips(self, step: int, skipped: Tensor) -> None:
        """Report the first skipped steps, and again whenever there are ten times as many."""
        count = int(self._read("skipped", skipped) or 0)
        if count and count >= 10 * self._skips_reported:
            self._skips_reported = count
            warn(
                f"{count:,} of the first {step:,} steps were skipped, because the loss or its "
                "gradient was NaN or infinite. Look for missing values in the input, or for a "
                "log, square root or division at 0; torch.autograd.detect_anomaly() finds the "
                "operation. (Hedge and OGD skip such a step. A `base` optimizer does not.)"
            )

    def _check_dominance(self, step: int, weights: Tensor) -> None:
        if step % _LOOK_EVERY or not self._watch_dominance:
            return
        history = self._weight_history
        if values := self._read("weights", weights):
            history.append(values)
        if len(history) == _WEIGHT_HISTORY and (
            message := dominance_warning(self._group_names, list(history))
        ):
            self._watch_dominance = False
            warn(message)

    def _check_multiplier(self, step: int, param_groups: Sequence[dict[str, Any]]) -> None:
        """A scheduler states its range, so it is judged at once; a hand-written one later."""
        tuned = [group for group in param_groups if group.get("rule") == "self-tuning"]
        if not (self._watch_multiplier and tuned) or step > _LOOK_EVERY:
            return
        if step < _LOOK_EVERY and not all("initial_lr" in group for group in tuned):
            return
        self._watch_multiplier = False
        peak = max(group.get(key, 0) for group in tuned for key in ("lr", "initial_lr", "max_lr"))
        if 0 < peak <= _SMALLEST_MULTIPLIER:
            warn(
                f"A scheduler or other code has set lr to at most {float(peak):g}. For the default "
                "self-tuning OGD, lr is a multiplier of the tuned step, with 1 as its normal "
                "value, so training will hardly move. Let the schedule peak at 1 (max_lr=1), or "
                "pass lr= or base= to HedgeOGDOptimizer, which makes lr a true learning rate."
            )

    def _read(self, name: str, tensor: Tensor) -> Any:
        """The tensor's values; on an accelerator, those that the last look began to copy."""
        if tensor.is_cpu or tensor.is_meta:
            return tensor.tolist() if tensor.is_cpu else None
        earlier, self._copies[name] = self._copies.get(name), tensor.to("cpu", non_blocking=True)
        return None if earlier is None else earlier.tolist()
