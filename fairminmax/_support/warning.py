"""Warnings that point at the user's line, however many wrappers lie between."""

import inspect
import warnings
from dataclasses import dataclass, field

from fairminmax._support.advice import worded
from fairminmax.errors import FairMinMaxWarning


def warn(message: str) -> None:
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith(("fairminmax.", "torch.")):
        frame, level = frame.f_back, level + 1
    warnings.warn(worded(message), FairMinMaxWarning, stacklevel=level)


@dataclass
class Notes:
    """What the user should know of a fit. All is kept, and what may mislead is also a warning."""

    sentences: list[str] = field(default_factory=list)
    quiet: bool = False

    def add(self, *sentences: str) -> None:
        self.sentences += map(worded, sentences)

    def warn(self, *sentences: str) -> None:
        self.add(*sentences)
        for sentence in () if self.quiet else sentences:
            warn(sentence)
