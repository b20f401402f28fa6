"""--map, and what a run remembers of its table."""

import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from fairminmax.cli.options import read_file
from fairminmax.cli.run_columns import RunColumns
from fairminmax.cli.value_maps import abbreviation_notes, parse_maps, unused_maps, with_maps
from fairminmax.errors import InputError
from tests.cli.conftest import TRAIN, loans


@pytest.mark.parametrize(
    ("values", "flags", "expected"),
    [
        (["F", "female", None], "x:f=Female", ["female", "female", None]),
        ([0.0, 1.0, np.nan], "x:0=no x:1=yes", ["no", "yes", None]),
        ([0, 1], "x:0=1 x:1=0", [1, 0]),
        (["3", "none"], "x:none=0", [3, 0]),
        (["007", "x"], "x:x=1", ["007", "1"]),
        ([True, False], "x:true=yes x:false=no", ["yes", "no"]),
        (["a", "b", None], "x:a= x:=c", [None, "b", "c"]),
        ([0, 1], "x:0=<=50K x:1=>50K", ["<=50K", ">50K"]),
    ],
)
def test_values_are_replaced_all_at_once(values, flags, expected):
    frame = pd.DataFrame({"X": values})
    maps = parse_maps(flags.split(), frame.columns)
    assert [None if pd.isna(v) else v for v in with_maps(frame, maps)["X"]] == expected
    assert not list(unused_maps(frame, maps))


def test_each_group_that_a_cell_names_is_replaced():
    frame = pd.DataFrame({"a": ["F|old", "young", None], "b": [["old", "F"], ["F"], []]})
    maps = {name: {"f": "Female"} for name in frame}
    mapped = with_maps(frame, maps, "|")
    assert mapped["a"].fillna("").tolist() == ["Female|old", "young", ""]
    assert mapped["b"].tolist() == [["old", "Female"], ["Female"], []]
    assert not unused_maps(frame, maps, "|")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("F=Female", "such as sex:F=Female"),
        ("sex:F=Female,M=Male", "Repeat the flag"),
        ("sx:F=Female", "Did you mean 'sex'"),
        ("sex:F=a sex:f=b", "two new values"),
    ],
)
def test_a_mistaken_map_gets_the_remedy(flags, message):
    with pytest.raises(InputError, match=message):
        parse_maps(flags.split(), ["sex"])


@pytest.mark.parametrize(
    ("values", "noted"),
    [
        ("U.S.|United States|Peru", True),
        ("USA|United States of America", True),
        ("Fem.|Female", True),
        ("A|AB|B|O", False),
        ("Male|Female", False),
        ("East|East Asia|1|100", False),
    ],
)
def test_abbreviations_are_noticed(values, noted):
    assert bool(list(abbreviation_notes(pd.DataFrame({"x": values.split("|")})))) == noted


def test_a_run_follows_the_suggested_map_and_remembers_it(run):
    table = loans()
    table["sex"] = table["sex"].mask((table.index % 3 == 0) & (table["sex"] == "F"), "Female")
    table.assign(repaid=(table["repaid"] == "yes") * 1).to_csv("loans.csv", index=False, sep=";")
    warnings = run(f"{TRAIN} --map sex:W=F --json").json()["warnings"]
    assert any("changed nothing for 'W'" in each for each in warnings)
    (advice,) = (each for each in warnings if "spellings of one" in each)
    flags = "--map repaid:0=no --map repaid:1=yes --groups-as-features --weight age --delimiter ;"
    advised = shlex.split(advice.partition(", give ")[2])
    report = run(f"{TRAIN} {flags} --overwrite --json", *advised).json()
    assert [each["name"] for each in report["test"]["uncrossed_groups"]] == ["sex=Female", "sex=M"]

    table.iloc[[0, 0]].assign(sex=["F", "Female"]).to_csv("new.csv")
    one, other = run("predict run new.csv --json").json()["probabilities"]
    assert one == other

    columns, later = RunColumns.load(Path("run")), Path("later.parquet")
    assert (columns.groups, columns.weight) == (("sex",), "age")
    table.assign(repaid=1).rename(columns=str.upper).to_parquet(later)
    rows = columns.applied(read_file(later, **columns.read_options(later)).frame, later)
    assert (set(rows["sex"]), set(rows["repaid"])) == ({"Female", "M"}, {"yes"})
    assert RunColumns.load(Path()) is None
