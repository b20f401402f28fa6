"""What MinMaxTrainer measures, and that measuring never stops it."""

import math

import pytest
import torch
import transformers

from fairminmax import fit_decision
from fairminmax.errors import FairMinMaxWarning, InputError
from fairminmax.integrations.transformers import MinMaxTrainer
from tests.integrations.tiny_transformers import GROUPS, model_for, rows_for, stacked, trainer_for

WATCHED = {"eval_strategy": "epoch", "save_strategy": "epoch", "load_best_model_at_end": True}
WATCHED |= {"metric_for_best_model": "worst_group_accuracy", "num_train_epochs": 1}


def changed(rows, every, **values):
    return [row | values if k % every == 0 else row for k, row in enumerate(rows)]


@pytest.mark.parametrize(
    ("task", "every", "values", "message"),
    [
        ("sequence", 1, {"group": "new"}, "'new', which is not among"),
        ("sequence", 1, {"group": None}, "belongs to a known group"),
        ("sequence", 1, {"labels": -100}, "has a label that counts"),
        ("sequence", 30, {"labels": -1}, "2 of the 48 evaluated rows"),
        ("sequence", 30, {"input_ids": torch.zeros(6, dtype=int)}, "2 of the 48 evaluated rows"),
        ("tokens", 30, {"labels": torch.full((6,), 5)}, "failed on their labels"),
    ],
)
def test_what_cannot_be_measured_gives_a_warning_and_no_figure(
    task, every, values, message, tmp_path
):
    model, rows = model_for(task), rows_for(task)
    model.bert.embeddings.word_embeddings.weight.data[0] = math.nan  # No training row has word 0.
    given = {"eval_dataset": changed(rows, every, **values)}
    trainer = trainer_for(model, rows, tmp_path, trainer=given, **WATCHED)
    with pytest.warns(FairMinMaxWarning) as caught:
        trainer.train()
    assert any(message in str(each.message) for each in caught)
    assert (trainer.state.global_step, trainer.state.best_model_checkpoint) == (3, None)
    with pytest.warns(FairMinMaxWarning):
        assert not any("worst" in name for name in trainer.evaluate())


def test_new_and_absent_groups_are_named_and_the_others_measured(tmp_path):
    rows = rows_for("sequence")
    trainer = trainer_for(model_for("sequence"), changed(rows, 5, group=None), tmp_path)
    trainer.train()
    many = [row for row in rows if row["group"] == "many"]
    with pytest.warns(FairMinMaxWarning, match="such as 'few'"):
        expected = trainer.evaluate(many)["eval_worst_group_loss"]
    with pytest.warns(FairMinMaxWarning, match="cover 12 such rows"):
        metrics = trainer.predict(changed(rows, 4, group="new")).metrics
    assert metrics["test_worst_group_loss"] == pytest.approx(expected)
    unlabelled = [{"input_ids": row["input_ids"], "group": "new"} for row in rows]
    assert trainer.predict(unlabelled).predictions.shape == (48, 2)


class Both(MinMaxTrainer, transformers.Seq2SeqTrainer):
    pass


@pytest.mark.parametrize("kind", [MinMaxTrainer, Both])
def test_generated_text_is_scored_for_each_group(kind, tmp_path):
    def errors(prediction):
        words, labels = prediction.predictions[:, 1:3], prediction.label_ids[:, :2]
        return {"wer": (words != labels).mean(), "rows": len(labels), "note": "no number"}

    model, rows = model_for("seq2seq"), rows_for("seq2seq", 16)
    model.config.pad_token_id = 0
    options = {"predict_with_generate": True, "generation_max_length": 4, "use_cpu": True}
    options |= {"metric_for_best_model": "worst_group_wer", "greater_is_better": False}
    args = transformers.Seq2SeqTrainingArguments(tmp_path, dataloader_pin_memory=False, **options)
    plain = transformers.Seq2SeqTrainer(model, args, compute_metrics=errors)
    trainer = kind(model, args, compute_metrics=errors, groups=GROUPS)
    result = trainer.predict(rows, num_beams=2)
    assert (result.predictions == plain.predict(rows, num_beams=2).predictions).all()
    metrics, expected = trainer.evaluate(rows), {}
    for name in GROUPS:
        alone = plain.evaluate([row for row in rows if row["group"] == name])
        expected[name] = alone["eval_wer"]
        assert metrics[f"eval_group_wer/{name}"] == alone["eval_wer"]
        assert metrics[f"eval_group_rows/{name}"] == alone["eval_rows"]
    assert metrics["eval_worst_group_wer"] == max(expected.values())
    assert (metrics["eval_lowest_group_rows"], metrics["eval_rows"]) == (4, 16)
    assert metrics["eval_worst_group_loss"] > 0


def test_a_metric_that_needs_all_rows_is_still_given_for_all(tmp_path):
    def compute_metrics(prediction):
        return {"last": prediction.label_ids[47]}

    rows, given = rows_for("sequence"), {"compute_metrics": compute_metrics}
    with pytest.warns(FairMinMaxWarning, match="metrics_by_group=False"):
        metrics = trainer_for(model_for("sequence"), None, tmp_path, trainer=given).evaluate(rows)
    assert metrics["eval_last"] == rows[47]["labels"]


def test_the_decision_is_that_of_the_validation_rows(tmp_path):
    model, rows = model_for("sequence"), rows_for("sequence", 120)
    trainer = trainer_for(model, None, tmp_path, trainer={"eval_dataset": rows})
    decision, (words, labels, group) = trainer.fit_decision(tradeoff=1.0), stacked(rows)
    logits = model(words).logits.detach()
    expected = fit_decision(logits, labels, [GROUPS.index(each) for each in group], tradeoff=1.0)
    torch.testing.assert_close(decision(logits), expected(logits), atol=1e-4, rtol=0)
    with pytest.raises(InputError, match="one class each"):
        trainer_for(model_for("tokens"), None, tmp_path).fit_decision(rows_for("tokens"))
