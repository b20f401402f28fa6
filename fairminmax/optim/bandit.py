"""Gradients estimated from values of the loss alone."""

import math
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import Any

import torch
from torch import Tensor

from fairminmax._support.warning import warn
from fairminmax.errors import InputError
from fairminmax.optim._torch.state import restoring
from fairminmax.optim._torch.tensors import is_sharded, working_dtype
from fairminmax.optim.feasible_sets import FeasibleSet
from fairminmax.optim.step_sizes import Schedule, value_at

_MANY_PARAMETERS = 10_000
# The default radii shrink like the paper's, but need no horizon. One probe needs the wider one,
# because the noise between batches does not cancel.
_TWO_POINT_RADIUS = 0.5
_ONE_POINT_RADIUS = 4.0
_BASELINE_MEMORY = 30
# A step function, such as the 0/1 error, is flat until a probe is long enough to flip a row.
_FLAT_STEPS_TO_WIDEN, _MOST_WIDENING, _FLAT_STEPS_TO_WARN = 10, 1024.0, 200


class Bandit:
    """Probes the loss along a direction u, uniform on the unit sphere in d dimensions.

    two-point:  gradient = d / (2 delta) * (f(x + delta u) - f(x - delta u)) * u
    one-point:  gradient = d / delta * (f(x + delta u) - baseline) * u

    The baseline comes from earlier rounds alone, so it lowers the variance without adding bias.
    """

    # Pickles of earlier releases lack these.
    _flat_steps, _widening = 0, 1.0
    _last_signal: Sequence[float] = ()

    def __init__(
        self,
        *,
        two_point: bool,
        radius: Schedule | None,
        baseline: bool,
        seed: int,
        feasible_set: FeasibleSet | None,
    ) -> None:
        self.signs = (1, -1) if two_point else (1,)
        self.probing = False
        self._radius = radius
        self._uses_baseline = baseline
        self._seed = seed
        self._feasible_set = feasible_set
        self._baseline = 0.0
        self._baseline_rounds = 0

    def check(self, parameters: Sequence[Tensor]) -> None:
        if any(map(is_sharded, parameters)):
            raise InputError(
                "Bandit feedback does not work on sharded (FSDP) parameters. "
                "Use DistributedDataParallel, or feedback='full'."
            )
        self.radius(1, parameters)
        if (dimension := sum(p.numel() for p in parameters)) > _MANY_PARAMETERS:
            warn(
                f"Bandit feedback on {dimension:,} parameters will converge slowly: the steps it "
                "needs grow with their number. Freeze most of them, or use feedback='full'."
            )

    def radius(self, t: int, parameters: Sequence[Tensor]) -> float:
        """delta for update t."""
        dimension = sum(p.numel() for p in parameters)
        room = math.inf if self._feasible_set is None else self._feasible_set.inradius(dimension)
        if self._radius is not None:
            radius = value_at("probe_radius", self._radius, t, zero_allowed=False)
        else:
            start, power = (_TWO_POINT_RADIUS, 0.5) if self.signs[1:] else (_ONE_POINT_RADIUS, 0.25)
            # A probe that rounding swallows would measure nothing.
            rounding = max(1e-5, *(torch.finfo(p.dtype).eps for p in parameters))
            radius = max(min(start, room) / math.pow(t, power), rounding * math.sqrt(dimension))
            radius = min(self._widening * radius, room / 2)
        if radius >= room:
            raise InputError(
                f"A probe_radius of {radius:.3g} leaves no room in {self._feasible_set}. Choose "
                f"one under {room:.3g}, a larger set, or (with PaperStepSizes) more rounds."
            )
        return radius

    def direction(self, step: int, parameters: Sequence[Tensor]) -> tuple[list[Tensor], int]:
        """u, shaped like the parameters, and d. It depends on the seed and the step alone.

        So all ranks agree, a resumed run repeats it, and the global random state is not touched.
        """
        first, sizes = parameters[0], [p.numel() for p in parameters]
        generator = torch.Generator().manual_seed(hash((self._seed, step)) % 2**32)
        flat = torch.randn(
            sum(sizes), generator=generator, dtype=working_dtype(first.dtype), device="cpu"
        )
        dimension = len(flat)
        if self._feasible_set is not None:
            dimension = self._feasible_set.flatten_direction_(flat)
        parts = flat.div_(flat.norm()).split(sizes)
        return [
            u.view(p.shape).to(p.device) for u, p in zip(parts, parameters, strict=True)
        ], dimension

    @torch.no_grad()
    def probe(
        self,
        closure: Callable[[], Any],
        parameters: Sequence[Tensor],
        buffers: Sequence[Tensor],
        direction: Sequence[Tensor],
        radius: float,
    ) -> Tensor:
        """Return the closure's value at each probe, and leave the parameters as they were."""
        values = []
        for sign in self.signs:
            with ExitStack() as stack:
                stack.enter_context(restoring(parameters))
                if sign != self.signs[-1]:
                    # The next probe gets the same dropout mask, and it alone moves BatchNorm.
                    stack.enter_context(restoring(buffers))
                    stack.enter_context(_forked_rng(parameters[0].device))
                for parameter, u in zip(parameters, direction, strict=True):
                    parameter.add_(u, alpha=sign * radius)
                if self._feasible_set is not None:  # Undoes rounding alone.
                    self._feasible_set.project_(parameters)
                torch.clear_autocast_cache()
                values.append(self._call(closure))
        return torch.stack(values)

    def _call(self, closure: Callable[[], Any]) -> Tensor:
        self.probing = True
        try:
            value = closure()
        except RuntimeError as error:
            if "does not require grad" in str(error):
                raise InputError(
                    "Under bandit feedback the closure must not call backward(). "
                    "Have it return optimizer.weighted_loss(...), or use feedback='full'."
                ) from error
            raise
        finally:
            self.probing = False
        if not isinstance(value, Tensor | float) or torch.as_tensor(value).numel() != 1:
            raise InputError(
                "Under bandit feedback the closure must return optimizer.weighted_loss(...), "
                f"a single number; it returned {value!r}."
            )
        return torch.as_tensor(value).detach().reshape(()).clone()

    def notice(self, values: Sequence[float], signal: Sequence[float]) -> None:
        """Widen the default radius while the probes show no difference, and tell if that lasts."""
        flat = values[0] == values[1] if len(values) == 2 else signal == self._last_signal
        self._last_signal = signal if len(values) == 1 else ()
        if not flat or not any(values):  # A loss of 0 needs no slope.
            self._flat_steps = 0
            return
        self._flat_steps += 1
        if self._flat_steps % _FLAT_STEPS_TO_WIDEN == 0:
            self._widening = min(2 * self._widening, _MOST_WIDENING)
        if self._flat_steps == _FLAT_STEPS_TO_WARN:
            warn(
                f"The last {_FLAT_STEPS_TO_WARN} probes found no difference in the loss, so "
                "training is stuck. Pass a larger probe_radius or use a smoother loss, and check "
                "that the closure runs the model."
            )

    def slope(self, values: Sequence[float], radius: float, batch_weight: float) -> float:
        """The estimated derivative along u. `batch_weight` is the mean of the rows' weights."""
        if len(self.signs) == 2:
            return (values[0] - values[1]) / (2 * radius)
        if not self._uses_baseline:
            return values[0] / radius
        # Which groups a batch happens to hold moves its loss as much as any probe does.
        surprise = values[0] - self._baseline * batch_weight
        self._baseline_rounds += 1
        self._baseline += (
            surprise / max(batch_weight, 1) / min(self._baseline_rounds, _BASELINE_MEMORY)
        )
        return surprise / radius if self._baseline_rounds > 1 else 0.0

    def state_dict(self) -> dict[str, Any]:
        return {"seed": self._seed, "baseline": self._baseline, "rounds": self._baseline_rounds}

    @property
    def flatness(self) -> tuple[int, float, Sequence[float]]:
        return self._flat_steps, self._widening, self._last_signal

    def load_state_dict(self, saved: dict[str, Any], flatness: Any = None) -> None:
        self._flat_steps, self._widening, self._last_signal = flatness or (0, 1.0, ())
        self._seed = saved["seed"]
        self._baseline, self._baseline_rounds = saved["baseline"], saved["rounds"]


def _forked_rng(device: torch.device) -> Any:
    if device.type == "cpu":
        return torch.random.fork_rng(devices=[])
    return torch.random.fork_rng(devices=[device], device_type=device.type)
