import dataclasses
import json
import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse

from fairminmax.encoders.table.column_note import ColumnNote
from fairminmax.encoders.table.leaks import columns_revealing, group_leaks
from fairminmax.encoders.table.schema import TableSchema
from fairminmax.errors import FairMinMaxWarning, InputError
from fairminmax.groups.spellings import find_column

ROWS = 300


@pytest.fixture
def people():
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "Age": rng.integers(18, 80, ROWS),
            "job title": rng.choice(["cook", "nurse", "None"], ROWS),
            "customer_id": rng.choice(10**6, ROWS, replace=False),
            "counter": rng.permutation(2 * ROWS)[:ROWS],
            "ref": [f"A-{i}" for i in range(ROWS)],
            "remark": [f"called about order {i} again" for i in range(ROWS)],
            "country": "NL",
            "unused": None,
            "joined": pd.date_range("2024-01-01", periods=ROWS),
            "store_id": rng.integers(100, 104, ROWS),
            "income": rng.integers(0, 10**6, ROWS),
            "member": rng.random(ROWS) < 0.5,
        }
    )


def column(training, new=None, name="x"):
    schema = TableSchema.fit(pd.DataFrame({name: training}))
    return schema, schema.transform(pd.DataFrame({name: training if new is None else new}))[:, 0]


def test_each_column_gets_its_kind(people):
    schema = TableSchema.fit(people)
    assert [note.column for note in schema.notes] == list(people)
    assert [note.kind for note in schema.notes] == [
        *("number", "category", "id", "id", "id", "free text", "constant", "empty", "date"),
        *("category", "number", "number"),
    ]
    assert all(note.action.startswith("left out") != note.used for note in schema.notes)
    assert schema.category_counts == [0, 3, 0, 0, 0, 4, 0, 0]
    matrix = schema.transform(people)
    assert matrix.dtype == np.float32
    assert matrix[:, 0].tolist() == people["Age"].tolist()


def test_a_schema_survives_json(people):
    people.loc[::7, "job title"] = None
    schema = TableSchema.fit(people)
    loaded = TableSchema.from_dict(json.loads(json.dumps(schema.to_dict(), allow_nan=False)))
    assert loaded == schema
    np.testing.assert_array_equal(loaded.transform(people), schema.transform(people))


def test_columns_are_matched_by_name(people):
    schema = TableSchema.fit(people)
    new = people[schema.input_names[::-1]].rename(columns=lambda name: f" {name.upper()}")
    np.testing.assert_array_equal(schema.transform(new.assign(more=1)), schema.transform(people))
    with pytest.raises(InputError, match=r"no column 'income'.*Did you mean 'incom'"):
        schema.transform(people.rename(columns={"income": "incom"}))


def test_a_missing_column_is_not_replaced_by_its_namesake():
    rows = pd.DataFrame({"t": [1.5, 2.5], "T": [3.5, 4.5]})
    schema = TableSchema.fit(rows)
    assert schema.transform(rows[["T", "t"]]).tolist() == rows.to_numpy().tolist()
    with pytest.raises(InputError, match="no column 't'"):
        schema.transform(rows[["T"]])


def test_arrays_go_by_position(people):
    schema = TableSchema.fit(people)
    np.testing.assert_array_equal(schema.transform(people.to_numpy()), schema.transform(people))
    with pytest.raises(InputError, match="3 features, but training had 12"):
        schema.transform(np.ones((2, 3)))


def test_a_numeric_array_keeps_every_column():
    X = np.column_stack([np.arange(ROWS), np.ones(ROWS), np.full(ROWS, np.nan)])
    schema = TableSchema.fit(X)
    assert schema.category_counts == [0, 0, 0]
    np.testing.assert_array_equal(schema.transform(X), X)


def test_a_list_of_mixed_rows_is_read_by_column():
    rows = [[1.5, "a"], [None, "b"], [2.5, "a"]]
    np.testing.assert_array_equal(
        TableSchema.fit(rows).transform(rows), [[1.5, 0], [np.nan, 1], [2.5, 0]]
    )


def test_spellings_and_kinds_of_missing_share_a_level():
    schema, codes = column(["M ", "m", "F", None, np.nan, pd.NA, "?", "None"])
    assert codes.tolist() == [1, 1, 0, 3, 3, 3, 3, 2]
    assert schema.category_counts == [4]


def test_what_training_never_saw_is_minus_one():
    assert column(["a", "b"], ["B.", "c", None])[1].tolist() == [1, -1, -1]


def test_text_and_numbers_line_up_either_way():
    assert column(["1", "2", "3+", "007"], [2.0, 1.0, 7.0])[1].tolist() == [1, 0, 2]
    np.testing.assert_array_equal(column([1.5, 2.5], [" 2.5", "?"])[1], [2.5, np.nan])
    assert column([True, False], ["TRUE", "false"])[1].tolist() == [1, 0]
    assert column(["1.5", "?", "4"])[0].category_counts == [0]
    assert column(["01234", "99501"] * 5)[0].category_counts == [2]


def test_words_among_numbers_are_missing_and_new_ones_warn():
    schema, numbers = column([f"{i}.5" for i in range(40)] + ["unknown"])
    assert np.isnan(numbers).tolist() == [False] * 40 + [True]
    assert "'unknown'" in schema.notes[0].action
    with pytest.warns(FairMinMaxWarning, match="'x' held numbers.*'twelve'"):
        assert np.isnan(schema.transform(pd.DataFrame({"x": ["twelve"]}))).all()


@pytest.mark.parametrize("as_array", [False, True])
@pytest.mark.parametrize(
    "values",
    [1.7e9 + np.arange(9), 1.7e18 + 1e9 * np.arange(9), 1e300 * np.arange(9), 1e-60 * np.arange(9)],
)
def test_extreme_numbers_stay_apart_in_float32(values, as_array):
    X = values[:, None] if as_array else pd.DataFrame({"x": values})
    steps = np.diff(TableSchema.fit(X).transform(X)[:, 0])
    assert steps[0] > 0
    np.testing.assert_allclose(steps, steps[0], rtol=1e-4)


def test_infinities_are_missing_and_outliers_stay_finite():
    numbers = column([1.0, 2.0, 3.0, np.inf, -np.inf, 1e300])[1]
    np.testing.assert_array_equal(numbers, np.float32([1, 2, 3, np.nan, np.nan, 1e30]))


def test_a_rare_value_in_a_long_column_is_not_taken_for_a_constant():
    values = np.zeros(100_000)
    values[12_345] = 1
    assert column(values)[1].sum() == 1
    assert column(np.where(values == 1, "rare", "usual"))[0].category_counts == [2]


def test_rare_levels_of_a_wide_column_are_pooled():
    common = [f"town {i}" for i in range(40)] * 10
    schema, codes = column([*common, "hamlet", "farm"], ["hamlet", "farm", "town 0", "moon"])
    assert schema.category_counts == [41]
    assert codes.tolist() == [40, 40, 0, -1]


@pytest.mark.parametrize(
    "dates",
    [
        ["2024-01-31", "2024-03-02", None],
        ["31/01/2024", "02/03/2024", "?"],
        ["1/31/2024", "3/2/2024", ""],
        ["31 Jan 2024", "Mar 2, 2024", None],
        pd.to_datetime(["2024-01-31", "2024-03-02", None], utc=True),
    ],
)
def test_dates_become_days_month_and_weekday(dates):
    schema = column(dates)[0]
    assert schema.output_names == ["x (days)", "x (month)", "x (weekday)"]
    expected = [[0, 1, 2], [31, 3, 5], [np.nan] * 3]
    np.testing.assert_array_equal(schema.transform(pd.DataFrame({"x": dates})), expected)


def test_new_dates_follow_training_or_a_spreadsheets_numbering():
    training = ["31/01/2024", "02/03/2024"]
    assert column(training, ["01/02/2024"])[1].tolist() == [1]
    assert column(training, [45323])[1].tolist() == [1]
    assert "month first" in column(["01/02/2024", "03/02/2024"])[0].notes[0].action


def test_other_pandas_types_are_understood():
    rows = pd.DataFrame(
        {
            "nullable": pd.array([1, None], dtype="Int64"),
            "truth": pd.array([True, None], dtype="boolean"),
            "graded": pd.Categorical([10, 2]),
            "wait": pd.to_timedelta([1, 2], unit="min"),
            "tags": [["a"], ["b"]],
        }
    )
    expected = [[1, 1, 1, 60, 0], [np.nan, np.nan, 0, 120, 1]]
    np.testing.assert_array_equal(TableSchema.fit(rows).transform(rows), expected)


@pytest.mark.parametrize(
    ("X", "cause"),
    [
        (np.ones(3), "2D array"),
        (np.ones((0, 3)), "0 rows"),
        (np.ones((1, 20_001)), "limit is 20,000"),
        (np.ones((2, 2), complex), "Complex"),
        ([[1, 2], [3]], "differ in length"),
        (scipy.sparse.eye(3), "sparse"),
        (pd.DataFrame([[1, 2]], columns=["a", "a"]), "called 'a'"),
        (pd.DataFrame({"a": [1, 1]}), r"No column.*a \(constant\)"),
    ],
)
def test_an_unusable_table_is_refused(X, cause):
    with pytest.raises(InputError, match=cause):
        TableSchema.fit(X)


def test_an_unclear_column_name_is_refused():
    with pytest.raises(InputError, match="could mean any"):
        find_column("age", ["Age", "AGE"])


@pytest.mark.parametrize("rate", [0.5, 0.02])
def test_only_columns_that_give_the_label_away_are_leaks(rate):
    rng = np.random.default_rng(0)
    y = rng.random(3000) < rate
    rows = pd.DataFrame(
        {
            "noise": rng.normal(size=3000),
            "useful": y + rng.normal(size=3000) / 2,
            "wide": rng.integers(0, 250, 3000).astype(str) + np.array("x"),
            "score": y + rng.random(3000) / 2,
            "status": np.where(y ^ (rng.random(3000) < 0.01), "closed", "open"),
            "refund": np.where(y, rng.random(3000), np.nan),
        }
    )
    schema = TableSchema.fit(rows)
    assert list(columns_revealing(schema, schema.transform(rows), y)) == [
        "score",
        "status",
        "refund",
    ]


def test_columns_that_reveal_a_group_are_named():
    rng = np.random.default_rng(0)
    sex, age = rng.choice(["F", "M"], 500), rng.integers(18, 70, 500)
    title = np.where((sex == "F") ^ (rng.random(500) < 0.02), "Ms", "Mr")
    X = pd.DataFrame({"title": title, "height": (sex == "M") + rng.normal(size=500), "year": -age})
    sensitive = pd.DataFrame({"sex": sex, "age": age})
    found = group_leaks(X, sensitive, {"age": [40]})
    assert [sentence.split('"')[1::2] for sentence in found] == [["title", "sex"], ["year", "age"]]
    assert group_leaks(X.assign(sex=sex), sensitive[["sex"]]) == []


def test_a_column_note_is_both_the_record_and_the_tuple_that_were_released():
    note = ColumnNote("age", "number", action="scaled")
    assert note == ("age", "number", "scaled") == pickle.loads(pickle.dumps(note))
    assert (note[1], len(note), note._replace(kind="id").used) == ("number", 3, False)
    assert note._asdict() == dataclasses.asdict(note) == pd.DataFrame([note]).iloc[0].to_dict()
