"""For each kind of head in Transformers, MinMaxTrainer has the model's own loss, or it stops."""

import pytest
import torch
import torch.nn.functional as F
import transformers
from torch import nn

from fairminmax.errors import FairMinMaxWarning, InputError
from tests.integrations.tiny_transformers import GROUPS, model_for, rows_for, stacked, trainer_for

pytestmark = pytest.mark.filterwarnings("ignore:.*torch.jit.script.*deprecated")

N, WORDS = 8, 12
ENCODER = {"hidden_size": 8, "intermediate_size": 8, "num_hidden_layers": 1}
ENCODER |= {"num_attention_heads": 1}
TEXT = ENCODER | {"vocab_size": WORDS}
BART = {"vocab_size": WORDS, "d_model": 8}
for side in ("encoder", "decoder"):
    BART |= {f"{side}_layers": 1, f"{side}_attention_heads": 1, f"{side}_ffn_dim": 8}
WHISPER = BART | {"num_mel_bins": 4, "max_source_positions": 5, "decoder_start_token_id": 1}
WHISPER |= {"pad_token_id": 0, "bos_token_id": 1, "eos_token_id": 2}
WAVES = TEXT | {"conv_dim": (4,), "conv_stride": (4,), "conv_kernel": (4,), "mask_time_prob": 0.0}
WAVES |= {"num_conv_pos_embeddings": 2, "num_conv_pos_embedding_groups": 1, "layerdrop": 0.0}
XVECTOR = WAVES | {"tdnn_dim": (4,), "tdnn_kernel": (1,), "tdnn_dilation": (1,)}
IMAGE = ENCODER | {"image_size": 8, "patch_size": 4}
SEGFORMER = {"num_encoder_blocks": 1, "depths": [1], "sr_ratios": [1], "hidden_sizes": [8]}
SEGFORMER |= {"patch_sizes": [3], "strides": [2], "num_attention_heads": [1], "mlp_ratios": [1]}
XLM = {"vocab_size": WORDS, "emb_dim": 8, "n_layers": 1, "n_heads": 1}
EXPERTS = TEXT | {"num_key_value_heads": 1, "num_local_experts": 2}


def batches():
    words, classes = torch.randint(3, WORDS, (N, 6)), torch.arange(N) // 2 % 2
    padded = words.masked_fill(torch.arange(6) > 1 + torch.arange(N)[:, None] % 5, -100)
    text, image = {"input_ids": words}, {"pixel_values": torch.randn(N, 3, 8, 8)}
    heard = (torch.arange(64) < 64 - 4 * torch.arange(N)[:, None]).long()
    sound = {"input_values": torch.randn(N, 64), "attention_mask": heard}
    pixels = torch.randint(3, (N, 8, 8))
    return {
        "class": text | {"labels": classes},
        "number": text | {"labels": torch.randn(N)},
        "tags": text | {"labels": torch.randint(2, (N, N)).float()},
        "token classes": text | {"labels": padded.clamp_max(padded % 2)},
        "words": text | {"labels": padded},
        "choice": {"input_ids": torch.randint(3, WORDS, (N, 3, 6)), "labels": classes},
        "span": text | {"start_positions": classes, "end_positions": classes + 2},
        "two tasks": text | {"labels": padded, "next_sentence_label": classes},
        "image class": image | {"labels": classes},
        "pixels": image | {"labels": pixels.masked_fill(pixels == 2, 255)},
        "patches": image | {"bool_masked_pos": torch.rand(N, 4) > 0.3},
        "video class": {"pixel_values": torch.randn(N, 2, 3, 8, 8), "labels": classes},
        "sound class": sound | {"labels": classes},
        "frames": sound | {"labels": F.one_hot(torch.randint(2, (N, 16)), 2)},
        "transcript": sound | {"labels": padded},
        "dictation": {"input_features": torch.randn(N, 4, 10), "labels": padded},
        "series": {"past_values": torch.randn(N, 8, 1), "future_values": torch.randn(N, 2, 1)},
    }


SERIES = {"context_length": 8, "prediction_length": 2, "d_model": 8, "num_hidden_layers": 1}
TRAINED = [
    ("BertForSequenceClassification", TEXT, "class"),
    ("BertForSequenceClassification", TEXT | {"num_labels": 1}, "number"),
    ("BertForSequenceClassification", TEXT | {"num_labels": N}, "tags"),
    ("LlamaForSequenceClassification", TEXT | {"pad_token_id": 0}, "class"),
    ("BertForNextSentencePrediction", TEXT, "class"),
    ("BertForTokenClassification", TEXT, "token classes"),
    ("BertForMultipleChoice", TEXT, "choice"),
    ("BertForQuestionAnswering", TEXT, "span"),
    ("BertForMaskedLM", TEXT, "words"),
    ("XLMWithLMHeadModel", XLM, "words"),
    ("LlamaForCausalLM", TEXT, "words"),
    ("MixtralForCausalLM", EXPERTS, "words"),
    ("BartForCausalLM", BART, "words"),
    ("BartForConditionalGeneration", BART, "words"),
    ("ViTForImageClassification", IMAGE, "image class"),
    ("SegformerForSemanticSegmentation", SEGFORMER, "pixels"),
    ("VideoMAEForVideoClassification", IMAGE | {"num_frames": 2}, "video class"),
    ("Wav2Vec2ForSequenceClassification", WAVES, "sound class"),
    ("Wav2Vec2ForAudioFrameClassification", WAVES, "frames"),
    ("Wav2Vec2ForCTC", WAVES | {"ctc_loss_reduction": "mean"}, "transcript"),
    ("Wav2Vec2ForCTC", WAVES | {"ctc_loss_reduction": "sum"}, "transcript"),
    ("WhisperForConditionalGeneration", WHISPER, "dictation"),
]
REFUSED = [
    ("BertForPreTraining", TEXT, "two tasks"),
    ("ViTForMaskedImageModeling", IMAGE | {"encoder_stride": 4}, "patches"),
    ("Wav2Vec2ForXVector", XVECTOR, "sound class"),
    ("PatchTSTForPrediction", SERIES, "series"),
]


def built(name, sizes, kind, folder):
    head, batch = getattr(transformers, name), batches()[kind]
    model = head(head.config_class(**sizes))
    rows = [{key: batch[key][k] for key in batch} | {"group": GROUPS[k % 2]} for k in range(N)]
    options = {"max_steps": 2, "trainer": {"by_label": False}}
    return trainer_for(model, rows, folder, **options), batch


@pytest.mark.parametrize(("name", "sizes", "kind"), TRAINED, ids=[each[0] for each in TRAINED])
def test_each_groups_loss_is_the_heads_own_on_its_rows(name, sizes, kind, tmp_path):
    trainer, batch = built(name, sizes, kind, tmp_path)
    trainer.train()
    metrics = trainer.evaluate(trainer.train_dataset)
    for k, group in enumerate(GROUPS):
        own = trainer.model(**{key: value[k::2].clone() for key, value in batch.items()}).loss
        own = own / (N // 2) if sizes.get("ctc_loss_reduction") == "sum" else own
        assert metrics[f"eval_group_loss/{group}"] == pytest.approx(own.item(), rel=1e-4)
    assert ("eval_accuracy" in metrics) == (kind not in ("number", "transcript"))


@pytest.mark.parametrize(("name", "sizes", "kind"), REFUSED, ids=[each[0] for each in REFUSED])
def test_a_head_with_another_loss_is_refused_before_any_step(name, sizes, kind, tmp_path):
    trainer, _ = built(name, sizes, kind, tmp_path)
    with pytest.raises(InputError, match="compute_loss_func"):
        trainer.train()
    assert trainer.minmax_optimizer.steps == 0


def test_half_precision_does_not_hide_that_a_decoder_does_not_shift(tmp_path):
    trainer, batch = built("BartForCausalLM", BART, "words", tmp_path)
    trainer.model.bfloat16()
    trainer.train()
    answers, labels = trainer.model.eval()(batch["input_ids"]).logits.argmax(-1), batch["labels"]
    accuracy = (answers == labels)[labels != -100].float().mean().item()
    assert trainer.evaluate(trainer.train_dataset)["eval_accuracy"] == pytest.approx(accuracy)


class Own(nn.Module):
    def __init__(self, outputs, loss):
        super().__init__()
        self.words, self.loss = nn.EmbeddingBag(11, outputs), loss

    def forward(self, input_ids, labels=None):
        logits = self.words(input_ids).squeeze(1)
        has_loss = self.loss and labels is not None
        return {"logits": logits} | ({"loss": self.loss(logits, labels)} if has_loss else {})


def binary(logits, labels):
    return F.binary_cross_entropy_with_logits(logits, labels.float())


@pytest.mark.parametrize(
    ("outputs", "loss", "classes"),
    [
        (3, F.cross_entropy, ("0", "1", "2")),
        (2, None, ("0", "1")),
        (1, binary, ("0", "1")),
        (1, lambda logits, labels: F.mse_loss(logits, labels.float()), None),
    ],
)
def test_a_users_module_is_crossed_if_it_classifies(outputs, loss, classes, tmp_path):
    model, rows = Own(outputs, loss), rows_for("sequence")
    trainer = trainer_for(model, rows, tmp_path, max_steps=2)
    trainer.train()
    assert trainer.minmax_optimizer.classes == classes
    words, labels, _ = stacked(rows)
    expected = (loss or F.cross_entropy)(model(words)["logits"], labels).item()
    assert trainer.evaluate(rows)["eval_loss"] == pytest.approx(expected)


def test_a_run_that_was_not_crossed_resumes_so(tmp_path):
    def trainer(**options):
        model, rows = Own(2, F.cross_entropy), rows_for("sequence")
        return trainer_for(model, rows, tmp_path, save_strategy="epoch", trainer=options)

    trainer(by_label=False).train()
    with pytest.warns(FairMinMaxWarning, match="not crossed"):
        (resumed := trainer()).train(str(tmp_path / "checkpoint-6"))
    assert resumed.minmax_optimizer.steps == 9


def test_class_weights_are_noticed_on_the_first_batch_that_shows_them(tmp_path):
    def weighted(logits, labels):
        return F.cross_entropy(logits, labels, torch.tensor([1.0, 20.0]))

    rows = [row | {"labels": int(k > 40)} for k, row in enumerate(rows_for("sequence"))]
    trainer = trainer_for(Own(2, weighted), rows, tmp_path)
    with pytest.raises(InputError, match=r"own loss.*compute_loss_func"):
        trainer.train()
    assert trainer.minmax_optimizer.steps == 2
    with pytest.warns(FairMinMaxWarning, match="own loss"):
        assert "eval_worst_group_loss" not in trainer.evaluate(rows)


def test_a_language_model_without_a_loss_is_not_taught_to_copy(tmp_path):
    model = model_for("masked")
    model.register_forward_hook(lambda _, __, output: {"logits": output.logits})
    with pytest.raises(InputError, match="whether they are to be shifted"):
        trainer_for(model, rows_for("causal"), tmp_path).train()
