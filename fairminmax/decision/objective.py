"""What a decision is asked to achieve."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, Self, TypeAlias

import numpy as np

from fairminmax._support.arguments import checked_number, checked_tradeoff
from fairminmax._support.arrays import Floats
from fairminmax._support.text import listed
from fairminmax.decision.requirement import Requirement, check_positive, parse_requirements
from fairminmax.errors import InputError
from fairminmax.groups.label_coder import LabelCoder

Measure: TypeAlias = Literal["loss", "error"]


@dataclass(frozen=True)
class Objective:
    """Minimise (1 - tradeoff) x the mean cost + tradeoff x the worst group's error rate.

    Attributes:
        tradeoff: From 0 to 1. With None, held-out rows choose it.
        signal: Whether Hedge follows the groups' errors or their log losses.
        requirements: The bounds within which that is minimised.
        costs: Classes x answers. With None, every mistake costs 1.
        positive: The id of the class that rates refer to.
        confidence: The chance with which the requirements are to hold on the population.
    """

    tradeoff: float | None = None
    signal: Measure = "error"
    requirements: tuple[Requirement, ...] = ()
    costs: Floats | None = None
    positive: int | None = None
    confidence: float | None = None

    @classmethod
    def of(
        cls,
        labels: LabelCoder,
        tradeoff: Any = "auto",
        signal: Measure = "error",
        require: Any = None,
        costs: Any = None,
        positive_label: Any = None,
        confidence: Any = None,
    ) -> Self:
        """From the user's options, which name classes in the user's own values."""
        requirements, positive = parse_requirements(require), None
        if positive_label is not None:
            positive = _class_id(labels, positive_label, "positive_label")
        elif len(labels.classes) == 2:
            positive = 1
        check_positive(requirements, positive)
        if confidence is not None and not 0.5 <= checked_number("confidence", confidence) < 1:
            raise InputError(
                f"confidence must be at least 0.5 and below 1, such as 0.95; got {confidence!r}."
            )
        is_auto = isinstance(tradeoff, str) and tradeoff == "auto"
        return cls(
            None if is_auto else checked_tradeoff(tradeoff),
            signal,
            requirements,
            _cost_matrix(labels, costs),
            positive,
            confidence and float(confidence),
        )

    @property
    def is_plain(self) -> bool:
        return not self.requirements and self.costs is None


def _cost_matrix(labels: LabelCoder, costs: Any) -> Floats | None:
    if costs is None:
        return None
    if not isinstance(costs, Mapping) or any(
        not isinstance(k, tuple) or len(k) != 2 for k in costs
    ):
        example = {tuple(labels.classes[1::-1].tolist()): 5}
        raise InputError(f"costs must map (true class, answer) to a cost, such as {example}.")
    plain = 1 - np.eye(len(labels.classes))
    matrix = plain.copy()
    for pair, cost in costs.items():
        place = tuple(_class_id(labels, label, "costs") for label in pair)
        matrix[place] = checked_number(f"The cost of {pair}", cost, zero_allowed=True)
    if (matrix < matrix.diagonal()[:, None]).any() or not np.ptp(matrix, 1).any():
        raise InputError(
            "With these costs the right answer is not the cheapest. Each key is (true class, "
            "answer); a right answer costs 0 and a mistake 1, unless you give another cost."
        )
    return None if np.array_equal(matrix, plain) else matrix


def _class_id(labels: LabelCoder, label: Any, option: str) -> int:
    if np.ndim(label) or (place := int(labels.transform([label])[0])) < 0:
        raise InputError(
            f"{option} names {label!r}, which is not a class. Choose from {listed(labels.names)}."
        )
    return place
