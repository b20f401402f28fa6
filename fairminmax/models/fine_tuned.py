"""A backbone that is trained for the worst group, before any other kind of model reads it."""

import os
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fairminmax.errors import InputError
from fairminmax.models.encoding import fit_readers
from fairminmax.models.kind import ModelKind, Task, Trained


@dataclass(frozen=True)
class FineTuned:
    """`on_top` is fitted to the features of the tuned backbone."""

    on_top: ModelKind
    checkpoint_dir: str | os.PathLike[str] | None

    def fit(self, task: Task) -> Trained:
        from fairminmax.models.fine_tuning.training import fine_tune

        data, options = task.data, task.training
        if not len(data.validation):
            data = data.holding_out(options.validation_fraction, least=1)
        if not data.groups.known[data.validation].any():
            raise InputError(
                "Fine-tuning needs validation rows of known group to decide on. Mark some, or "
                "raise validation_fraction."
            )
        encoder: Any = fit_readers(task.columns, data, task.progress)[-1]
        tuned = fine_tune(
            encoder,
            data.X,
            data.class_ids,
            data.groups.group_ids,
            data.groups.group_names,
            training=np.setdiff1d(data.training, data.validation),
            validation=data.validation,
            sample_weight=data.weights if np.ptp(data.weights) else None,
            seed=data.seed,
            checkpoint_dir=self.checkpoint_dir,
            log_dir=options.log_dir and f"{options.log_dir}/0-backbone",
            max_steps=options.max_steps,
            base=options.base,
            progress=task.progress,
        )
        return self.on_top.fit_on(replace(task, data=data, fine_tuned=True), [tuned])
