"""The average of the iterates, which is steadier than the last one."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import torch

from fairminmax.optim._torch.state import ParameterCopies

_EVERY_ITERATE_UNTIL = 504


class Window(NamedTuple):
    """Iterate t enters the average with the weight 1 / length(t).

    Early in a run the model improves quickly, and a long window would lag behind it. Later the
    iterates only scatter, and the longer the window, the more of that it removes.
    """

    early_part: float
    late_part: float
    late_start: int
    late_stride: int
    """Once the window is long, only one iterate in this many is taken, to save time."""

    def length(self, t: int) -> float:
        return max(1 + self.early_part * (t - 1), self.late_part * (t - self.late_start))

    def stride(self, t: int) -> int:
        return self.late_stride if t > _EVERY_ITERATE_UNTIL else 1


# OGD's steps are long, and made to be averaged. A learning rate chosen for another optimizer is
# usually small enough for the last iterate to be good.
OGD_WINDOW, BASE_WINDOW = Window(1 / 6, 1 / 2, 200, 1), Window(1 / 20, 1 / 4, 400, 7)


class IterateAverage(ParameterCopies):
    """A running average of the trainable parameters, which favours the later iterates."""

    _versions: tuple[int, int] | None

    def __init__(self, window: Window) -> None:
        super().__init__()
        self.window = window
        self.forget_last_iterate()

    def is_due(self, t: int) -> bool:
        return t % self.window.stride(t) == 0

    def update(self, t: int) -> None:
        """Take in iterate t, counted from 1."""
        means, iterates = self.tensors, self.parameters
        if not means:  # Everything is frozen.
            return
        with torch.set_grad_enabled(False):
            if t == 1:  # A copy, since lerp would keep a NaN from memory never initialised.
                for mean, iterate in zip(means, iterates, strict=True):
                    mean.copy_(iterate)
                return
            if not self.same_dtypes:
                iterates = [p.to(mean.dtype) for p, mean in zip(iterates, means, strict=True)]
            kept = (1 - 1 / self.window.length(t)) ** self.window.stride(t)
            torch._foreach_lerp_(means, iterates, 1 - kept)

    @torch.no_grad()
    def write_to_parameters(self) -> None:
        for parameter, mean in zip(self.parameters, self.tensors, strict=True):
            parameter.copy_(mean)
        torch.clear_autocast_cache()

    def note_last_iterate(self) -> None:
        """Note how often the first and last parameter have been written to. torch counts that."""
        if parameters := self.parameters:
            self._versions = parameters[0]._version, parameters[-1]._version

    def forget_last_iterate(self) -> None:
        self._versions = None
        self._edited_between_steps = False

    def note_edits(self) -> None:
        """Call before a step. A loop that edits the parameters at every step restores nothing."""
        self._edited_between_steps = self._overwritten()

    @contextmanager
    def own_writes(self) -> Iterator[None]:
        """Writes to the parameters within the block are not taken for a restored model."""
        untouched = self._versions is not None and not self._overwritten()
        try:
            yield
        finally:
            if untouched:
                self.note_last_iterate()

    def model_was_restored(self) -> bool:
        """Whether the parameters were overwritten after the last step, as by a saved best model."""
        return self._overwritten() and not self._edited_between_steps

    def _overwritten(self) -> bool:
        if self._versions is None or not (parameters := self.parameters):
            return False
        first, last = self._versions
        return parameters[0]._version != first and parameters[-1]._version != last

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_versions": None}  # A copied tensor counts anew.
