"""What a decision is asked to achieve."""

from dataclasses import dataclass
from typing import Literal, TypeAlias

Measure: TypeAlias = Literal["loss", "error"]


@dataclass(frozen=True)
class Objective:
    """Minimise (1 - tradeoff) x the overall error + tradeoff x the worst group's.

    Attributes:
        tradeoff: From 0 to 1. With None, held-out rows choose it.
        signal: Whether Hedge follows the groups' errors or their log losses.
    """

    tradeoff: float | None = None
    signal: Measure = "error"
