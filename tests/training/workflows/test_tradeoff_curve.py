import numpy as np
import pytest

from fairminmax import MinMaxClassifier, tradeoff_curve
from fairminmax.errors import InputError
from tests.training.tables import people, quick


def test_the_curve_follows_the_exact_solver_from_the_mean_to_the_worst_group():
    X, y, sex = people(5000)
    estimator = quick(
        model="linear", signal="loss", certify=True, ridge=1e-3, max_steps=600, batch_size=512
    )
    estimator.set_params(encoding="piecewise")
    curve = tradeoff_curve(estimator, X, y, sensitive_features=sex, tradeoffs=[1, 0, 0.3])
    certificates = [model.certificate_ for model in curve.models.values()]
    assert all(certificate.gap < 0.005 for certificate in certificates)
    assert (np.diff([certificate.lower_bound for certificate in certificates]) > 0.02).all()
    frame = curve.to_frame()
    assert frame.index.tolist() == [0, 0.3, 1]
    assert (np.diff(frame["test", "loss"]) > 0).all()
    assert (np.diff(frame["test", "worst_group_loss"]) < 0).all()
    assert sorted(np.concatenate(curve.split)) == list(range(len(X)))
    assert curve.plot().axes


@pytest.mark.parametrize("tradeoffs", [[], [0, 2], [-1]])
def test_tradeoffs_lie_from_0_to_1(tradeoffs):
    X, y, sex = people(100)
    with pytest.raises(InputError, match="tradeoff"):
        tradeoff_curve(quick(), X, y, sensitive_features=sex, tradeoffs=tradeoffs)


def test_the_default_model_is_fitted_once_and_never_on_test_rows(monkeypatch):
    seen, fit = [], MinMaxClassifier.fit

    def spied_fit(self, X, y, **options):
        seen.append((X.index[~options["validation"]], X.index[options["validation"]]))
        return fit(self, X, y, **options)

    monkeypatch.setattr(MinMaxClassifier, "fit", spied_fit)
    X, y, sex = people(1500)
    curve = tradeoff_curve(quick(model="auto"), X, y, sensitive_features=sex, tradeoffs=[0, 0.5, 1])
    ((training, validation),) = seen
    assert (list(training), list(validation)) == tuple(map(list, curve.split[:2]))
    assert [model.tradeoff_ for model in curve.models.values()] == [0, 0.5, 1]
    plain, _, min_max = (point.test for point in curve.points)
    assert min_max.worst_group_accuracy > plain.worst_group_accuracy + 0.1
    assert min_max.accuracy < plain.accuracy


def test_a_marker_is_a_blank_and_no_seed_is_seed_0():
    X, y, sex = people(1000)
    silent, options = np.arange(1000) % 5 == 0, {"missing_group": "unknown", "max_steps": 12}
    marked, blank = (
        tradeoff_curve(estimator, X, y, sensitive_features=groups, tradeoffs=[1]).points
        for estimator, groups in (
            (
                MinMaxClassifier("linear", missing=["refused"], **options),
                sex.mask(silent, "refused"),
            ),
            (MinMaxClassifier("linear", random_state=0, **options), sex.mask(silent)),
        )
    )
    assert marked == blank
