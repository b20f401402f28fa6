"""The columns that the options `text` and `image` name."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from fairminmax.errors import InputError
from fairminmax.groups.raw_columns import from_polars


def named_columns(*options: Any) -> list[Any]:
    """Each option is None, a name or a list of names.

    >>> named_columns(["title", "body"], None, "photo")
    ['title', 'body', 'photo']
    """
    lists = (each if isinstance(each, list | tuple) else [each] for each in options)
    return [name for names in lists for name in names if name is not None]


def backbone_of_each(backbone: Any, text: Any, image: Any) -> dict[str, Any]:
    """The `backbone` option for each of "text" and "image" that is given; None is the default.

    >>> backbone_of_each("ngrams", "caption", "photo")
    {'text': 'ngrams', 'image': None}
    """
    kinds = [kind for kind, column in (("text", text), ("image", image)) if column is not None]
    if backbone is None or isinstance(backbone, Mapping):
        chosen = dict(backbone or {})
    elif len(kinds) == 2 and backbone != "ngrams":
        raise InputError(
            "With a text and an image, say which of them the backbone is for: give "
            "backbone={'text': NAME, 'image': NAME}, or --backbone text=NAME --backbone image=NAME."
        )
    else:
        chosen = {kinds[0] if kinds else "text or image": backbone}
    if strays := [kind for kind in chosen if kind not in kinds]:
        raise InputError(
            f"There is a backbone for {strays[0]!r}, but it needs one column to read: give text or "
            "image."
        )
    return {kind: chosen.get(kind) for kind in kinds}


def in_named_column(X: Any, *options: Any) -> Any:
    """Bare texts or images as a table, if the options name one column. Anything else as it is."""
    if len(names := named_columns(*options)) != 1:
        return X
    values = [X] if isinstance(X, str | bytes | os.PathLike) else from_polars(X)
    if isinstance(values, list | tuple):
        if any(isinstance(value, list | tuple | Mapping) for value in values):
            return X
    elif not isinstance(values, pd.Series | np.ndarray) or values.ndim != 1:
        return X
    if isinstance(values, pd.Series) and names[0] in values.index:  # It is one row of a table.
        return X
    index = values.index if isinstance(values, pd.Series) else None
    return pd.DataFrame({names[0]: np.fromiter(values, dtype=object)}, index)
