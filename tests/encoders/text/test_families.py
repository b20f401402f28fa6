"""Each family's features are those that its own library gives for one text alone."""

import json

import numpy as np
import pandas as pd
import pytest
import torch
import transformers

from fairminmax.encoders.text.encoder import TextEncoder
from fairminmax.errors import InputError
from tests.encoders.tiny_models import WORDS, save_dual_model, save_text_model, save_tokenizer

TEXTS = ["great", "The hotel was dull the taxi was lovely", "the taxi was awful " * 10]
X = pd.DataFrame({"review": TEXTS})


def encode(folder, **options):
    return TextEncoder("review", folder, **options).fit(X).transform(X)


@pytest.mark.parametrize(
    ("family", "tokens", "changes"),
    [
        *((family, 24, {}) for family in ("bert", "electra", "deberta-v2", "distilbert", "gpt2")),
        *((family, 22, {}) for family in ("roberta", "xlm-roberta", "camembert", "mpnet")),
        ("albert", 24, {"embedding_size": 8}),
        ("modernbert", 24, {}),
        ("llama", 24, {}),
        ("fnet", 24, {}),
        (
            "convbert",
            24,
            {"num_attention_heads": 2, "embedding_size": 16, "initializer_range": 1.0},
        ),
    ],
)
@torch.no_grad()
def test_a_plain_model_gives_the_mean_of_the_tokens_that_fit(tmp_path, family, tokens, changes):
    model, tokenizer = save_text_model(tmp_path, family, **changes)
    alone = tokenizer(TEXTS, truncation=True, max_length=tokens).input_ids
    expected = [model(torch.tensor([ids])).last_hidden_state[0].mean(0) for ids in alone]
    np.testing.assert_allclose(encode(tmp_path), expected, atol=1e-4)


@torch.no_grad()
def test_the_encoder_half_of_a_t5_is_enough(tmp_path):
    config = transformers.T5Config(vocab_size=len(WORDS), d_model=8, d_ff=8, d_kv=4, num_layers=1)
    model, tokenizer = transformers.T5EncoderModel(config).eval(), save_tokenizer(tmp_path)
    model.save_pretrained(tmp_path)
    expected = [model(torch.tensor([ids]))[0][0].mean(0) for ids in tokenizer(TEXTS).input_ids]
    np.testing.assert_allclose(encode(tmp_path), expected, atol=1e-4)


@pytest.mark.parametrize(("family", "padding"), [("clip", True), ("siglip", "max_length")])
@torch.no_grad()
def test_a_model_of_text_and_images_gives_its_text_embedding(tmp_path, family, padding):
    model, tokenizer = save_dual_model(family, tmp_path), save_tokenizer(tmp_path)
    ids = tokenizer(TEXTS, padding=padding, truncation=True, max_length=24, return_tensors="pt")
    expected = model(input_ids=ids.input_ids, pixel_values=torch.zeros(1, 3, 32, 32)).text_embeds
    features = torch.nn.functional.normalize(torch.tensor(encode(tmp_path)))
    np.testing.assert_allclose(features, expected, atol=1e-4)


def sentence_model(folder, pooling, layers=lambda _: [], include_prompt=True, **options):
    library = pytest.importorskip("sentence_transformers")
    modules = getattr(library, "sentence_transformer", None)
    modules = library.models if modules is None else modules.modules
    save_text_model(folder / "plain")
    parts = [
        modules.Transformer(str(folder / "plain"), max_seq_length=12),
        modules.Pooling(16, pooling, include_prompt=include_prompt),
        *layers(modules),
    ]
    model = library.SentenceTransformer(modules=parts, device="cpu", **options)
    model.save(str(folder / "sentences"), create_model_card=False)
    return model, folder / "sentences"


PROMPT = {"prompts": {"query": "query "}, "default_prompt_name": "query"}


@pytest.mark.parametrize(
    ("pooling", "options"),
    [
        *(
            (mode, {})
            for mode in ("cls", "max", "mean_sqrt_len_tokens", "weightedmean", "lasttoken")
        ),
        (
            "mean",
            {"layers": lambda m: [m.Dense(16, 4), m.Dropout(), m.LayerNorm(4), m.Normalize()]},
        ),
        ("mean", PROMPT | {"truncate_dim": 5}),
        ("weightedmean", PROMPT | {"include_prompt": False}),
    ],
)
def test_a_sentence_model_gives_what_sentence_transformers_gives(tmp_path, pooling, options):
    model, folder = sentence_model(tmp_path, pooling, **options)
    np.testing.assert_allclose(encode(folder), model.encode(TEXTS), atol=1e-4)


def test_older_files_may_join_poolings_and_ask_for_small_letters(tmp_path):
    model, folder = sentence_model(tmp_path, "cls")
    first = model.encode([text.lower() for text in TEXTS])
    flags = {"pooling_mode_mean_tokens": True, "pooling_mode_cls_token": True}
    (folder / "1_Pooling/config.json").write_text(json.dumps(flags))
    (folder / "sentence_bert_config.json").write_text(
        '{"max_seq_length": 12, "do_lower_case": true}'
    )
    assert encode(folder).shape == (3, 32)
    np.testing.assert_allclose(encode(folder)[:, :16], first, atol=1e-4)


def test_a_module_that_is_not_known_is_refused(tmp_path):
    _, folder = sentence_model(tmp_path, "mean", lambda m: [m.LSTM(16, 4)])
    with pytest.raises(InputError, match=r"LSTM module.*ordinary columns"):
        encode(folder)
