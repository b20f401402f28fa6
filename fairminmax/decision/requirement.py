"""A bound on a figure, as the user writes it: "selection_rate <= 0.1"."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from difflib import get_close_matches
from typing import Any, Self

from fairminmax.decision.figures import FIGURES, Counts, Figure
from fairminmax.errors import InputError

_FORM = re.compile(r"\s*(?P<name>[^<>=≤≥]*?)\s*(?P<direction>[<>=≤≥]+)\s*(?P<bound>[^<>=≤≥]*?)\s*")
_DIRECTIONS = {"<=": "<=", "≤": "<=", ">=": ">=", "≥": ">="}
_EXAMPLE = "'selection_rate <= 0.1'"
# What other fields call these figures. They are suggested, never assumed.
_OTHER_NAMES = {
    "budget": "selection_rate",
    "tpr": "recall",
    "true_positive_rate": "recall",
    "sensitivity": "recall",
    "fpr": "false_positive_rate",
    "ppv": "precision",
    "disparate_impact": "demographic_parity_ratio",
    "statistical_parity_difference": "demographic_parity_difference",
}
# 3 of 10 less 2 of 10 is a hair off 0.1 in floating point.
ROUNDING = 1e-9


@dataclass(frozen=True)
class Requirement:
    """A figure's name, "<=" or ">=", and a bound from 0 to 1.

    >>> budget = Requirement.parse("selection_rate<=10%")
    >>> str(budget), budget.is_met(0.08)
    ('selection_rate <= 0.1', True)
    """

    name: str
    direction: str
    bound: float

    @classmethod
    def parse(cls, text: Any) -> Self:
        if not (parts := _FORM.fullmatch(text) if isinstance(text, str) else None):
            raise InputError(
                f"A requirement is a figure's name, <= or >=, and a number, such as {_EXAMPLE}; "
                f"got {text!r}. Give several as a list, and quote each one in a shell."
            )
        name = _figure_name(parts["name"], text)
        bound = _bound(parts["bound"], text)
        direction, allowed = _DIRECTIONS.get(parts["direction"]), FIGURES[name].directions
        if direction is None or direction not in allowed:
            meant = [way for way in allowed if way[0] in parts["direction"]] or allowed
            raise InputError(
                f"In {text!r}, {name} can be bounded only with {' or '.join(allowed)}. Write "
                + " or ".join(f"'{cls(name, way, bound)}'" for way in meant)
                + "."
            )
        return cls(name, direction, bound)

    def __str__(self) -> str:
        return f"{self.name} {self.direction} {self.bound:.12g}"

    @property
    def figure(self) -> Figure:
        return FIGURES[self.name]

    @property
    def sign(self) -> int:
        """1 if a higher figure breaks it, and -1 if a lower one does."""
        return 1 if self.direction == "<=" else -1

    def value(self, counts: Counts) -> float:
        """The figure on these counts; NaN if it is undefined."""
        return float(self.figure.of(counts))

    def is_met(self, value: float | None) -> bool:
        """An undefined figure meets nothing."""
        return value is not None and bool(self.sign * (value - self.bound) <= ROUNDING)


def parse_requirements(require: Any) -> tuple[Requirement, ...]:
    """From None, one requirement or several. One that is repeated counts once."""
    if require is None:
        return ()
    if isinstance(require, str | bytes | Mapping) or not isinstance(require, Iterable):
        require = [require]
    parsed = (
        each if isinstance(each, Requirement) else Requirement.parse(each) for each in require
    )
    return tuple(dict.fromkeys(parsed))


def check_positive(requirements: Iterable[Requirement], positive: int | None) -> None:
    """Refuse a rate of the positive class where no class is the positive one."""
    for requirement in requirements:
        if positive is None and requirement.figure.needs_positive:
            raise InputError(
                f"'{requirement}' is about one class against the rest, and there are not just two "
                "classes. Name that class with positive_label (--positive-label in a command)."
            )


def _figure_name(written: str, text: str) -> str:
    name = re.sub(r"[\s-]+", "_", written.lower())
    if name in FIGURES:
        return name
    close = get_close_matches(name, [*FIGURES, *_OTHER_NAMES], n=1)
    guess = f" Did you mean {_OTHER_NAMES.get(close[0], close[0])!r}?" if close else ""
    raise InputError(
        f"In {text!r}, there is no figure {written!r}.{guess} Start with one of "
        f"{', '.join(FIGURES)}."
    )


def _bound(written: str, text: str) -> float:
    try:
        bound = float(written[:-1]) / 100 if written.endswith("%") else float(written)
    except ValueError:
        raise InputError(
            f"In {text!r}, {written!r} is not a number. Write one such as 0.1 or 10%, and give "
            "each requirement on its own."
        ) from None
    if not 0 <= bound <= 1:
        percent = 1 < bound <= 100 and not written.endswith("%")
        remedy = f"For {written}%, write {bound / 100:g}." if percent else "Write one such as 0.1."
        raise InputError(f"In {text!r}, the bound must be a share from 0 to 1. {remedy}")
    return round(bound, 12)
