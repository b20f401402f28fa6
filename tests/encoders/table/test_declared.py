"""What the user or a type declares is obeyed, and a fitted column remembers its zone and unit."""

import json

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from fairminmax.data import read_table
from fairminmax.encoders.table.schema import TableSchema
from fairminmax.errors import FairMinMaxWarning
from fairminmax.groups.raw_columns import from_polars

LOCAL = pd.Series(pd.date_range("2024-01-01", periods=100, freq="31h"), name="x")
ZONED = LOCAL.dt.tz_localize("America/Los_Angeles")


def fitted(column, **options):
    frame = column if isinstance(column, pd.DataFrame) else pd.DataFrame({"x": column})
    return TableSchema.from_dict(
        json.loads(json.dumps(TableSchema.fit(frame, **options).to_dict()))
    )


def matrix(schema, column):
    return schema.transform(pd.DataFrame({"x": column})).tolist()


def through(path, column, **options):
    frame = pd.DataFrame({"x": column, "same": 1})
    frame.to_csv(path, index=False) if path.suffix == ".csv" else frame.to_parquet(path)
    return read_table(path, **options).frame


@pytest.mark.parametrize("values", [["AA", "Aa", "aa", "b"], ["1.1", "1.10", "01.1", "2"]])
def test_declared_categories_stay_apart(tmp_path, values):
    polars = from_polars(pl.DataFrame({"x": pl.Series(values, dtype=pl.Categorical)}))
    arrow = pd.arrays.ArrowExtensionArray(pa.array(values).dictionary_encode())
    for schema in (
        fitted(values, categorical=["x"]),
        fitted(pd.Categorical(values)),
        fitted(polars),
        fitted(arrow),
        fitted(through(tmp_path / "t.parquet", pd.Categorical(values))),
        fitted(through(tmp_path / "t.csv", values, categorical=["x"])),
    ):
        codes = matrix(schema, values)
        assert sorted(codes) == [[0], [1], [2], [3]]
        assert [matrix(schema, [value])[0] for value in values] == codes
        assert matrix(schema, [f"{values[3].upper()} ", "aA"]) == [codes[3], [-1]]


def test_times_are_put_on_the_clock_of_training(tmp_path):
    polars = from_polars(pl.from_pandas(ZONED.to_frame()))
    for schema in map(fitted, [ZONED, polars, through(tmp_path / "t.parquet", ZONED)]):
        expected = matrix(schema, ZONED)
        assert [row[-1] for row in expected] == LOCAL.dt.hour.tolist()
        tokyo = ZONED.dt.tz_convert("Asia/Tokyo")
        for same in LOCAL, tokyo, LOCAL.astype(str), tokyo.astype(str), tokyo.astype(object):
            assert matrix(schema, same) == expected
            assert matrix(schema, same[-3:]) == expected[-3:]
            for like in None, schema.reading:
                assert matrix(schema, through(tmp_path / "t.csv", same, like=like).x) == expected


def test_offsets_in_text_are_a_zone_too():
    schema = fitted(ZONED.astype(str))
    assert "several offsets" in schema.guesses[0]
    assert matrix(schema, ZONED.dt.tz_convert("UTC")) == matrix(schema, ZONED.astype(str))
    assert matrix(schema, LOCAL[:9]) == matrix(schema, ZONED[:9])


def test_a_zone_that_training_did_not_have_brings_a_warning():
    schema = fitted(LOCAL)
    with pytest.warns(FairMinMaxWarning, match="no time zone in training"):
        assert matrix(schema, ZONED) == matrix(schema, LOCAL)
    assert matrix(schema, ZONED.astype(str)) == matrix(schema, LOCAL)
    assert "no time zone" in schema.drift(ZONED.astype(str).to_frame())[0]


def test_a_model_of_an_earlier_release_stays_on_utc():
    saved = fitted(ZONED).to_dict()
    del saved["columns"][0]["zone"], saved["reading"]["columns"]["x"]["zone"]
    for given in ZONED, ZONED.astype(str):
        assert matrix(TableSchema.from_dict(saved), given)[0][-1] == 8


def test_durations_are_seconds_in_any_unit(tmp_path):
    waits = pd.Series(pd.to_timedelta(np.arange(100) * 1000, "s")).astype("timedelta64[ns]")
    seconds = [[1000 * n] for n in range(100)]
    coarse = waits.astype("timedelta64[ms]")
    for given in waits, waits.astype(str), through(tmp_path / "t.parquet", waits):
        schema = fitted(given)
        assert matrix(schema, coarse) == matrix(schema, waits.astype(str)) == seconds
        assert (
            matrix(schema, through(tmp_path / "t.parquet", coarse, like=schema.reading).x)
            == seconds
        )
        with pytest.warns(FairMinMaxWarning, match="read as seconds"):
            matrix(schema, [90])


def test_another_unit_is_noticed_even_after_a_reader_took_it_off(tmp_path):
    new = through(tmp_path / "t.csv", ["75 lb"])
    assert "was in kg in training" in fitted(["70 kg", "80 kg"]).drift(new)[0]
    assert "had no unit" in fitted([0, 80]).drift(pd.DataFrame({"x": ["5%"]}))[0]
