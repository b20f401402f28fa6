import datetime
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest

from fairminmax.encoders.table.new_rows import NewRows
from fairminmax.encoders.table.schema import TableSchema

TRAINING = {
    "number": [1.5, 2, 3, None] * 10,
    "coded": [*range(20, 58), 999, 999],
    "word": ["a", "B", "NA", "true"] * 10,
    "region": ["NA", "EU", "SA", None] * 10,
    "store_id": [1, 2, 3, 0] * 10,
    "band": ["0", "1", "2", "3+"] * 10,
    "flag": [True, False] * 20,
    "day": pd.date_range("2024-01-01", periods=40, freq="5h"),
}
CELLS = [
    *(None, np.nan, pd.NA, 1, 0, 999, 999.0, 2.5, True, np.inf, np.int64(2), 45323, "1", "1.0"),
    *("a", " b.", "NA", "?", "3+", "TRUE", "1,234", "2024-01-03", "2024-01-03T04:05", "2024-13-45"),
    *(datetime.date(2024, 1, 2), pd.Timestamp("2024-01-02 03:04:05.9"), ["a"]),
]


@pytest.mark.parametrize("name", TRAINING)
def test_the_shortcuts_give_what_the_rule_gives(name, monkeypatch):
    schema = TableSchema.fit(pd.DataFrame({name: TRAINING[name]}))

    def results():
        frames = [pd.DataFrame({name: [cell] * rows}) for cell in CELLS for rows in (1, 70)]
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            matrices = np.concatenate([schema.transform(frame) for frame in frames])
        return matrices, [str(each.message) for each in caught]

    quick = results()
    assert pickle.loads(pickle.dumps(schema)) == schema
    for shortcut in "_of_cells", "_of_column":
        monkeypatch.setattr(NewRows, shortcut, lambda *_: None)
    np.testing.assert_equal(quick, results())
