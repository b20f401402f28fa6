import numpy as np
import pytest
from fairlearn import metrics as fairlearn
from sklearn import metrics as sklearn

from fairminmax.decision.figures import FIGURES, Counts
from fairminmax.groups.counting import membership_matrix


@pytest.mark.parametrize("n_classes", [2, 4])
def test_every_figure_is_that_of_fairlearn_or_scikit_learn(n_classes):
    rng = np.random.default_rng(0)
    y, answers, group = rng.integers([n_classes, n_classes, 3], size=(300, 3)).T
    weights = rng.uniform(0.2, 3, 300)
    counts = Counts.of(y, answers, 1, membership_matrix(group, 3), weights=weights)

    pair, weighted = (1 * (y == 1), 1 * (answers == 1)), {"sample_weight": weights}
    grouped = weighted | {"sensitive_features": group}
    expected = {
        "accuracy": sklearn.accuracy_score(y, answers, **weighted),
        "selection_rate": fairlearn.selection_rate(*pair, **weighted),
        "precision": sklearn.precision_score(*pair, **weighted),
        "recall": sklearn.recall_score(*pair, **weighted),
        "false_positive_rate": fairlearn.false_positive_rate(*pair, **weighted),
        "worst_group_accuracy": fairlearn.accuracy_score_group_min(y, answers, **grouped),
        "worst_group_recall": fairlearn.recall_score_group_min(*pair, **grouped),
        "worst_group_precision": fairlearn.precision_score_group_min(*pair, **grouped),
    }
    for name, figure in FIGURES.items():
        value = expected.get(name) or getattr(fairlearn, name)(*pair, **grouped)
        assert figure.of(counts) == pytest.approx(value), name


def test_a_figure_with_nothing_to_measure_is_undefined():
    y, nobody = np.array([1, 0, 0, 0]), np.zeros(4, dtype=int)
    counts = Counts.of(y, nobody, 1, membership_matrix(np.array([0, 0, 1, 1]), 2))
    assert {name for name, figure in FIGURES.items() if np.isnan(figure.of(counts))} == {
        "precision",
        "worst_group_precision",
        "demographic_parity_ratio",
        "equal_opportunity_difference",
    }
