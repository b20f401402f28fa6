"""N-grams beside a text's backbone."""

import pickle

import numpy as np
import pandas as pd
import pytest

from fairminmax import MinMaxClassifier, load_model, save_model
from fairminmax.errors import FairMinMaxWarning
from tests.encoders.media import cache, float32, reviews, small_minilm  # noqa: F401


def coded_notes(count, seed):
    """The label shows only in a symbol that the backbone's vocabulary lacks."""
    rng = np.random.default_rng(seed)
    X = reviews().sample(count, replace=True, random_state=seed, ignore_index=True)
    y = rng.integers(2, size=count)
    return pd.DataFrame({"note": X.review + np.array([" 🦊", " 🐢"])[y]}), y, X.topic


@pytest.fixture
def fit(small_minilm):  # noqa: F811
    def fitted(**options):
        X, y, topic = coded_notes(160, seed=0)
        model = MinMaxClassifier(text="note", backbone=small_minilm, verbose=False, **options)
        return model.fit(X, y, sensitive_features=topic)

    return fitted


def test_ngrams_learn_what_the_backbone_cannot_read(fit):
    X, y, _ = coded_notes(200, seed=1)
    both, alone = fit(), fit(ngrams=False)
    assert both.score(X, y) == 1
    assert alone.score(X, y) < 0.65
    assert both.column_notes_[0].action.endswith("and as n-grams")
    assert "n-grams" not in alone.column_notes_[0].action


def test_a_stored_model_keeps_its_ngrams(fit, tmp_path):
    X, model = coded_notes(20, seed=1)[0], fit()
    save_model(model, tmp_path / "model")
    for again in load_model(tmp_path / "model"), pickle.loads(pickle.dumps(model)):
        np.testing.assert_allclose(again.predict_proba(X), model.predict_proba(X))
        assert again.predict(X[:0]).shape == (0,)
        with pytest.warns(FairMinMaxWarning, match="1 of 2 texts in 'note' are blank"):
            assert again.predict(pd.DataFrame({"note": [None, "🐢"]}))[1] == 1


def test_a_single_network_reads_the_backbone_alone(fit):
    assert "n-grams" not in fit(model="linear", max_steps=12).column_notes_[0].action
