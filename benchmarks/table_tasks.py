"""The classification tasks of the table benchmark, in sets by their part in choosing defaults.

`NAMED` and `DEVELOPMENT` may be looked at while tuning. `UNTUNED` was defined from its columns and
counts alone, and is for measuring finished defaults. `EASY` is synthetic. The real files lie under
FAIRMINMAX_DATA or FAIRMINMAX_TEST_DATA, in the subfolders that the loaders here name.
"""

import os
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from fairminmax.data import list_datasets, load_dataset


class Task(NamedTuple):
    """Rows to learn from. `X` leaves out the group, and rows of one subject share a fold."""

    X: pd.DataFrame
    y: pd.Series
    sensitive_features: pd.Series
    subjects: pd.Series | None = None


def data_folder() -> Path | None:
    folder = os.environ.get("FAIRMINMAX_DATA") or os.environ.get("FAIRMINMAX_TEST_DATA")
    return Path(folder).expanduser() if folder else None


def _file(*parts: str) -> Path:
    path = (data_folder() or Path()).joinpath(*parts)
    if not path.is_file():
        raise FileNotFoundError(f"Set FAIRMINMAX_DATA to a folder that holds {'/'.join(parts)}.")
    return path


def _task(table: pd.DataFrame, y: pd.Series, group: pd.Series, drop: list[str]) -> Task:
    X = table.drop(columns=drop).reset_index(drop=True)
    X = X.astype(dict.fromkeys(X.select_dtypes("category"), object))
    y = y.astype(int).rename("label").reset_index(drop=True)
    return Task(X, y, group.astype(str).rename("group").reset_index(drop=True))


def named(name: str) -> Task:
    """A data set of the catalogue, with its default group."""
    folder = data_folder()
    path = folder if folder and (folder / name).is_dir() else None
    dataset = load_dataset(name, path=path)
    (group,) = dataset.default_groups
    return Task(dataset.features, dataset.label, dataset.sensitive[group], dataset.subjects)


def survey(name: str) -> Task:
    """A table of `surveys/`, whose rows may be in time order."""
    folder = "in_time_order" if name in IN_TIME_ORDER else "shuffled"
    table = pd.read_csv(_file("surveys", folder, f"{name}.csv.gz"))
    labels = pd.Series(pd.factorize(table["y"], sort=True)[0])
    return _task(table, labels, table["group"], [c for c in ("y", "group", "when") if c in table])


def sampled(task: Task, most: int = 12_500) -> Task:
    """Some of the rows, for a benchmark that fits each table many times."""
    rows = np.sort(np.random.default_rng(0).permutation(len(task.y))[:most])
    return Task(*(part.iloc[rows].reset_index(drop=True) for part in task[:3]))


IN_TIME_ORDER = "gss_full_time", "anes_party", "minneapolis_stops", "covid_positive"
SURVEYS = "dutch_census", "nhanes_diabetes", "stop_frisk_weapon", "hmda_boston", "chile_vote"

_ACS_CATEGORIES = "PUMA SEX MSP HISP RAC1P HOUSING_TYPE OWN_RENT INDP_CAT DVET DREM DPHY DEYE DEAR"
_ACS_INCOME = ["PINCP", "PINCP_DECILE", "POVPIP"]
_SEXES = {"code 1": "male", "code 2": "female"}
_RACES = {"code 1": "White", "code 2": "Black", "code 6": "Asian"}


def _acs(file: str, youngest: int) -> pd.DataFrame:
    """American Community Survey records, without survey weights and detailed industry codes."""
    table = pd.read_csv(_file("acs", f"{file}.csv"), na_values="N", dtype={"PUMA": str})
    table = table[table["AGEP"] >= youngest].drop(columns=["PWGTP", "WGTP", "INDP"])
    for name in _ACS_CATEGORIES.split():
        codes = table[name] if name == "PUMA" else table[name].astype("Int64")
        table[name] = ("code " + codes.astype(str)).where(codes.notna())
    return table


def _race(table: pd.DataFrame) -> pd.Series:
    return table["RAC1P"].map(_RACES).fillna("other")


def acs_income() -> Task:
    """Income over $50,000, by sex; national, 2018."""
    table = _acs("national2018", 18)
    return _task(table, table["PINCP"] > 50_000, table["SEX"].map(_SEXES), [*_ACS_INCOME, "SEX"])


def acs_marriage() -> Task:
    """Married, by race; national, 2018. The family's size would nearly give the label away."""
    table = _acs("national2018", 25)
    married = table["MSP"].isin(["code 1", "code 2"])
    return _task(table, married, _race(table), ["MSP", "NPF", "RAC1P"])


def acs_work() -> Task:
    """Worked in the last five years, by walking difficulty; Massachusetts, 2019."""
    table = _acs("ma2019", 18)
    walking = table["DPHY"].map({"code 1": "difficulty", "code 2": "no difficulty"})
    return _task(table, table["INDP_CAT"].notna(), walking, [*_ACS_INCOME, "INDP_CAT", "DPHY"])


def acs_home() -> Task:
    """Lives in an owned home, not a rented one, by race; national, 2019."""
    table = _acs("national2019", 18).query("OWN_RENT != 'code 0'")
    owned = table["OWN_RENT"] == "code 1"
    return _task(table, owned, _race(table), ["OWN_RENT", "HOUSING_TYPE", "RAC1P"])


def acs_degree() -> Task:
    """Has a bachelor's degree, by age; national, 2019."""
    table = _acs("national2019", 25)
    age = pd.cut(table["AGEP"], [0, 44, 64, 200], labels=["25 to 44", "45 to 64", "65 and over"])
    return _task(table, table["EDU"] >= 9, age, ["EDU", "AGEP"])


def acs_poverty() -> Task:
    """Income under twice the poverty line, by Hispanic origin; Texas, 2019."""
    table = _acs("tx2019", 18).dropna(subset="POVPIP")
    origin = (table["HISP"] == "code 0").map({True: "not Hispanic", False: "Hispanic"})
    return _task(table, table["POVPIP"] < 200, origin, [*_ACS_INCOME, "HISP"])


def _numbers(cells: pd.Series) -> pd.Series:
    """The first number in each cell, so that every method reads "$300" and "8.9%" alike."""
    return cells.str.extract(r"(\d+\.?\d*)")[0].astype(float)


def car_claims() -> Task:
    """Made a claim, by gender. A policy's rows stay together."""
    table = pd.read_csv(_file("more_tables", "car_insurance_claim.csv"), encoding="utf-8-sig")
    money = ["INCOME", "HOME_VALUE", "IDV", "OLD_CLAIM"]
    table[money] = table[money].apply(_numbers)
    drop = ["Policy_ID", "DOB", "CLAIM_AMOUNT", "CLAIM_STATUS", "GENDER"]
    task = _task(table, table["CLAIM_STATUS"], table["GENDER"].str.removeprefix("z_"), drop)
    return task._replace(subjects=table["Policy_ID"])


def loan_rates() -> Task:
    """An interest rate over 15%, by whether the borrower rents."""
    table = pd.read_csv(_file("more_tables", "loansData.csv"))
    written = ["Interest.Rate", "Debt.To.Income.Ratio", "FICO.Range", "Loan.Length"]
    table[written] = table[written].apply(_numbers)
    home = (table["Home.Ownership"] == "RENT").map({True: "rents", False: "does not rent"})
    drop = ["Interest.Rate", "Amount.Funded.By.Investors", "Home.Ownership"]
    return _task(table, table["Interest.Rate"] > 15, home, drop)


def union_members() -> Task:
    """In a union, by race; the 1988 US National Longitudinal Survey of Women."""
    table = pd.read_stata(_file("more_tables", "nlsw88.dta")).dropna(subset="union")
    return _task(table, table["union"] == "union", table["race"], ["idcode", "union", "race"])


def loan_defaults() -> Task:
    """Defaulted, by age. The file's three `preddef` columns are another model's predictions."""
    table = pd.read_spss(_file("more_tables", "bankloan.sav")).dropna(subset="default")
    age = (table["age"] <= 35).map({True: "up to 35", False: "over 35"})
    drop = ["default", "age", "preddef1", "preddef2", "preddef3"]
    return _task(table, table["default"] == "Yes", age, drop)


def synthetic(rule: str, rows: int = 5000) -> Task:
    """Six normal features, a nearly noiseless label, and groups of 80, 16 and 4% of the rows."""
    rng = np.random.default_rng(0)
    group = rng.choice(3, rows, p=[0.8, 0.16, 0.04])
    x = rng.normal(size=(rows, 6))
    x[:, 0] += 0.3 * group
    noise = 0.05 * rng.normal(size=rows)
    labels = {
        "plane": x[:, :3] @ [1.0, -1.0, 0.5] + noise > 0,
        "interaction": x[:, 0] * x[:, 1] > 0,
        "three_classes": (x[:, :3] + noise[:, None] * [1, 0, -1]).argmax(1),
    }
    names = pd.Series(np.array(["large", "medium", "small"])[group])
    return _task(pd.DataFrame(x, columns=list("abcdef")), pd.Series(labels[rule]), names, [])


Loaders = dict[str, Callable[[], Task]]
NAMED: Loaders = {info.name: partial(named, info.name) for info in list_datasets()}
DEVELOPMENT: Loaders = {
    load.__name__: load for load in (acs_income, acs_marriage, acs_work, car_claims, loan_rates)
}
UNTUNED: Loaders = {
    load.__name__: load
    for load in (acs_home, acs_degree, acs_poverty, union_members, loan_defaults)
}
EASY: Loaders = {
    rule: partial(synthetic, rule) for rule in ("plane", "interaction", "three_classes")
}
TASKS: Loaders = NAMED | DEVELOPMENT | UNTUNED | EASY
