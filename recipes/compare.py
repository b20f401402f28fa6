"""Compare plain training, balanced batches, Group DRO and fairminmax under one loop.

    python recipes/compare.py adult
    python recipes/compare.py my_experiment.py:build --seeds 5 --steps 3000

Your function takes a seed and returns (model, data). `data` is a GroupedData, or three Datasets of
(x, y, group) for training, validation and test. All methods step with Adam, unless you return a
third item: a function from the model to a torch optimizer.

Every method gets the same first weights, steps, averaging and choice of epoch. Each is tested as it
is, and again after fit_decision on the validation rows. Groups are crossed with the label.
"""

import argparse
import runpy
import sys
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from copy import deepcopy
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from statistics import fmean
from typing import Any

import pandas as pd
import torch
from torch import nn

from fairminmax import Dashboard, HedgeOGDOptimizer, load_dataset
from fairminmax.data import GroupedData, GroupedDataset
from fairminmax.data.batch_loader import batch_loader
from fairminmax.errors import InputError
from fairminmax.training import evaluate_model, train_model
from fairminmax.training.processes import usable_device

OURS = "fairminmax"
# For each method: whether its batches are balanced, and the options to choose among by validation.
MEAN_LOSS = {"tradeoff": 0.0, "hedge_lr": 0.0}
METHODS: dict[str, tuple[bool, list[dict[str, Any]]]] = {
    "plain": (False, [MEAN_LOSS]),
    "balanced": (True, [MEAN_LOSS]),
    "Group DRO": (True, [{"hedge_rule": "group-dro", "hedge_lr": s} for s in (0.001, 0.01, 0.1)]),
    OURS: (False, [{"tradeoff": 0.7}]),
}
FIGURES = "Worst group", "Overall", "Worst group, decided", "Overall, decided"


@dataclass(frozen=True)
class Budget:
    steps: int = 1000
    checks: int = 20
    batch_size: int = 128
    lr: float = 1e-3
    min_count: int = 30
    device: str = "cpu"


@dataclass(frozen=True)
class Experiment:
    """One seed's model and data, which every method starts from."""

    model: nn.Module
    data: GroupedData
    make_optimizer: Callable[[nn.Module], torch.optim.Optimizer]
    budget: Budget
    seed: int

    @classmethod
    def of(cls, build: Callable[[int], Any], budget: Budget, seed: int) -> "Experiment":
        torch.manual_seed(seed)
        built = build(seed)
        if not isinstance(built, tuple) or len(built) not in (2, 3):
            raise InputError("The function must return (model, data), or (model, data, optimizer).")
        model, data, make_optimizer = (*built, partial(adam, lr=budget.lr))[:3]
        data = data if isinstance(data, GroupedData) else grouped(data)
        return cls(model.to(budget.device), data, make_optimizer, budget, seed)

    def batches(self, part: GroupedDataset, **order: Any) -> Any:
        source = part.__getitem__ if isinstance(part.inputs, torch.Tensor) else part
        size = self.budget.batch_size * (1 if order else 4)
        return batch_loader(source, range(len(part)), size, seed=self.seed, **order)

    def train(self, method: str, logs: Path | None = None) -> tuple[nn.Module, nn.Module]:
        """The model and the decision of the options that do best on the validation rows."""
        balanced, choices = METHODS[method]
        data, budget, runs = self.data, self.budget, []
        cells = data.train.groups * len(data.class_names) + data.train.labels
        order = {"balance": cells if balanced else None, "batches": budget.steps // budget.checks}
        validation = self.batches(data.validation)
        for options in choices:
            model = deepcopy(self.model)
            base = self.make_optimizer(model)
            optimizer = HedgeOGDOptimizer(
                model, data.group_names, classes=data.class_names, base=base, **options
            )
            name = method + f", step {options.get('hedge_lr')}" * (len(choices) > 1)
            settings = {"method": name, "seed": self.seed}
            folder = logs and logs / name / f"seed {self.seed}"
            dashboard = Dashboard(optimizer, folder, settings=settings) if folder else nullcontext()
            with dashboard as log:
                history = train_model(
                    model,
                    optimizer,
                    self.batches(data.train, shuffle=True, **order),
                    validation,
                    epochs=budget.checks,
                    seed=self.seed,
                    dashboard=log,
                    decide=True,
                )
            runs.append((model, history.decision))
        return min(runs, key=lambda run: self._balanced_loss(run[0])) if runs[1:] else runs[0]

    def measure(self, model: nn.Module, part: GroupedDataset) -> Any:
        names, least = self.data.group_names, self.budget.min_count
        return evaluate_model(model, self.batches(part), names, min_count=least, by_label=True)

    def test(self, model: nn.Module, *last_layers: nn.Module) -> list[float]:
        """The worst group's and the overall accuracy: as it is, and with each last layer."""
        found = [
            self.measure(Followed(model, layer), self.data.test)
            for layer in (nn.Identity(), *last_layers)
        ]
        return [figure for each in found for figure in (each.worst_group_accuracy, each.accuracy)]

    def _balanced_loss(self, model: nn.Module) -> float:
        metrics = self.measure(model, self.data.validation)
        return fmean(
            g.loss for g in metrics.groups if g.count and g.name not in metrics.passed_over
        )


class Followed(nn.Module):
    """Like Sequential, for a model that may take several inputs or return `.logits`."""

    def __init__(self, model: nn.Module, layer: nn.Module) -> None:
        super().__init__()
        self.model, self.layer = model, layer

    def forward(self, *args: Any, **kwargs: Any) -> torch.Tensor:
        output = self.model(*args, **kwargs)
        return self.layer(getattr(output, "logits", output))


@dataclass(frozen=True)
class Inputs:
    """The x of a Dataset of (x, y, group)."""

    dataset: Any

    def __getitem__(self, index: int) -> Any:
        return self.dataset[index][0]


def grouped(parts: Any) -> GroupedData:
    """Read the labels and groups of three Datasets, so that batches can be balanced."""
    if not isinstance(parts, Sequence) or len(parts) != 3:
        raise InputError("data must be a GroupedData, or the training, validation and test sets.")
    known = [[part[row][1:] for row in range(len(part))] for part in parts]
    known = [[(int(y), str(g.item() if torch.is_tensor(g) else g)) for y, g in k] for k in known]
    names = sorted({group for rows in known for _, group in rows})
    ids = {name: position for position, name in enumerate(names)}
    datasets = [
        GroupedDataset(Inputs(part), *torch.tensor([(y, ids[g]) for y, g in rows]).T)
        for part, rows in zip(parts, known, strict=True)
    ]
    n_classes = 1 + max(int(dataset.labels.max()) for dataset in datasets)
    return GroupedData(*datasets, names, [str(label) for label in range(n_classes)], ())


def adam(model: nn.Module, lr: float) -> torch.optim.Optimizer:
    return torch.optim.Adam(model.parameters(), lr)


def mlp(data: GroupedData) -> nn.Module:
    hidden = nn.Linear(data.input_shape[0], 64), nn.ReLU(), nn.Linear(64, 64), nn.ReLU()
    return nn.Sequential(*hidden, nn.Linear(64, len(data.class_names)))


def mlp_on(name: str, seed: int, path: Path | None = None) -> tuple[nn.Module, GroupedData]:
    """Two hidden layers of 64 on a named data set. The seed also draws the split."""
    data = load_dataset(name, path=path, seed=seed).tensors(by_label=False)
    return mlp(data), data


def builder(source: str) -> Callable[[int], Any]:
    if ":" not in source:
        return partial(mlp_on, source)
    file, function = source.rsplit(":", 1)
    sys.path.insert(0, str(Path(file).absolute().parent))  # It may import its neighbours.
    if not Path(file).is_file() or function not in (names := runpy.run_path(file)):
        raise InputError(f"There is no function {function!r} in {file}. Write FILE.py:FUNCTION.")
    return names[function]


def summary(runs: pd.DataFrame) -> pd.DataFrame:
    """Each method's mean and standard error over the seeds, in %."""

    def cell(values: pd.Series) -> str:
        return f"{100 * values.mean():.1f}" + f" ± {100 * values.sem():.1f}" * (len(values) > 1)

    return runs.groupby("Method", sort=False)[list(FIGURES)].agg(cell).reset_index()


def latex(table: pd.DataFrame) -> str:
    header, *rows = (" & ".join(row) + r" \\" for row in [table.columns, *table.to_numpy()])
    lines = [r"\begin{tabular}{lrrrr}", r"\hline", header, r"\hline", *rows, r"\hline"]
    return "\n".join([*lines, r"\end{tabular}", ""]).replace("±", r"$\pm$")


def compare(source: str, seeds: int, budget: Budget, out: Path) -> pd.DataFrame:
    if not (seeds > 0 and budget.steps >= budget.checks > 0):
        raise InputError("--seeds and --checks must be 1 or more, and --steps at least --checks.")
    if out.exists() and any(out.iterdir()):
        raise InputError(f"{out} is not empty. Remove it, or pass another --out.")
    build, rows = builder(source), []
    for seed in range(seeds):
        experiment = Experiment.of(build, budget, seed)
        for method in METHODS:
            figures = experiment.test(*experiment.train(method, out / "tensorboard"))
            rows.append([method, seed, *figures])
            runs = pd.DataFrame(rows, columns=["Method", "Seed", *FIGURES])
            runs.to_csv(out / "runs.csv", index=False)  # Now, so that a stop loses nothing.
    table = summary(runs)
    table.to_csv(out / "summary.csv", index=False)
    (out / "summary.tex").write_text(latex(table), "utf-8")
    return table


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("source", help="a named data set, or FILE.py:FUNCTION")
    add("--seeds", type=int, default=3, help="the runs of each method")
    add("--steps", type=int, default=Budget.steps, help="the steps of each run")
    add("--checks", type=int, default=Budget.checks, help="the validations in each run")
    add("--batch-size", type=int, default=Budget.batch_size)
    add("--lr", type=float, default=Budget.lr, help="Adam's learning rate")
    add("--min-count", type=int, default=Budget.min_count, help="the rows for a group to count")
    add("--device", help="by default a GPU, if there is one")
    add("--out", type=Path, default=Path("runs/compare"), help="the folder to write to")
    options = vars(parser.parse_args())
    source, seeds, out = (options.pop(name) for name in ("source", "seeds", "out"))
    try:
        budget = Budget(**options | {"device": str(usable_device(options["device"]))})
        table = compare(source, seeds, budget, out)
    except InputError as error:
        parser.error(str(error))
    print(f"Test accuracy in %, mean ± standard error over {seeds} seeds\n")
    print(table.to_string(index=False))
    print(f"\nWrote CSV and LaTeX to {out}. For the curves: tensorboard --logdir {out}")


if __name__ == "__main__":
    main()
