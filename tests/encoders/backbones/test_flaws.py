"""Blank and cut texts are counted by group, and images keep their brightness."""

import numpy as np
import pandas as pd
import pytest
from PIL import Image

from fairminmax import MinMaxClassifier, load_model, save_model
from fairminmax.encoders.image.encoder import ImageEncoder
from fairminmax.errors import FairMinMaxWarning, InputError
from tests.encoders.media import forbid_loading
from tests.encoders.tiny_models import save_image_model, save_text_model

REGION = pd.Series(["north", "south"] * 40, name="region")
Y = np.arange(80) // 2 % 2
VERDICTS = pd.Series(np.where(Y, "great", "dull"))


def fit(X, **options):
    model = MinMaxClassifier("linear", max_steps=60, min_group_size=1, verbose=False, **options)
    return model.fit(X, Y, sensitive_features=REGION)


def test_blank_texts_are_counted_by_group_and_column(tmp_path):
    X = pd.DataFrame({"title": "the hotel", "body": VERDICTS})
    damaged = X.assign(body=X.body.mask((REGION == "south") & (X.index < 20), " "))
    options = {"text": ["title", "body"], "backbone": "ngrams"}
    counts = r"10 of 80 texts in 'body' are blank\. By group, region=south: 10 of 40 \(25%\)\."
    with pytest.warns(FairMinMaxWarning, match=counts):
        fit(damaged, **options).predict(damaged)
    save_model(fit(X, **options), tmp_path)
    model = load_model(tmp_path)
    assert model.score(X, Y) == 1
    assert [note.kind for note in model.column_notes_] == ["text", "text"]
    with pytest.warns(FairMinMaxWarning, match="10 of 80 .* blank, against 0.0% in training"):
        model.predict(damaged)


def test_cut_texts_are_counted_by_group_and_the_limit_can_be_raised(tmp_path, monkeypatch):
    save_text_model(tmp_path)
    texts = VERDICTS.mask(REGION == "south", "the hotel was " * 2 + VERDICTS)  # 9 tokens.
    options = {"text": "review", "backbone": tmp_path}
    with pytest.raises(InputError, match=r"max_tokens .* be 3 to 24"):
        fit(texts, **options, max_tokens=25)
    assert fit(texts, **options, max_tokens=9).predict(texts.tolist()).tolist() == Y.tolist()
    for _ in range(2):
        with pytest.warns(FairMinMaxWarning, match=r"cut at 8 tokens.*south: 40 of 40.*max_tokens"):
            fit(texts, **options, max_tokens=8)
        forbid_loading(monkeypatch)


def test_a_list_of_texts_is_told_to_name_them():
    with pytest.raises(InputError, match="text='text'"):
        fit(VERDICTS.tolist())
    assert fit(VERDICTS.tolist(), text="text", backbone="ngrams").predict("great").tolist() == [1]


@pytest.mark.parametrize(
    ("dtype", "levels"),
    [
        ("int32", [10, 60, 120]),
        ("uint16", [200, 1000, 4000]),
        ("int32", [-1000, 0, 1000]),
        ("float32", [0.9, 1.1, 2]),
        ("float32", [100, 250, 300]),
        ("float32", [0.001, 0.002, 0.003]),
    ],
)
def test_integer_and_float_images_share_one_scale(tmp_path, dtype, levels):
    images = [Image.fromarray(np.full((4, 4), level, dtype)) for level in (*levels, 9 * levels[-1])]
    X = pd.DataFrame({"scan": images})
    saved = ImageEncoder("scan", save_image_model(tmp_path)).fit(X[:3]).to_dict()
    encoder = ImageEncoder.from_dict(saved)
    shades = encoder.new_backbone().prepare(images[:3])["pixels"].mean((1, 2, 3)).numpy()
    assert shades[2] - shades[0] > 0.35  # Of the 2 from black to white.
    shares = (np.array(levels) - levels[0]) / np.ptp(levels)
    np.testing.assert_allclose((shades - shades[0]) / np.ptp(shades), shares, atol=0.02)
    assert encoder.drift(X[:3]) == []
    assert encoder.drift(X)[0].startswith("1 of 4 images in 'scan' have values outside")
