"""The estimator's options: checked once, and handed to each part as its own."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from types import SimpleNamespace
from typing import Any, Self, get_args

import numpy as np
from sklearn.utils import check_random_state

from fairminmax._support.arguments import checked_number, checked_tradeoff, one_of, whole_number
from fairminmax.decision.objective import Measure
from fairminmax.decision.requirement import parse_requirements
from fairminmax.encoders.backbones.columns import backbone_of_each, named_columns
from fairminmax.errors import InputError
from fairminmax.groups.group_coder import GroupCoder, MissingGroup
from fairminmax.models import kind_of
from fairminmax.models.encoding import ColumnOptions
from fairminmax.models.fine_tuned import FineTuned
from fairminmax.models.kind import ModelKind, TrainingOptions

# The arguments of `Objective.of`, which needs the classes first.
AIMS = "tradeoff", "signal", "require", "costs", "positive_label", "confidence"


@dataclass(frozen=True)
class GroupOptions:
    """The options that say how sensitive columns become groups."""

    by_label: bool
    overlap: bool
    cuts: Mapping[str, Sequence[float]] | None
    missing_group: MissingGroup
    min_group_size: int

    def coder(self, *columns: Any) -> GroupCoder:
        return GroupCoder.fit(
            *columns, overlap=self.overlap, cuts=self.cuts, missing_group=self.missing_group
        )


@dataclass(frozen=True)
class Options:
    """The estimator's parameters, by the part that reads them."""

    kind: ModelKind
    fine_tuned: FineTuned | None
    groups: GroupOptions
    columns: ColumnOptions
    training: TrainingOptions
    aims: dict[str, Any]
    random_state: Any
    verbose: Any

    @classmethod
    def of(cls, parameters: Mapping[str, Any]) -> Self:
        """Check what `get_params` gave."""
        given, kind = SimpleNamespace(**parameters), kind_of(parameters["model"])
        _check(given, kind)

        def part(kind: Any) -> Any:
            return kind(**{field.name: parameters[field.name] for field in fields(kind)})

        return cls(
            kind,
            FineTuned(kind, given.checkpoint_dir) if given.fine_tune else None,
            part(GroupOptions),
            part(ColumnOptions),
            part(TrainingOptions),
            {name: parameters[name] for name in AIMS},
            given.random_state,
            given.verbose,
        )

    def seed(self) -> int:
        state = check_random_state(0 if self.random_state is None else self.random_state)
        return int(state.randint(2**31 - 100))


def _check(options: SimpleNamespace, kind: ModelKind) -> None:
    kind.check()
    parse_requirements(options.require)
    one_of("signal", options.signal, get_args(Measure))
    one_of("encoding", options.encoding, ("auto", "piecewise", "standard"))
    for name in ("by_label", "overlap", "certify", "ngrams", "fine_tune"):
        if not isinstance(getattr(options, name), bool | np.bool_):
            raise InputError(f"{name} must be True or False; got {getattr(options, name)!r}.")
    for name in ("min_group_size", "patience", "batch_size"):
        whole_number(name, getattr(options, name), 1)
    if options.max_steps is not None:
        whole_number("max_steps", options.max_steps, 1)
    if np.ndim(options.hidden_layer_sizes) != 1:
        raise InputError("hidden_layer_sizes must list a size for each layer, such as (64, 64).")
    for size in options.hidden_layer_sizes:
        whole_number("Each of hidden_layer_sizes", size, 1)
    if options.ridge is not None:
        checked_number("ridge", options.ridge, zero_allowed=True)
    if not (isinstance(options.tradeoff, str) and options.tradeoff == "auto"):
        checked_tradeoff(options.tradeoff)
    one_of("missing_group", options.missing_group, get_args(MissingGroup))
    one_of("verbose", options.verbose, ("auto", False, True))
    if checked_number("validation_fraction", options.validation_fraction, zero_allowed=True) >= 1:
        raise InputError("validation_fraction must be below 1, to leave rows for training.")
    if options.base is not None and not callable(options.base):
        raise InputError(
            "base must be a function from parameters to an optimizer, such as torch.optim.AdamW."
        )
    if options.certify and (not kind.convex or options.ridge == 0):
        raise InputError(
            "certify needs a convex problem: model='auto' or 'linear', and a ridge above 0."
        )
    backbones = backbone_of_each(options.backbone, options.text, options.image)
    if len(backbones) != 1 and options.fine_tune:
        raise InputError("fine_tune needs one column to read: give either text or image.")
    if options.text is not None and not named_columns(options.text):
        raise InputError("text lists no column. Name one, or leave it out.")
    if isinstance(options.image, list):
        raise InputError("image takes the name of one column.")
    if options.max_tokens is not None:
        whole_number("max_tokens", options.max_tokens, 1)
        if backbones.get("text", "ngrams") == "ngrams":
            raise InputError(
                "max_tokens (--max-tokens) is for a backbone that reads text. Leave it out."
            )
    if options.checkpoint_dir is not None and not options.fine_tune:
        raise InputError("checkpoint_dir has no effect without fine_tune=True. Leave it out.")
