"""TensorBoard for any training loop, in one line."""

import os
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import torch.distributed
from numpy.typing import NDArray
from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.proto.summary_pb2 import Summary
from torch.optim import Optimizer

from fairminmax._support.arguments import whole_number
from fairminmax._support.warning import warn
from fairminmax.errors import InputError
from fairminmax.optim.optimizer import HedgeOGDOptimizer
from fairminmax.reporting.tensorboard import summaries
from fairminmax.reporting.tensorboard.events import BorrowedWriter, EventFolder
from fairminmax.reporting.tensorboard.group_runs import MOST_GROUPS, GroupRuns
from fairminmax.reporting.tensorboard.regret_curves import RegretCurves

if TYPE_CHECKING:
    from torch.utils.tensorboard import SummaryWriter

    from fairminmax.evaluation.group_results import GroupMetrics
    from fairminmax.evaluation.solver.logistic_problem import LogisticProblem

# TensorBoard tells the lines of one run apart by five markers.
_WORST_FEW = 5


class Dashboard:
    """Logs an optimizer's group losses, weights and regret after its steps.

    Run `tensorboard --logdir DIR` and open http://localhost:6006/#custom_scalars. Each of up to 14
    groups also gets a subfolder, so that TensorBoard gives it a colour of its own. Of several
    processes only the first writes. Every event is on disk at once; `close()` adds the last step's.

    Args:
        optimizer: The optimizer to follow. A checkpoint can be loaded before or after this call.
            A plain torch optimizer has no groups, so its run shows the validation curves alone.
        log_dir: A folder, or your own SummaryWriter, which is never closed or purged.
        every: The steps between two points of a curve.
        optimum: The least worst-group loss of one round, for the regret curves: a number, or the
            `LogisticProblem` being trained, which also separates R2 from R3. It must be the
            optimum of what Hedge sees, so add the ridge term to the losses. None shows no regret.
        bound: A bound on the regret as a function of the round, drawn beside it.
        settings: The run's options, for the Text and HParams tabs.
        max_groups: With more groups than this, the worst five are drawn, and a histogram of all.

    Example:
        >>> import tempfile, torch
        >>> model, group = torch.nn.Linear(3, 1), torch.tensor([0, 0, 1, 1])
        >>> optimizer = HedgeOGDOptimizer(model, groups=["young", "old"])
        >>> with tempfile.TemporaryDirectory() as folder, Dashboard(optimizer, folder):
        ...     optimizer.weighted_loss(model(torch.ones(4, 3))[:, 0] ** 2, group).backward()
        ...     optimizer.step()
    """

    def __init__(
        self,
        optimizer: Optimizer,
        log_dir: "str | os.PathLike[str] | SummaryWriter",
        *,
        every: int = 100,
        optimum: "float | LogisticProblem | None" = None,
        bound: Callable[[int], float] | None = None,
        settings: Mapping[str, Any] | None = None,
        max_groups: int = 20,
    ) -> None:
        optimizer = getattr(optimizer, "optimizer", optimizer)  # As Accelerate wraps it.
        _check_options(optimizer, optimum, bound, settings)
        self._optimizer = optimizer
        self._hedge = hedge = optimizer if isinstance(optimizer, HedgeOGDOptimizer) else None
        self._counted: int | None = None
        self._every = whole_number("every", every, 1)
        self._max_groups = whole_number("max_groups", max_groups, 1)
        self._names = summaries.tag_names(hedge.group_names if hedge else ())
        self._step: int | None = None
        self._tags_at_step: set[str] = set()
        self._events: EventFolder | BorrowedWriter | None = None
        if _rank() != 0:
            return
        self._regret = None if optimum is None else RegretCurves(optimum, bound, len(self._names))
        known = {
            "groups": len(self._names),
            "base": type(hedge.base if hedge else optimizer).__name__,
            "tradeoff": hedge.tradeoff if hedge else 0.0,
        }
        if isinstance(log_dir, str | os.PathLike):
            self._events = EventFolder(log_dir)
        else:
            self._events = BorrowedWriter(log_dir)
        location, few = self._events.location, self._few(self._names)
        self._group_runs = None
        if not few and 0 < len(self._names) <= MOST_GROUPS and "://" not in location:
            self._group_runs = GroupRuns(location, self._names)
        layout = summaries.layout(
            regret=optimum is not None,
            bound=bound is not None,
            few=few,
            coloured_charts=self._group_runs.charts if self._group_runs else 0,
        )
        self._preamble = [layout, *summaries.settings({**known, **(settings or {})}, location)]
        self._hook = optimizer.register_step_post_hook(self._after_step)

    def log_validation(self, metrics: "GroupMetrics") -> None:
        """Log the result of `group_metrics` at the optimizer's current step, once a step.

        Args:
            metrics: The metrics of a model, usually the averaged one, on the validation set.
        """
        if not hasattr(metrics, "worst_group_accuracy"):
            raise InputError(
                f"log_validation takes the result of group_metrics, not a {type(metrics).__name__}."
            )
        if self._events is None:
            return
        if (step := self._steps()) != self._step:
            self._start_at(step, resumed=step > 0)
        names = summaries.tag_names(metrics.group_names)
        accuracies = np.array([group.accuracy for group in metrics.groups], dtype=float)
        counts = np.array([group.count for group in metrics.groups])
        # A group too small to count as the worst ranks after all that can.
        errors = 1 - accuracies - 2 * np.isin(metrics.group_names, metrics.passed_over)
        curves = self._curves(names, counts > 0, errors, {"group_accuracy": accuracies})
        overall = {
            f"validation/{name}": value
            for name in ("accuracy", "worst_group_accuracy", "loss", "worst_group_loss")
            if (value := getattr(metrics, name)) is not None
        }
        self._write(summaries.scalars(overall) + curves)
        self._write_to_group_runs(names, counts > 0, {"group_accuracy": accuracies})

    def continue_from(self, steps: int) -> None:
        """Say how many steps a resumed plain optimizer has taken, if it keeps no count, as SGD."""
        self._counted = steps

    def close(self) -> None:
        """Log the last step and stop following the optimizer."""
        if self._events is not None and self._step == self._steps():
            self._log_training(last=True)
        self._detach()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if kind is None:
            self.close()
        else:  # No solve on the way out of Ctrl-C.
            self._detach()

    def _detach(self) -> None:
        if self._events is not None:
            self._events = None
            self._hook.remove()

    def _steps(self) -> int:
        if self._hedge is not None:
            return self._hedge.steps
        if self._counted is not None:
            return self._counted
        return max((int(each.get("step", 0)) for each in self._optimizer.state.values()), default=0)

    def _after_step(self, *_: Any) -> None:
        if self._hedge is None:
            self._counted = max(self._steps(), 1) if self._counted is None else self._counted + 1
        step = self._steps()
        if step - 1 == self._step:
            self._step = step
            self._tags_at_step.clear()
            if step % self._every == 0 or step == 1:
                self._log_training()
        elif step != self._step and step > 0:
            self._start_at(step, resumed=step > 1 or self._step is not None)

    def _start_at(self, step: int, *, resumed: bool) -> None:
        """Begin a run, or go on from a checkpoint in place of whatever was logged after it."""
        self._step = step
        self._tags_at_step.clear()
        with _sparing_training():
            if isinstance(self._events, EventFolder):
                self._events.start_at(step, resumed=resumed)
            if self._group_runs is not None:
                self._group_runs.start_at(step)
        if self._regret is not None:
            self._regret.restart()
        self._write(self._preamble)
        self._log_training()

    def _log_training(self, *, last: bool = False) -> None:
        if self._hedge is None or (statistics := self._hedge.statistics()).rounds == 0:
            return
        scalars = {
            "hedge/effective_groups": float(statistics.effective_groups),
            "hedge/cost": float(statistics.cost),
            "hedge/R1": float(statistics.hedge_regret),
        }
        if self._regret is not None:
            scalars |= self._regret.values(statistics, last=last)
        seen, cumulative, weights = (
            each.cpu().numpy()
            for each in (statistics.seen, statistics.cumulative_losses, statistics.weights)
        )
        # Adding the mean weight so far keeps the choice of lines from changing at every point.
        heaviness = weights + statistics.cumulative_weights.cpu().numpy() / statistics.rounds
        losses = {
            "group_loss": statistics.losses.cpu().numpy(),
            "group_cumulative_loss": cumulative,
        }
        # After one round the worst few are a matter of chance, and would linger in the legend.
        ranked = last or statistics.rounds > 1
        self._write(
            summaries.scalars(scalars)
            + self._curves(self._names, seen, cumulative if ranked else None, losses)
            + self._curves(
                self._names, seen, heaviness if ranked else None, {"group_weight": weights}
            )
        )
        self._write_to_group_runs(self._names, seen, {**losses, "group_weight": weights})

    def _few(self, names: Sequence[str]) -> int | None:
        return min(_WORST_FEW, self._max_groups) if len(names) > self._max_groups else None

    def _curves(
        self,
        names: Sequence[str],
        defined: NDArray[np.bool_],
        badness: NDArray[Any] | None,
        series: Mapping[str, NDArray[Any]],
    ) -> list[Any]:
        """A value for each defined group, or for the worst few beside a histogram."""
        shown, values = np.flatnonzero(defined), []
        if (few := self._few(names)) and len(shown):
            for tag, numbers in series.items():
                values.append(summaries.histogram(f"all_groups/{tag}", numbers[shown]))
            if badness is None:
                return values
            shown = shown[np.argsort(-badness[shown])[:few]]
        places = shown.tolist()
        named = {f"{tag}/{names[k]}": numbers[k] for tag, numbers in series.items() for k in places}
        return values + summaries.scalars(named)

    def _write(self, values: list[Any]) -> None:
        fresh = [value for value in values if value.tag not in self._tags_at_step]
        if self._events is None or not fresh:
            return
        self._tags_at_step.update(value.tag for value in fresh)
        event = Event(wall_time=time.time(), step=self._step, summary=Summary(value=fresh))
        with _sparing_training():
            self._events.write(event)

    def _write_to_group_runs(
        self, names: Sequence[str], defined: NDArray[np.bool_], series: Mapping[str, NDArray[Any]]
    ) -> None:
        if self._group_runs is not None and self._step is not None:
            with _sparing_training():
                self._group_runs.write(self._step, names, defined, series)


@contextmanager
def _sparing_training() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        warn(f"The dashboard cannot write its events ({error.strerror}); training goes on.")


def _rank() -> int:
    if torch.distributed.is_available() and torch.distributed.is_initialized():
        return torch.distributed.get_rank()
    # torchrun says which rank this is before the process group exists.
    rank = os.environ.get("RANK", "")
    return int(rank) if rank.isdecimal() else 0


def _check_options(optimizer: Any, optimum: Any, bound: Any, settings: Any) -> None:
    if not isinstance(optimizer, Optimizer):
        raise InputError(f"Dashboard follows a torch optimizer, not a {type(optimizer).__name__}.")
    if settings is not None and not isinstance(settings, Mapping):
        raise InputError(
            f"settings must be a dict, not a {type(settings).__name__}. Pass vars(arguments) for "
            "parsed arguments, or asdict(options) for a dataclass."
        )
    if bound is not None and not callable(bound):
        raise InputError("bound must be a function of the round, such as lambda t: 5 * t**0.5.")
    if bound is not None and optimum is None:
        raise InputError("bound has no effect without optimum. Pass both, or neither.")
    if optimum is None:
        return
    if not isinstance(optimizer, HedgeOGDOptimizer):
        raise InputError("optimum needs a HedgeOGDOptimizer, which sums the groups' losses.")
    if optimizer.tradeoff != 1:
        raise InputError(
            f"optimum has no effect at tradeoff={optimizer.tradeoff:g}: the optimizer then aims at "
            "a blend with the mean loss, which min-max regret does not measure. Leave it out."
        )
