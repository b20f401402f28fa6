"""`--require`, `--confidence`, `--cost` and `--positive-label`, as the estimator's options."""

import math
import shlex
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from fairminmax._support.text import listed
from fairminmax.decision.requirement import check_positive, parse_requirements
from fairminmax.errors import InputError
from fairminmax.groups.label_coder import LabelCoder
from fairminmax.training.workflows.audited_answers import positive_id


@dataclass(frozen=True)
class AimFlags:
    """The flags as they were typed. What can be checked without the table is checked at once."""

    require: Sequence[str] | None
    confidence: float | None
    costs: Sequence[str] | None
    positive_label: str | None

    def __post_init__(self) -> None:
        parse_requirements(self.require)
        if self.confidence is not None and not self.require:
            raise InputError("--confidence is that of the requirements. Give some, with --require.")
        if self.confidence is not None and not 0.5 <= self.confidence < 1:
            raise InputError(
                f"--confidence takes a chance from 0.5 to below 1, such as 0.95 for 95%; got "
                f"{self.confidence:g}."
            )

    def options(self, labels: pd.Series) -> dict[str, Any]:
        """The estimator's options, with each label in the table's own type."""
        classes, requirements = LabelCoder.fit(labels), parse_requirements(self.require)
        positive = positive_id(classes, self.positive_label)
        check_positive(requirements, positive)
        costs: dict[tuple[Any, Any], float] = {}
        for flag in self.costs or ():
            pair, cost = _cost(flag, classes)
            if costs.setdefault(pair, cost) != cost:
                raise InputError(f"--cost gives {flag.rpartition('=')[0]} two costs. Choose one.")
        is_named = positive is not None and self.positive_label is not None
        return {
            "require": list(map(str, requirements)) or None,
            "confidence": self.confidence,
            "costs": costs or None,
            "positive_label": classes.classes.tolist()[positive] if is_named else None,
        }


def _cost(flag: str, classes: LabelCoder) -> tuple[tuple[Any, Any], float]:
    pair, _, number = flag.rpartition("=")
    try:
        cost = float(number)
    except ValueError:
        cost = math.nan
    # A label may hold a colon itself.
    splits = [[pair[:at], pair[at + 1 :]] for at, letter in enumerate(pair) if letter == ":"]
    found = [ids for ids in map(classes.transform, splits) if ids.min() >= 0]
    if len(found) != 1 or not 0 <= cost < math.inf:
        example = shlex.quote(f"{classes.names[-1]}:{classes.names[0]}=5")
        raise InputError(
            f"--cost takes a true label, the answer given and a cost of 0 or more, such as "
            f"{example}; got {flag!r}. The labels are: {listed(classes.names, 10)}."
        )
    truth, answer = classes.classes[found[0]].tolist()
    return (truth, answer), cost
