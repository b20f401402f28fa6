"""A compute_loss_func, in each layout that people write."""

import pytest
import torch
import torch.nn.functional as F
import transformers

from fairminmax.errors import InputError
from tests.integrations.tiny_transformers import assert_close, model_for, rows_for, trainer_for


def shifted(outputs, labels, num_items_in_batch=None):
    return F.cross_entropy(outputs.logits[:, :-1].mT, labels[:, 1:], reduction="none")


def unshifted(outputs, labels, num_items_in_batch=None):
    return F.cross_entropy(outputs.logits.movedim(-1, 1), labels, reduction="none")


LAYOUTS = {
    "one short": ("causal", shifted),
    "padded": ("causal", lambda out, y, **_: F.pad(shifted(out, y), (0, 1))),
    "flat": ("causal", lambda out, y, **_: shifted(out, y).flatten()),
    "those that count": ("causal", lambda out, y, **_: shifted(out, y)[y[:, 1:] != -100]),
    "padding scored": ("causal", lambda out, y, **_: shifted(out, y.clamp_min(0))),
    "divided": ("causal", lambda out, y, num_items_in_batch: shifted(out, y) / num_items_in_batch),
    "tokens": ("tokens", unshifted),
    "seq2seq": ("seq2seq", unshifted),
    "classes": ("sequence", unshifted),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_usual_loss_as_a_function_gives_the_same_run(layout, tmp_path):
    def run(function):
        options = {"num_train_epochs": 1, "trainer": {"compute_loss_func": function}}
        trainer = trainer_for(model_for(task), rows_for(task), tmp_path, **options)
        trainer.train()
        metrics = trainer.evaluate(rows_for(task, 16))
        return trainer, {k: v for k, v in metrics.items() if "loss" in k or "accuracy" in k}

    task, function = LAYOUTS[layout]
    (usual, expected), (own, found) = run(None), run(function)
    assert found == pytest.approx(expected)
    assert_close(own.minmax_optimizer.weights, usual.minmax_optimizer.weights)


def test_the_function_is_called_as_the_plain_trainer_calls_it(tmp_path):
    def function(outputs, labels, num_items_in_batch):
        calls.append((list(outputs), labels.tolist(), int(num_items_in_batch)))
        losses = shifted(outputs, labels)
        return losses.sum() if plain else losses

    calls, plain, rows = [], False, rows_for("causal", 4)[:1] * 8
    options = {"batch": 4, "max_steps": 2, "gradient_accumulation_steps": 2}
    given = {"compute_loss_func": function}
    trainer = trainer_for(model_for("causal"), rows, tmp_path, trainer=given, **options)
    trainer.train()
    ours, plain = calls[-1], True
    transformers.Trainer(model_for("causal"), trainer.args, train_dataset=rows, **given).train()
    assert ours == calls[-1]


@pytest.mark.parametrize(
    ("loss", "has_accuracy"), [(F.binary_cross_entropy_with_logits, True), (F.mse_loss, False)]
)
def test_a_single_output_has_an_accuracy_unless_it_is_a_regression(loss, has_accuracy, tmp_path):
    def function(outputs, labels, **_):
        return loss(outputs.logits[:, 0], labels.double(), reduction="none")

    rows = [row | {"labels": float(row["labels"])} for row in rows_for("sequence")]
    model, options = model_for("sequence", num_labels=1), {"compute_loss_func": function}
    metrics = trainer_for(model, rows, tmp_path, trainer=options).evaluate(rows)
    assert ("eval_worst_group_accuracy" in metrics) == has_accuracy
    assert "eval_worst_group_loss" in metrics


def test_losses_that_cannot_be_lined_up_with_the_padding_are_refused(tmp_path):
    options = {"compute_loss_func": lambda out, y, **_: shifted(out, y)[:, 2:]}
    with pytest.raises(InputError, match="so that padding can be masked"):
        trainer_for(model_for("causal"), rows_for("causal"), tmp_path, trainer=options).train()


def test_a_function_may_read_the_models_own_loss(tmp_path):
    def function(outputs, labels, **_):
        return unshifted(outputs, labels) + 0 * outputs.loss

    options = {"max_steps": 1, "trainer": {"compute_loss_func": function}}
    trainer = trainer_for(model_for("sequence"), rows_for("sequence"), tmp_path, **options)
    assert torch.tensor(trainer.train().training_loss) > 0
