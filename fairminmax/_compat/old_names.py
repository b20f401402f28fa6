"""Pickles name the module of each class, so the modules of earlier releases stay importable."""

import sys
from collections.abc import Sequence
from functools import partial
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

# A released module that became a package is not listed: the package exports its classes.
MOVED = {
    "data.column_kinds": "encoders.table.column_kinds",
    "data.column_rules": "encoders.table.column_rules",
    "data.columns": "encoders.table.schema",
    "data.datasets": "data.catalogue.tabular_dataset",
    "data.features": "encoders.table.feature_map",
    "data.image_files": "data.images.image_files",
    "data.labels": "groups.label_coder",
    "data.parts": "data.grouped_data",
    "data.tables": "data.files.tables",
    "optim.distributed": "optim._torch.distributed",
    "optim.engine": "_compat.optimizer_0_1",
    "optim.group_reader": "optim._torch.names",
    "optim.monitor": "optim._torch.monitor",
    "optim.names": "optim._torch.names",
    "optim.recorder": "optim._torch.recorder",
    "optim.spikes": "optim.step_sizes",
    "optim.statistics": "optim.hedge",
    "optim.tally": "_compat.optimizer_0_1",
    "optim.weighted_loss": "optim._torch.weighted_loss",
    "reporting.parts": "reporting.report_sections",
    "training.scoring": "estimator.scorer",
    "training.estimator.scorer": "estimator.scorer",
    "training.tradeoff": "training.workflows.tradeoff_curve",
}
# Every other module of these packages stands for `_compat.pickled_estimators`.
_GONE = ("training.estimator", "encoders.probabilities")


class _OldNames(MetaPathFinder, Loader):
    def find_spec(
        self, fullname: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        package, _, name = fullname.partition(".")
        is_old = package == "fairminmax" and (name in MOVED or name.startswith(_GONE))
        return ModuleSpec(fullname, self, is_package=name in _GONE) if is_old else None

    def exec_module(self, module: ModuleType) -> None:
        name = MOVED.get(module.__name__.partition(".")[2], "_compat.pickled_estimators")
        module.__dict__["__getattr__"] = partial(getattr, import_module(f"fairminmax.{name}"))


def install() -> None:
    sys.meta_path.append(_OldNames())
