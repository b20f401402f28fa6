import copy
import pickle
import sys

import numpy as np
import pandas as pd
import pytest
import torch
import torch.nn.functional as F

from fairminmax.encoders.text.encoder import TextEncoder
from fairminmax.errors import FairMinMaxWarning, InputError
from tests.encoders.media import MINILM, reviews

ODD = ["", None, np.nan, " ", 12.5, "half an emoji \ud83d", "नमस्ते दुनिया", b"caf\xe9", "ab " * 10**5]


def frame(texts):
    return pd.DataFrame({"review": pd.Series(texts, dtype=object)})


def test_features_are_those_of_the_library_called_plainly():
    from transformers import AutoModel, AutoTokenizer

    X = frame([*reviews().review[:10], "A longer text than the others, by far. " * 3])
    encoder = TextEncoder("review", MINILM).fit(X)
    inputs = AutoTokenizer.from_pretrained(MINILM)(
        list(X.review), padding=True, return_tensors="pt"
    )
    with torch.no_grad():
        tokens = AutoModel.from_pretrained(MINILM)(**inputs).last_hidden_state
    expected = F.normalize((tokens * inputs.attention_mask[..., None]).sum(1))
    np.testing.assert_allclose(encoder.transform(X), expected, atol=1e-5)
    assert encoder.to_dict()["backbone"]["name"] == MINILM
    assert len(encoder.to_dict()["backbone"]["revision"]) == 40
    assert encoder.new_backbone().max_tokens == 256


@pytest.mark.parametrize("ngrams", [True, False])
def test_odd_texts_work(small_minilm, ngrams):
    encoder = TextEncoder("review", "ngrams" if ngrams else small_minilm).fit(frame(ODD * 2))
    features = encoder.transform(frame(ODD))
    features = features.toarray() if ngrams else features
    assert features.dtype == np.float32
    assert np.isfinite(features).all()
    np.testing.assert_allclose(features[1:4], features[[0, 0, 0]], atol=1e-5)
    assert len(np.unique(features[3:], axis=0)) == len(ODD) - 3


@pytest.mark.parametrize("ngrams", [True, False])
def test_copies_and_saved_encoders_give_the_same_features(small_minilm, ngrams):
    X = reviews().head(12)
    encoder = TextEncoder("review", "ngrams" if ngrams else small_minilm, cache=False).fit(X)
    encoder.progress = lambda *_: None
    features = encoder.transform(X)
    pickled = pickle.dumps(encoder)
    assert len(pickled) < 20_000
    assert bool(encoder.to_dict()["weights"]) == ngrams
    loaded = TextEncoder.from_dict(encoder.to_dict())
    for other in (pickle.loads(pickled), copy.deepcopy(encoder), loaded):
        assert abs(other.transform(X) - features).max() == 0


def test_ngrams_tell_unseen_texts_apart_in_any_script():
    X = frame(["बहुत अच्छा है", "अच्छा काम", "बहुत बुरा है", "बुरा काम", "很好很好", "很好吗"])
    encoder = TextEncoder("review", "ngrams").fit(X)
    likeness = encoder.transform(frame(["अच्छा", "बुरा", "真的很好"])) @ encoder.transform(X).T
    assert (likeness.toarray().argmax(1) // 2).tolist() == [0, 1, 2]


def test_without_a_network_the_default_is_ngrams(offline):
    with pytest.warns(FairMinMaxWarning, match="n-grams.*could not be downloaded"):
        assert TextEncoder("review").fit(reviews()).transform(reviews()).nnz
    with pytest.raises(InputError, match="Check the network connection"):
        TextEncoder("review", MINILM).fit(reviews())


def test_without_the_extra_the_default_is_ngrams(monkeypatch):
    for library in ("transformers", "huggingface_hub"):
        monkeypatch.setitem(sys.modules, library, None)
    with pytest.warns(FairMinMaxWarning, match=r"n-grams.*\[text\]"):
        assert TextEncoder("review").fit(reviews()).transform(reviews()).nnz
    with pytest.raises(InputError, match=r"pip install .*\[text\]"):
        TextEncoder("review", MINILM).fit(reviews())


@pytest.mark.parametrize(
    ("X", "message"),
    [
        (frame(["", None]), "is empty"),
        (frame([]), "no rows"),
        (pd.DataFrame({"reviews": ["a"]}), "Did you mean 'reviews'"),
        (["a text"], "pandas DataFrame"),
    ],
)
def test_unusable_input_is_named(X, message):
    with pytest.raises(InputError, match=message):
        TextEncoder("review", "ngrams").fit(X)
