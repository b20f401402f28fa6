"""Lightning never looks at the average by itself, so a run can lose it without a sign."""

import inspect
import sys
from typing import Any

from fairminmax._support.warning import warn

_LOST = (
    "This Lightning run kept the last iterate, which serves the worst group less steadily than the "
    "optimizer's average. Give the Trainer callbacks=[MinMaxCallback()], from "
    "fairminmax.integrations.lightning, or pass average=False if you want no average."
)


def remind_of_average(algorithm: Any) -> None:
    """Within `configure_optimizers`, arrange a warning for a fit that never reads the average."""
    frame = inspect.currentframe()
    while frame and frame.f_code.co_name != "configure_optimizers":
        frame = frame.f_back
    trainer = getattr(frame and frame.f_locals.get("self"), "_trainer", None)
    for package in map(sys.modules.get, ("lightning.pytorch", "pytorch_lightning")):
        if package is not None and isinstance(trainer, package.Trainer):
            trainer.callbacks.append(
                package.callbacks.LambdaCallback(on_fit_end=_Reminder(algorithm))
            )


class _Reminder:
    def __init__(self, algorithm: Any) -> None:
        self._algorithm = algorithm

    def __call__(self, *_: Any) -> None:
        algorithm, self._algorithm = self._algorithm, None
        if algorithm is not None and algorithm.updates and not algorithm.average_was_read:
            warn(_LOST)
