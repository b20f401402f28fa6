import numpy as np
import pandas as pd

from benchmarks.subgroup_search import audited
from fairminmax.evaluation.subgroups.finding import find_subgroups


def test_even_errors_seldom_show_a_subgroup():
    assert sum(bool(audited(seed, None, rows=600)[0].found) for seed in range(8)) <= 1


def test_a_twentieth_of_the_rows_that_is_15_points_down_is_found():
    search, has_right_columns = audited(0, "A category and a threshold")
    assert has_right_columns
    assert search.found[0].accuracy_interval[0] < 0.65 < search.found[0].accuracy_interval[1]


def test_a_class_that_is_missed_in_one_place_is_found_though_accuracy_there_is_usual():
    rng = np.random.default_rng(0)
    table, labels = pd.DataFrame({"town": rng.choice(list("abcd"), 4000)}), rng.random(4000) < 0.5
    chance = np.where(table.town == "c", np.where(labels, 0.4, 0), 0.2)
    named = pd.Series(np.where(labels, "yes", "no"))
    found = find_subgroups(table, rng.random(4000) < chance, named).found
    assert found[0].rule == "town=c, yes"


def test_dates_and_missing_values_make_rules_and_ids_do_not():
    rng = np.random.default_rng(0)
    days = pd.Series(pd.date_range("2020-01-01", periods=3000, tz="UTC"))
    pay = pd.Series(rng.random(3000)).mask(rng.random(3000) < 0.1)
    table = pd.DataFrame({"day": days, "pay": pay, "name": [f"p{k}" for k in range(3000)]})
    search = find_subgroups(table, ((days.index >= 2400) | pay.isna()).to_numpy())
    assert search.columns == ["day", "pay"]
    assert [each.rule[:10] for each in search.found[:2]] == ["day > 2026", "pay missin"]


def test_a_few_unlucky_subjects_are_no_subgroup():
    rng, subjects = np.random.default_rng(0), np.arange(150).repeat(20)
    table = pd.DataFrame(rng.random((150, 4))[subjects])
    wrong = (rng.random(150) < 0.2)[subjects]
    assert find_subgroups(table, wrong).found
    assert not find_subgroups(table, wrong, subjects=subjects).found
