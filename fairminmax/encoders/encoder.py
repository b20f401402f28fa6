"""The one interface between raw input and a model."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Self, TypeAlias

from numpy.typing import NDArray

# A float32 NumPy array or SciPy CSR matrix, with a row for each example.
Features: TypeAlias = Any
# Called with the name of a stage of the work and the fraction of it that is done.
Progress: TypeAlias = Callable[[str, float], None]


class Encoder(ABC):
    """Turns one kind of raw input into features. A new kind of input is one subclass.

    Attributes:
        kind: The name under which a saved model records the encoder.
        progress: If set, it hears how far a long `fit` or `transform` has come.
    """

    kind: ClassVar[str]
    progress: Progress | None = None

    @abstractmethod
    def fit(self, X: Any, labels: NDArray[Any] | None = None) -> Self:
        """Learn from training rows and, if they help, their class ids."""

    @abstractmethod
    def transform(self, X: Any) -> Features:
        """The features of any rows."""

    @abstractmethod
    def to_dict(self) -> dict[str, Any]:
        """All that `from_dict` needs, as plain values and arrays, so that loading runs no code."""

    @classmethod
    @abstractmethod
    def from_dict(cls, saved: Mapping[str, Any]) -> Self:
        """The fitted encoder that `to_dict` described."""
