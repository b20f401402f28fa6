"""Tiny Transformers models with rows for them."""

import torch
import transformers
from torch.utils.data import SequentialSampler

from fairminmax.integrations.transformers import MinMaxTrainer

GROUPS, WORDS, LENGTH = ["many", "few"], 11, 6
_BERT = {
    "hidden_size": 8,
    "num_hidden_layers": 1,
    "num_attention_heads": 1,
    "intermediate_size": 8,
    "hidden_dropout_prob": 0,
    "attention_probs_dropout_prob": 0,
}
_GPT2 = {"n_embd": 8, "n_layer": 1, "n_head": 1, "bos_token_id": 0, "eos_token_id": 0}
_GPT2 |= dict.fromkeys(("resid_pdrop", "embd_pdrop", "attn_pdrop"), 0)
_T5 = {"d_model": 8, "d_kv": 4, "d_ff": 8, "num_layers": 1, "num_heads": 1, "dropout_rate": 0}


def model_for(task, seed=0, **options):
    torch.manual_seed(seed)
    if task == "causal":
        model = transformers.GPT2LMHeadModel(transformers.GPT2Config(vocab_size=WORDS, **_GPT2))
    elif task == "seq2seq":
        config = transformers.T5Config(vocab_size=WORDS, decoder_start_token_id=0, **_T5)
        model = transformers.T5ForConditionalGeneration(config)
    else:
        head = {"tokens": "TokenClassification", "masked": "MaskedLM"}
        kind = getattr(transformers, "BertFor" + head.get(task, "SequenceClassification"))
        config = transformers.BertConfig(vocab_size=WORDS, initializer_range=0.3, **_BERT | options)
        model = kind(config)
    return model.double()


def rows_for(task, count=48):
    generator, rows = torch.Generator().manual_seed(count), []
    for row in range(count):
        words = torch.randint(1, WORDS, (LENGTH,), generator=generator)
        few = row % 4 == 0
        labels = int(words[0] % 2)
        if task != "sequence":  # The small group's rows are mostly padding.
            labels = (words % 2 if task == "tokens" else words).clone()
            labels[2 + row % 3 if few else LENGTH :] = -100
        rows.append({"input_ids": words, "labels": labels, "group": GROUPS[few], "unused": "text"})
    return rows


class InOrder(MinMaxTrainer):
    def _get_train_sampler(self, train_dataset=None):
        return SequentialSampler(self.train_dataset)


def trainer_for(model, rows, folder, *, batch=16, kind=InOrder, trainer=None, **options):
    settings = {
        "per_device_train_batch_size": batch,
        "num_train_epochs": 3,
        "learning_rate": 0.05,
        "optim": "adamw_torch",
        "adam_epsilon": 1e-3,  # Some gradients are zero but for rounding, which Adam magnifies.
        "max_grad_norm": 0,
        "save_strategy": "no",
        "use_cpu": True,
        "disable_tqdm": True,
        "dataloader_pin_memory": False,
    }
    arguments = transformers.TrainingArguments(str(folder), **settings | options)
    return kind(model, arguments, train_dataset=rows, **{"groups": GROUPS} | (trainer or {}))


def assert_close(first, second, tolerance=1e-6):
    torch.testing.assert_close(first, second, rtol=0, atol=tolerance)


def stacked(rows):
    words = torch.stack([row["input_ids"] for row in rows])
    labels = torch.stack([torch.as_tensor(row["labels"]) for row in rows])
    return words, labels, [row["group"] for row in rows]
