"""The values that the user has declared to mean "no value"."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like

from fairminmax.groups.listed_cells import holds_lists, without_members
from fairminmax.groups.spellings import distinct, value_text


def without_missing(frame: pd.DataFrame, missing: Any) -> pd.DataFrame:
    """`frame` with the `missing` values blanked."""
    if missing is None:
        return frame
    frame = frame.copy()
    by_column = missing if isinstance(missing, Mapping) else dict.fromkeys(frame, missing)
    for name in (name for name in frame if name in by_column):
        values = by_column[name] if is_list_like(by_column[name]) else [by_column[name]]
        if holds_lists(frame[name]):
            frame[name] = without_members(frame[name], values)
            continue
        (codes, found), texts = distinct(frame[name]), {value_text(value) for value in values}
        frame[name] = frame[name].mask(
            np.array([*(value_text(v) in texts for v in found), False])[codes]
        )
    return frame
