import numpy as np
import pandas as pd
import pytest

from fairminmax.encoders.table.schema import TableSchema


def people(rows, seed):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(
        {
            "weight": rng.normal(75, 12, rows),
            "change": rng.normal(0, 1, rows),
            "gain": np.where(rng.random(rows) < 0.9, 0, rng.lognormal(8, 1.5, rows)),
            "pay": np.where(rng.random(rows) < 0.3, np.nan, rng.lognormal(9, 1, rows)),
            "plan": rng.choice(["Yes", "No"], rows),
            "town": [f"town {n}" for n in rng.zipf(1.3, rows)],
            "joined": pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(0, 900, rows), "D"),
        }
    )


@pytest.fixture(scope="module")
def schema():
    return TableSchema.from_dict(TableSchema.fit(people(500, 0)).to_dict())


@pytest.mark.parametrize("rows", [0, 1, 5, 30, 1000])
def test_new_rows_of_the_same_kind_bring_no_warning(schema, rows):
    assert [change for seed in range(1, 9) for change in schema.drift(people(rows, seed))] == []


@pytest.mark.parametrize(
    ("column", "change", "finding"),
    [
        ("plan", lambda plan: (plan == "Yes") * 1, "100% of the rows have values that training"),
        ("plan", lambda plan: plan.mask(plan.index < 50, "Ja"), "25% of .* such as 'Ja'"),
        ("plan", lambda plan: plan.mask(plan.index < 100), "50% of the rows have a missing value"),
        ("pay", lambda pay: pay * np.nan, r"100% of the rows have a missing value, against \d\d%"),
        ("weight", lambda weight: weight * 2.2, r"\d\d% of the rows lie far outside"),
        ("change", lambda change: change / 1000, "run only from"),
        ("joined", lambda day: day + pd.Timedelta(days=3650), "100% .* range, 2020-01-"),
    ],
)
def test_a_changed_column_is_named_with_its_share(schema, column, change, finding):
    new = people(200, 1)
    (sentence,) = schema.drift(new.assign(**{column: change(new[column])}))
    assert pd.Series([sentence]).str.contains(f"^Column '{column}' .*{finding}").all()


def test_a_single_row_is_enough_where_training_leaves_no_doubt(schema):
    assert len(schema.drift(people(1, 1).assign(weight=75_000, plan="Oui"))) == 2


def test_a_wide_array_gets_few_sentences():
    X = np.random.default_rng(0).normal(size=(200, 50))
    changes = TableSchema.fit(X).drift(X + 100)
    assert (len(changes), changes[-1]) == (11, "Other columns show 40 more changes.")


def test_one_usual_value_in_every_row_is_no_change(schema):
    assert schema.drift(people(200, 1).assign(weight=70.0, plan="No")) == []
    assert len(schema.drift(people(200, 1).assign(weight=0.0))) == 1
