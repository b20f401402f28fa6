import pickle

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LogisticRegression

from fairminmax import MinMaxClassifier, group_metrics, load_model, save_model
from fairminmax.decision.decide import decide
from fairminmax.decision.decision import decided_probabilities
from fairminmax.decision.figures import FIGURES
from fairminmax.decision.held_out import Evidence, HeldOut
from fairminmax.decision.objective import Objective
from fairminmax.decision.requirement import Requirement, parse_requirements
from fairminmax.errors import FairMinMaxWarning, InputError
from tests.estimator.drifting import rows

X, Y, SEX = rows(4000, 0)
NEW = rows(20_000, 1)
BOUNDS = [
    "accuracy >= 0.795",
    "selection_rate <= 0.1",
    "precision >= 0.9",
    "recall >= 0.95",
    "false_positive_rate <= 0.05",
    "worst_group_accuracy >= 0.78",
    "worst_group_recall >= 0.9",
    "worst_group_precision >= 0.9",
    "demographic_parity_difference <= 0.01",
    "demographic_parity_ratio >= 0.95",
    "equal_opportunity_difference <= 0.01",
    "equalized_odds_difference <= 0.02",
]


def fitted(**options):
    return MinMaxClassifier(max_steps=12, **options).fit(X, Y, sensitive_features=SEX)


def held_out(model, y=Y, groups=SEX, **options):
    some, answers = model.held_out_rows_, model.classes_[model.held_out_probabilities_.argmax(1)]
    return group_metrics(y[some], answers, groups[some], by_label=True, **options)


def on_new_rows(model):
    return group_metrics(NEW[1], model.predict(NEW[0]), NEW[2], by_label=True)


@pytest.fixture(scope="module")
def model():
    return fitted()


def test_every_figure_can_be_required_at_any_tradeoff(model):
    assert [Requirement.parse(text).name for text in BOUNDS] == list(FIGURES)
    for text in BOUNDS:
        for start in model, model.with_tradeoff(0):
            found, requirement = start.with_requirements(text), Requirement.parse(text)
            value = getattr(held_out(found), requirement.name)
            assert requirement.is_met(value), text
            assert found.requirements_[0].value == pytest.approx(value)


def test_requirements_combine_chain_in_either_order_and_have_a_price(model):
    both = ["selection_rate <= 0.3", "demographic_parity_ratio >= 0.9"]
    one, other = (
        model.with_requirements(both).with_tradeoff(0),
        model.with_tradeoff(0).with_requirements(both),
    )
    chances = one.predict_proba(NEW[0])
    np.testing.assert_array_equal(chances, other.predict_proba(NEW[0]))
    np.testing.assert_array_equal(chances, fitted(require=both, tradeoff=0).predict_proba(NEW[0]))
    np.testing.assert_allclose(one.predict_proba(NEW[0][:1]), chances[:1], 1e-5)
    np.testing.assert_array_equal(
        one.predict_calibrated_proba(X), model.predict_calibrated_proba(X)
    )
    assert on_new_rows(one).selection_rate == pytest.approx(0.3, abs=0.015)
    without = held_out(one.with_requirements(both[1:])).accuracy
    assert one.requirements_[0].accuracy_price == pytest.approx(without - held_out(one).accuracy)
    assert one.requirements_[0].accuracy_price > 0.01
    for slack in None, "selection_rate <= 0.99":
        np.testing.assert_array_equal(
            one.with_requirements(slack).predict(X), model.with_tradeoff(0).predict(X)
        )


def test_under_a_budget_the_worst_group_is_lifted_above_the_top_scores():
    (features, y, sex), (new, *truth) = rows(4000, 0, shift=-2), rows(20_000, 1, shift=-2)
    budget = MinMaxClassifier(require="selection_rate <= 0.2", max_steps=12)
    budget.fit(features, y, sensitive_features=sex)
    models = budget, budget.with_moved_threshold()
    ours, top = (group_metrics(truth[0], each.predict(new), truth[1]) for each in models)
    assert (ours.selection_rate, top.selection_rate) == pytest.approx((0.2, 0.2), abs=0.02)
    assert ours.worst_group_recall > top.worst_group_recall + 0.01


def test_a_ratio_for_a_rare_label_does_not_end_in_selecting_many():
    rng = np.random.default_rng(0)
    group = rng.integers(3, size=6000)
    x = rng.normal(size=(6000, 2)) + np.outer(group, [0, 2])
    y = x[:, 0] / 2 + group / 3 + rng.logistic(size=6000) > 3
    model = MinMaxClassifier(require="demographic_parity_ratio >= 0.8", tradeoff=0, max_steps=12)
    assert model.fit(x, y, sensitive_features=group).predict(x).mean() < 0.05


def test_equal_odds_with_the_group_as_a_feature_do_not_end_in_one_answer():
    rng = np.random.default_rng(0)
    group, y = rng.integers(2, size=(2, 6000))
    x = rng.normal(size=(6000, 3)) + np.outer(y * (1.2 + 0.4 * group), [1, 0, 0])
    x = np.column_stack([x, group])
    model = MinMaxClassifier(require="equalized_odds_difference <= 0.02", tradeoff=0, max_steps=12)
    assert model.fit(x, y, sensitive_features=group).score(x, y) > 0.7


def test_costs_give_the_bayes_rule():
    model = fitted(costs={("yes", "no"): 5}, tradeoff=0)
    risks = model.predict_calibrated_proba(NEW[0])[:, 1]
    np.testing.assert_array_equal(model.predict(NEW[0]) == "yes", risks > 1 / 6)
    assert any("mean cost" in note for note in model.with_tradeoff(0.5).notes_)


@pytest.mark.parametrize("kind", ["linear", LogisticRegression()])
def test_any_kind_of_model_meets_parity_without_the_group(kind):
    (features, y, sex), (new, *truth) = rows(4000, 0, shift=-2), rows(20_000, 1, shift=-2)
    require = "demographic_parity_difference <= 0.03"
    model = MinMaxClassifier(
        kind, require=require, tradeoff=0, validation_fraction=0.3, max_steps=60
    )
    model = pickle.loads(pickle.dumps(model.fit(features, y, sensitive_features=sex)))
    models = model, model.with_requirements(None)
    found, free = (group_metrics(truth[0], each.predict(new), truth[1]) for each in models)
    assert found.demographic_parity_difference < 0.08 < 0.2 < free.demographic_parity_difference
    assert found.accuracy > 0.75


def test_three_classes_overlapping_groups_and_weights():
    features, y, sex = rows(4000, 0, classes=3)
    groups, weights = (
        pd.DataFrame({"sex": sex, "debts": features.debt > 0}),
        1 + np.arange(4000) % 4,
    )
    options = {"require": "demographic_parity_difference <= 0.05", "overlap": True, "max_steps": 12}
    with pytest.raises(InputError, match="positive_label"):
        MinMaxClassifier(**options).fit(features, y, sensitive_features=groups)
    model = MinMaxClassifier(**options, positive_label="yes, twice")
    model.fit(features, y, sensitive_features=groups, sample_weight=weights)
    chosen, some = model.held_out_probabilities_.argmax(1) == 2, model.held_out_rows_
    masks = [groups[name][some] == value for name in groups for value in groups[name].unique()]
    rates = [np.average(chosen[mask], weights=weights[some][mask]) for mask in masks]
    assert 0.03 < np.ptp(rates) <= 0.05 + 1e-9


def test_ties_stay_on_the_safe_side_on_new_rows():
    rng = np.random.default_rng(0)
    kinds = pd.DataFrame({"kind": rng.choice(list("abc"), 3000, p=[0.1, 0.3, 0.6])})
    y = rng.random(3000) < kinds.kind.map({"a": 0.9, "b": 0.7, "c": 0.1})
    model = MinMaxClassifier(require="selection_rate <= 0.35", tradeoff=0, max_steps=12)
    model.fit(kinds, y, sensitive_features=rng.integers(2, size=3000))
    np.testing.assert_array_equal(model.predict(kinds), kinds.kind == "a")


def test_a_saved_model_keeps_its_requirements_and_its_rows_only_if_asked(model, tmp_path):
    budget = model.set_params(costs={("yes", "no"): 2}).with_requirements("selection_rate <= 0.3")
    model.set_params(costs=None)
    for keep in False, True:
        save_model(budget, tmp_path / str(keep), keep_held_out=keep)
    lean, whole = (load_model(tmp_path / str(keep)) for keep in (False, True))
    assert (lean.requirements_, lean.costs) == (budget.requirements_, budget.costs)
    np.testing.assert_array_equal(lean.predict(X), budget.predict(X))
    for change in lambda m: m.with_tradeoff(0.3), lambda m: m.with_requirements("recall >= 0.9"):
        with pytest.raises(InputError, match="keep_held_out=True"):
            change(lean)
        np.testing.assert_array_equal(change(whole).predict(X), change(budget).predict(X))


def test_what_cannot_be_met_names_the_nearest_that_can(model):
    with pytest.raises(InputError, match="cannot be met together") as error:
        model.with_requirements(["selection_rate <= 0.1", "precision >= 0.2", "recall >= 0.9"])
    assert "precision" not in str(error.value)
    nearest = str(error.value).split("'")[-2]
    assert 0.2 < Requirement.parse(nearest).bound < 0.25
    assert all(
        r.met for r in model.with_requirements(["selection_rate <= 0.1", nearest]).requirements_
    )
    with pytest.warns(FairMinMaxWarning, match="the same answer"):
        model.with_requirements("false_positive_rate >= 0.99")


def test_groups_too_small_to_count_are_named():
    groups = SEX.mask(SEX.index < 60, "X")
    model = MinMaxClassifier(require="equal_opportunity_difference <= 0.05", max_steps=12)
    with pytest.warns(FairMinMaxWarning, match="too small to count.*sex=X"):
        notes = model.fit(X, Y, sensitive_features=groups).notes_
    assert any("too small to count" in note and "sex=X" in note for note in notes)


def population(rng, count, shares=(0.7, 0.3)):
    """Held-out rows with their true probabilities."""
    group = rng.choice(len(shares), count, p=shares)
    risk = 1 / (1 + np.exp(-2 * rng.normal(size=count) + 1.5 * (group > 0)))
    y, size = (rng.random(count) < risk).astype(int), len(shares)
    joint = np.eye(size)[group, :, None] * np.column_stack([1 - risk, risk])[:, None]
    cells, totals = 2 * group + y, joint.mean(0)
    composition = np.eye(2 * size).reshape(-1, size, 2)
    some = HeldOut(
        joint, y, np.ones(count), group, cells, 2 * size, group, np.arange(count), composition
    )
    return Evidence(some, None, totals, composition * totals, 0, tuple("abc"[:size]), 20)


def test_the_optimum_is_the_linear_programs():
    evidence = population(np.random.default_rng(0), 5000)
    some, bounds = (
        evidence.held_out,
        ["demographic_parity_difference <= 0.02", "selection_rate <= 0.3"],
    )
    decision = decide(evidence, Objective(0.0, "error", parse_requirements(bounds), None, 1))
    ours, risk = (
        decided_probabilities(some.joint, decision.gains).argmax(1),
        some.joint.sum(1)[:, 1],
    )
    chosen = cp.Variable(5000, bounds=[0, 1])
    rates = [cp.mean(chosen[some.strata == group]) for group in (0, 1)]
    limits = [cp.abs(rates[0] - rates[1]) <= 0.02, cp.mean(chosen) <= 0.3]
    best = cp.Problem(cp.Maximize(chosen @ (2 * risk - 1)), limits).solve(cp.HIGHS)
    assert 0 <= (best - ours @ (2 * risk - 1)) / 5000 < 0.002


def test_with_confidence_a_bound_holds_on_the_population_or_more_rows_are_asked_for(model):
    rng, bound = (
        np.random.default_rng(0),
        parse_requirements("demographic_parity_difference <= 0.08"),
    )
    everyone, gaps = population(rng, 100_000).held_out, {None: [], 0.95: []}
    plain = decide(population(rng, 2000), Objective(0.0))
    for _ in range(12):
        evidence = population(rng, 12_000)
        for confidence, found in gaps.items():
            gains = decide(
                evidence, Objective(0.0, "error", bound, None, 1, confidence), plain
            ).gains
            chosen = decided_probabilities(everyone.joint, gains).argmax(1)
            found.append(np.ptp([chosen[everyone.strata == group].mean() for group in (0, 1)]))
    assert np.sum(np.array(gaps[0.95]) > 0.08) <= 1 < np.sum(np.array(gaps[None]) > 0.08)
    assert np.mean(gaps[0.95]) > 0.03
    with pytest.raises(InputError, match=r"too few.*About [\d,]+ rows"):
        fitted(require="equalized_odds_difference <= 0.01", confidence=0.95)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"costs": {("yes", "nope"): 5}}, "not a class"),
        ({"costs": {"yes": 5}}, r"\(true class, answer\)"),
        ({"costs": {("yes", "yes"): 5}}, "not the cheapest"),
        ({"confidence": 95}, "such as 0.95"),
        ({"require": "recal >= 0.8"}, "Did you mean 'recall'"),
    ],
)
def test_bad_aims_get_the_remedy(options, message):
    with pytest.raises(InputError, match=message):
        fitted(**options)
