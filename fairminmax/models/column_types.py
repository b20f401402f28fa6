"""The types that a user's classifier was trained on, which dicts and files of new rows lose."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import pandas as pd


@dataclass(frozen=True)
class ColumnTypes:
    """LightGBM refuses words where it had categories, and XGBoost may go by their codes alone.

    Attributes:
        numbers: The columns that held numbers.
        categories: The values of each categorical column, in the order of their codes.
        ordered: Those of the categorical columns whose values have an order.
    """

    numbers: Sequence[str] = ()
    categories: Mapping[str, Sequence[Any]] = field(default_factory=dict)
    ordered: Sequence[str] = ()

    @classmethod
    def of(cls, X: Any) -> Self:
        if not isinstance(X, pd.DataFrame):
            return cls()
        types = {str(name): dtype for name, dtype in X.dtypes.items()}
        categories = {
            name: dtype.categories.tolist()
            for name, dtype in types.items()
            if isinstance(dtype, pd.CategoricalDtype)
            # Others, such as intervals, cannot be saved, and no dict or file would hold them.
            and dtype.categories.inferred_type in ("string", "integer", "floating", "boolean")
        }
        numbers = [name for name, dtype in types.items() if dtype.kind in "iuf"]
        return cls(numbers, categories, [name for name in categories if types[name].ordered])

    def restored(self, X: Any) -> Any:
        """`X` with these types. An unseen category keeps its value, and gets a further code."""
        if not isinstance(X, pd.DataFrame):
            return X
        X = X.copy(deep=False)
        for name, dtype in X.dtypes.items():
            if (known := self.categories.get(str(name))) is not None:
                values = X[name].astype(object)
                unseen = values[~values.isin(known)].dropna().unique().tolist()
                X[name] = pd.Categorical(values, [*known, *unseen], str(name) in self.ordered)
            elif dtype.kind == "O" and str(name) in self.numbers:  # As a None makes it.
                numbers = pd.to_numeric(X[name], errors="coerce")
                if numbers.count() == X[name].count():
                    X[name] = numbers
        return X
