"""The cost of a training step, of memory and of the import, each beside plain torch."""

import argparse
import gc
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.utils._python_dispatch import TorchDispatchMode

from benchmarks.group_dro import GroupDRO
from benchmarks.harness import markdown
from fairminmax import HedgeOGDOptimizer
from fairminmax.models.network.modules import mlp

# Name, layer widths, batch, groups, and turns. A turn spans one of Hedge's pooled updates.
CASES = [
    ("MLP 108-256-256-2", (108, 256, 256, 2), 256, 10, 30),
    ("MLP 108-256-256-2", (108, 256, 256, 2), 1024, 10_000, 15),
    ("Linear 108-2", (108, 2), 128, 10, 60),
]
METHODS = "AdamW alone", "AdamW as base", "Default OGD", "Group DRO on AdamW"
# By then Hedge pools its steps and the average is thinned, as in most of any real run.
SETTLED_STEPS = 510
# The package loads its names on demand, so `import fairminmax` alone would measure nothing.
IMPORT = "from fairminmax import HedgeOGDOptimizer"


def network(widths: tuple[int, ...]) -> nn.Module:
    torch.manual_seed(0)
    return mlp(widths)


def resnet() -> nn.Module:
    from torchvision.models import resnet18

    return resnet18(num_classes=2)


def transformer() -> nn.Module:
    layers = (nn.TransformerEncoderLayer(128, 4, 512, batch_first=True) for _ in range(4))
    return nn.Sequential(*layers, nn.Flatten(), nn.Linear(32 * 128, 2))


def stepper(method: str, model: nn.Module, n_groups: int) -> Callable[..., None]:
    # A step this small keeps the model from fitting the batches, and so from denormal gradients.
    optimizer: Any = torch.optim.AdamW(model.parameters(), lr=1e-5)
    if method == "AdamW as base":
        optimizer = HedgeOGDOptimizer(model, n_groups, base=optimizer)
    elif method == "Default OGD":
        optimizer = HedgeOGDOptimizer(model, n_groups)
    weigh = getattr(optimizer, "weighted_loss", GroupDRO(n_groups).loss)

    def step(x: Tensor, y: Tensor, group: Tensor) -> None:
        optimizer.zero_grad()
        if method == "AdamW alone":
            loss = F.cross_entropy(model(x), y)
        else:
            loss = weigh(F.cross_entropy(model(x), y, reduction="none"), group)
        loss.backward()
        optimizer.step()

    return step


def time_row(
    name: str,
    make: Callable[[], nn.Module],
    shape: tuple[int, ...],
    n_groups: int,
    turns: int,
    steps: int = 30,
    warm_up: int = SETTLED_STEPS,
) -> list[str]:
    """AdamW's CPU time for a step, and the median over turns of each method's ratio to it."""
    steppers = {method: stepper(method, make(), n_groups) for method in METHODS}

    def batch(rows: int) -> tuple[Tensor, Tensor, Tensor]:
        x = torch.randn(rows, *shape[1:])
        return x, torch.randint(2, (rows,)), torch.randint(n_groups, (rows,))

    for step in steppers.values():
        for _ in range(warm_up):
            step(*batch(min(shape[0], 16)))
    seconds: dict[str, list[float]] = {method: [] for method in METHODS}
    for turn in range(turns):
        batches = [batch(shape[0]) for _ in range(steps)]
        for method in METHODS[:: 1 if turn % 2 else -1]:
            start = time.process_time()
            for each in batches:
                steppers[method](*each)
            seconds[method].append((time.process_time() - start) / steps)
    bare, *others = seconds.values()
    ratios = (statistics.median(t / b for t, b in zip(own, bare, strict=True)) for own in others)
    cells = f"{statistics.median(bare) * 1e3:.2f} ms", *(f"{ratio:.2f}x" for ratio in ratios)
    return [name, f"{shape[0]:,}", f"{n_groups:,}", *cells]


class _OperationCounter(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, function: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.count += 1
        return function(*args, **(kwargs or {}))


def operations(n_tensors: int, with_base: bool, steps: int = 210) -> float:
    """The mean number of operations that `step()` dispatches, once the run has settled."""
    parameters = [nn.Parameter(torch.ones(4)) for _ in range(n_tensors)]
    base = torch.optim.AdamW(parameters, fused=True) if with_base else None
    optimizer = HedgeOGDOptimizer(parameters, 2, base=base)
    group, counter = torch.arange(4) % 2, _OperationCounter()
    for parameter in parameters:
        parameter.grad = torch.ones(4)
    for step in range(SETTLED_STEPS + steps):
        optimizer.weighted_loss(parameters[0].cos(), group).backward()
        with counter if step >= SETTLED_STEPS else nullcontext():
            optimizer.step()
    return counter.count / steps


def tensor_bytes() -> int:
    gc.collect()
    tensors = [item for item in gc.get_objects() if type(item) in (Tensor, nn.Parameter)]
    return sum(
        {t.untyped_storage().data_ptr(): t.untyped_storage().nbytes() for t in tensors}.values()
    )


def extra_memory(average: bool, steps: int) -> tuple[float, float]:
    """Live tensors beyond Adam's, in copies of the parameters, after 100 and after `steps`."""
    model = network((108, 256, 2))
    size = sum(p.nbytes for p in model.parameters())
    x, y, group = torch.randn(16, 108), torch.randint(2, (16,)), torch.randint(10, (16,))
    adam = torch.optim.Adam(model.parameters(), lr=1e-6, fused=True)
    F.cross_entropy(model(x), y).backward()
    adam.step()
    before = tensor_bytes()
    optimizer = HedgeOGDOptimizer(model, 10, base=adam, average=average, tradeoff=0.99)
    copies = []
    for step in range(1, steps + 1):
        optimizer.zero_grad()
        optimizer.weighted_loss(F.cross_entropy(model(x), y, reduction="none"), group).backward()
        optimizer.step()
        if step in (100, steps):
            copies.append((tensor_bytes() - before) / size)
    return copies[0], copies[-1]


def import_ratio(repeats: int) -> float:
    def seconds(statement: str) -> float:
        start = time.perf_counter()
        subprocess.run([sys.executable, "-c", statement], check=True)
        return time.perf_counter() - start

    return statistics.median(seconds(IMPORT) / seconds("import torch") for _ in range(repeats))


def time_table(most_turns: int = 60) -> str:
    rows = [
        time_row(
            name, partial(network, widths), (batch, widths[0]), n_groups, min(turns, most_turns)
        )
        for name, widths, batch, n_groups, turns in CASES
    ]
    for name, make, shape, turns in (
        ("ResNet-18, 64 x 64 images", resnet, (32, 3, 64, 64), 10),
        ("Transformer, 4 layers, 32 tokens", transformer, (32, 32, 128), 30),
    ):
        rows.append(time_row(name, make, shape, 10, min(turns, most_turns), steps=1, warm_up=2))
    return markdown([["Model", "Batch", "Groups", *METHODS], *rows])


def operation_table() -> str:
    rows = [
        [str(count), *(f"{operations(count, with_base):.0f}" for with_base in (False, True))]
        for count in (2, 200)
    ]
    return markdown([["Parameter tensors", "Default OGD", "Fused AdamW as base"], *rows])


def footprint(steps: int, imports: int) -> str:
    (early, late), (plain, _) = extra_memory(True, steps), extra_memory(False, 100)
    return (
        f"Memory beyond the base optimizer is {early:.3f} copies of the parameters after 100 steps "
        f"and {late:.3f} after {steps:,}; with averaging off, {plain:.3f}. "
        f"`{IMPORT}` takes {import_ratio(imports):.2f}x as long as `import torch`."
    )


def section(most_turns: int = 60, memory_steps: int = 5000, imports: int = 3) -> str:
    """Markdown with the time, the operations and the memory of a step."""
    return "\n\n".join(
        [
            "The CPU time of a whole step (forward, backward and update), as a ratio to AdamW "
            "alone. The methods take turns, and the median ratio is shown. The three small models "
            f"are timed after {SETTLED_STEPS} steps, and the two large ones from their third.",
            time_table(most_turns),
            "The tensor operations that one `step()` launches, which bound its speed on a GPU:",
            operation_table(),
            footprint(memory_steps, imports),
        ]
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--turns", type=int, default=60, help="the most turns for each model")
    print(section(parser.parse_args().turns))
