"""Pickles name the module of each class, so the modules of earlier releases stay importable."""

import sys
from collections.abc import Sequence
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
    "training.scoring": "training.estimator.scorer",
    "training.tradeoff": "training.workflows.tradeoff_curve",
}


class _OldNames(MetaPathFinder, Loader):
    def find_spec(
        self, fullname: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        package, _, name = fullname.partition(".")
        return ModuleSpec(fullname, self) if package == "fairminmax" and name in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        new_name = MOVED[module.__name__.partition(".")[2]]
        sys.modules[module.__name__] = import_module(f"fairminmax.{new_name}")


def install() -> None:
    sys.meta_path.append(_OldNames())
