"""MinMaxTrainer on the real library, against a plain loop and against arithmetic."""

import pickle
from copy import deepcopy

import datasets
import peft
import pytest
import torch
import torch.nn.functional as F
import transformers

from fairminmax import HedgeOGDOptimizer
from fairminmax.errors import FairMinMaxWarning, InputError
from fairminmax.integrations.transformers import MinMaxTrainer
from tests.integrations.tiny_transformers import (
    GROUPS,
    assert_close,
    model_for,
    rows_for,
    stacked,
    trainer_for,
)

TASKS = ["sequence", "tokens", "masked", "causal", "seq2seq"]


def plain_loop(task, model, rows, *, classes=None, weight=None):
    trained = [parameter for parameter in model.parameters() if parameter.requires_grad]
    base = torch.optim.AdamW(trained, 0.05, eps=1e-3, weight_decay=0)
    optimizer = HedgeOGDOptimizer(trained, GROUPS, classes=classes, base=base)
    schedule = transformers.get_linear_schedule_with_warmup(optimizer, 0, 9)
    for start in [0, 16, 32] * 3:
        words, labels, group = stacked(rows[start : start + 16])
        logits = model.train()(input_ids=words, labels=labels).logits
        if task == "causal":
            logits, labels = logits[:, :-1], labels[:, 1:]
        losses = F.cross_entropy(logits.movedim(-1, 1), labels, reduction="none")
        mask = None if task == "sequence" else labels != -100
        if weight is not None:
            mask = weight[start : start + 16, None] * mask
        optimizer.zero_grad()
        label = labels if classes else None
        optimizer.weighted_loss(losses, group, label=label, weight=mask).backward()
        optimizer.step()
        schedule.step()
    optimizer.adopt_average()
    return optimizer


@pytest.mark.parametrize("task", TASKS)
def test_accumulating_uneven_batches_equals_the_plain_loop(task, tmp_path):
    model, twin, rows = model_for(task), model_for(task), rows_for(task)
    optimizer = plain_loop(task, twin, rows, classes=2 if task == "sequence" else None)
    trainer = trainer_for(model, rows, tmp_path, batch=6, gradient_accumulation_steps=3)
    parts = [
        list(range(at, min(at + 6, end))) for end in (16, 32, 48) for at in range(end - 16, end, 6)
    ]
    collate = trainer._get_collator_with_removed_columns(trainer.data_collator)
    loader = torch.utils.data.DataLoader(rows, batch_sampler=parts, collate_fn=collate)
    trainer.get_train_dataloader = lambda: loader
    trainer.train()
    assert_close(model.state_dict(), twin.state_dict())
    assert_close(trainer.minmax_optimizer.weights, optimizer.weights)
    assert optimizer.weights.max() - optimizer.weights.min() > 1e-3  # Far above the tolerance.


def test_lora_with_row_weights_equals_the_plain_loop_and_saves_the_average(tmp_path):
    def adapted():
        config = peft.LoraConfig(task_type="CAUSAL_LM", r=2, fan_in_fan_out=True)
        return peft.get_peft_model(model_for("causal"), config)

    model, twin, weight = adapted(), adapted(), 1.0 + torch.arange(48) % 3
    rows = [row | {"w": each} for row, each in zip(rows_for("causal"), weight, strict=True)]
    plain_loop("causal", twin, rows, weight=weight)
    options = {"save_strategy": "epoch", "trainer": {"weight_column": "w"}}
    trainer_for(model, rows, tmp_path, **options).train()
    assert_close(model.state_dict(), twin.state_dict())
    saved = peft.PeftModel.from_pretrained(model_for("causal"), tmp_path / "checkpoint-9")
    assert_close(saved.state_dict(), model.state_dict())
    resumed = adapted()
    trainer_for(resumed, rows, tmp_path, **options).train(str(tmp_path / "checkpoint-6"))
    assert_close(resumed.state_dict(), model.state_dict(), 0)


@pytest.mark.parametrize("task", TASKS)
def test_each_groups_loss_is_the_models_own_on_its_rows(task, tmp_path):
    model, rows = model_for(task), rows_for(task)
    metrics = trainer_for(model, None, tmp_path, trainer={"by_label": False}).evaluate(rows)
    losses, accuracies = {}, {}
    for name in GROUPS:
        words, labels, _ = stacked([row for row in rows if row["group"] == name])
        output = model(input_ids=words, labels=labels)
        chosen = output.logits.argmax(-1)
        if task == "causal":
            chosen, labels = chosen[:, :-1], labels[:, 1:]
        losses[name] = output.loss.item()
        accuracies[name] = (chosen == labels)[labels != -100].double().mean().item()
    for measure, expected, worst in (("loss", losses, max), ("accuracy", accuracies, min)):
        found = {name: metrics[f"eval_group_{measure}/{name}"] for name in GROUPS}
        assert found == pytest.approx(expected, abs=1e-5)
        assert metrics[f"eval_worst_group_{measure}"] == worst(found.values())


def test_the_best_checkpoint_is_the_average_that_was_scored_and_resumes_exactly(tmp_path):
    rows, held_out = rows_for("sequence"), rows_for("sequence", 40)

    def run(checkpoint=None, seed=0, **options):
        trainer = trainer_for(
            model_for("sequence", seed, hidden_dropout_prob=0.1),
            rows,
            tmp_path,
            kind=MinMaxTrainer,
            trainer={"eval_dataset": held_out},
            **{"eval_strategy": "steps", "save_strategy": "steps"},
            **{"eval_steps": 4, "save_steps": 4, "logging_steps": 4, "num_train_epochs": 4},
            **options,
        )
        trainer.train(checkpoint)
        return trainer

    # Asking for the highest loss makes an early checkpoint the best, as overfitting would.
    best = {"metric_for_best_model": "worst_group_loss", "greater_is_better": True}
    trainer = run(load_best_model_at_end=True, **best)
    assert trainer.state.best_global_step < 12
    assert trainer.evaluate()["eval_worst_group_loss"] == trainer.state.best_metric
    trainer.save_model(tmp_path / "final")
    for folder in (tmp_path / "final", trainer.state.best_model_checkpoint):
        loaded = transformers.BertForSequenceClassification.from_pretrained(folder)
        assert_close(loaded.state_dict(), trainer.model.state_dict(), 0)
    logged = [entry for entry in trainer.state.log_history if "loss" in entry][-1]
    assert logged["group_weight/few, label=1"] == trainer.minmax_optimizer.weights[3]

    unbroken = run()
    average = unbroken.minmax_optimizer.averaged_state_dict()
    assert_close(unbroken.model.state_dict(), average, 0)
    for step in (12, 4):
        resumed = run(str(tmp_path / f"checkpoint-{step}"), seed=1)
        assert_close(resumed.model.state_dict(), average, 0)


def test_training_again_starts_from_the_model_as_it_is(tmp_path):
    model, other = model_for("sequence"), model_for("sequence", seed=1)
    trainer, first = trainer_for(model, rows_for("sequence"), tmp_path), []
    trainer.train()
    model.load_state_dict(other.state_dict())
    model.register_forward_pre_hook(lambda *_: first.append(deepcopy(model.classifier.weight)))
    trainer.train()
    assert_close(first[0], other.classifier.weight, 0)
    kept = deepcopy(model.state_dict())
    with trainer.minmax_optimizer.averaged():
        assert_close(model.state_dict(), kept, 0)


def test_a_mixture_of_experts_keeps_its_load_balancing_loss(tmp_path):
    sizes = {"hidden_size": 8, "intermediate_size": 8, "num_hidden_layers": 1, "vocab_size": 11}
    sizes |= {"num_attention_heads": 1, "num_key_value_heads": 1, "num_local_experts": 3}
    config = transformers.MixtralConfig(
        output_router_logits=True, router_aux_loss_coef=1.0, **sizes
    )
    model, rows = transformers.MixtralForCausalLM(config), rows_for("causal", 16)
    words, labels, _ = stacked(rows)
    own = model(words, labels=labels).loss.item()  # In the first step, all rows weigh the same.
    trained = trainer_for(model, rows, tmp_path, max_steps=1).train()
    assert trained.training_loss == pytest.approx(own)


@pytest.mark.parametrize("remove", [True, False])
def test_a_missing_group_column_is_named(tmp_path, remove):
    rows = [{name: row[name] for name in ("input_ids", "labels")} for row in rows_for("sequence")]
    trainer = trainer_for(
        model_for("sequence"), rows, tmp_path, batch=2, remove_unused_columns=remove
    )
    with pytest.raises(InputError, match="no column 'group'"):
        trainer.train()
    with pytest.warns(FairMinMaxWarning, match="groups' metrics are missing"):
        trainer.evaluate(rows)
    unlabelled = [{"input_ids": row["input_ids"], "group": "few"} for row in rows]
    assert trainer.predict(unlabelled).predictions.shape == (48, 2)


@pytest.mark.parametrize(
    ("groups", "many", "few"),
    [
        (2, 0, 1),
        ([7, 3], 7, 3),
        ([1, 2], 1, 2),
        ([1, 2], 0, 1),
        (GROUPS, [True, False], [False, True]),
        (GROUPS, ["many"], [None, 1]),
    ],
)
def test_every_form_of_group_gives_the_same_run(tmp_path, groups, many, few):
    def run(rows, groups):
        options = {"trainer": {"groups": groups, "by_label": False}, "num_train_epochs": 1}
        trainer = trainer_for(model_for("sequence"), rows, tmp_path, **options)
        trainer.train()
        return trainer.evaluate(rows)["eval_worst_group_loss"]

    rows = rows_for("sequence")
    other = [row | {"group": few if row["group"] == "few" else many} for row in rows]
    assert run(other, groups) == pytest.approx(run(rows, GROUPS))


@pytest.mark.parametrize(
    ("changed", "options", "message"),
    [
        ({"group": "others"}, {}, "'others', which is not among"),
        ({"group": 2}, {}, r"outside 0\.\.1"),
        ({"w": -1.0}, {"weight_column": "w"}, "has the weight -1"),
        ({}, {"weight_column": "w"}, "no column 'w'"),
        ({"labels": [0.0, 1.0]}, {"minmax_options": {"classes": 2}}, "multi_label_classification"),
        (
            {"labels": 2},
            {"compute_loss_func": lambda outputs, *_, **__: outputs[0][:, 0]},
            "label 2",
        ),
        ({}, {"compute_loss_func": lambda outputs, *_, **__: outputs.loss}, "reduction='none'"),
    ],
)
def test_bad_input_is_refused(tmp_path, changed, options, message):
    rows = [row | changed for row in rows_for("sequence")]
    with pytest.raises(InputError, match=message):
        trainer_for(model_for("sequence"), rows, tmp_path, trainer=options).train()


@pytest.mark.parametrize(
    ("problem", "labels"), [("regression", [0.5, 2.0]), ("multi_label_classification", [0.0, 1.0])]
)
def test_regression_and_several_labels_use_the_models_loss(tmp_path, problem, labels):
    model = model_for("sequence", problem_type=problem).float()
    rows = [row | {"labels": labels, "group": "few"} for row in rows_for("sequence")]
    trainer = trainer_for(model, rows, tmp_path, num_train_epochs=1)
    trainer.train()
    metrics, (words, targets, _) = trainer.evaluate(rows), stacked(rows)
    assert metrics["eval_worst_group_loss"] == pytest.approx(
        model(words, labels=targets).loss.item()
    )
    assert ("eval_worst_group_accuracy" in metrics) == (problem != "regression")


@pytest.mark.parametrize("stream", [False, True])
def test_a_hugging_face_data_set_gives_the_same_run(tmp_path, stream):
    rows = [row | {"input_ids": row["input_ids"].tolist()} for row in rows_for("sequence")]
    table = datasets.Dataset.from_list(rows)
    table = table.to_iterable_dataset() if stream else table
    runs = [trainer_for(model_for("sequence"), d, tmp_path, max_steps=3) for d in (rows, table)]
    for trainer in runs:
        trainer.train()
    assert_close(runs[1].model.state_dict(), runs[0].model.state_dict(), 0)
    worst = [run.evaluate(run.train_dataset)["eval_worst_group_loss"] for run in runs]
    assert worst[0] == worst[1]


def test_packed_rows_train_and_score_as_padded_ones(tmp_path):
    def run(collator):
        torch.manual_seed(0)
        sizes = {"hidden_size": 8, "intermediate_size": 8, "num_attention_heads": 1}
        config = transformers.LlamaConfig(vocab_size=11, num_hidden_layers=1, **sizes)
        model, options = transformers.LlamaForCausalLM(config), {"data_collator": collator}
        trainer = trainer_for(model, rows, tmp_path, num_train_epochs=1, trainer=options)
        trainer.train()
        return {name: value for name, value in trainer.evaluate(rows).items() if "group" in name}

    def padded(batch):
        labels = [torch.tensor(row["input_ids"]) for row in batch]
        labels = torch.nn.utils.rnn.pad_sequence(labels, True, -100)
        return {"input_ids": labels.clamp_min(0), "labels": labels}

    rows = [
        {"input_ids": row["input_ids"][: 3 + k % 4].tolist(), "group": row["group"]}
        for k, row in enumerate(rows_for("causal"))
    ]
    assert run(transformers.DataCollatorWithFlattening()) == pytest.approx(run(padded), abs=1e-4)
    with pytest.raises(InputError, match="turned 16 rows into 1"):
        run(transformers.DataCollatorWithFlattening(return_position_ids=False))


def test_an_optimizer_taken_before_model_init_is_the_one_that_trains(tmp_path):
    def make():
        options = {"model_init": lambda: model_for("sequence", hidden_dropout_prob=0.1)}
        return trainer_for(None, rows_for("sequence"), tmp_path, max_steps=2, trainer=options)

    taken, untouched = make(), make()
    optimizer = taken.minmax_optimizer
    taken.train()
    untouched.train()
    assert optimizer.steps == 2
    assert_close(taken.model.state_dict(), untouched.model.state_dict(), 0)


def test_a_plain_trainers_checkpoint_goes_on(tmp_path):
    rows = rows_for("sequence")
    trainer = trainer_for(model_for("sequence"), rows, tmp_path, save_strategy="epoch")
    transformers.Trainer(model_for("sequence"), trainer.args, train_dataset=rows).train()
    with pytest.warns(FairMinMaxWarning, match="plain Trainer's"):
        trainer.train(str(tmp_path / "checkpoint-6"))
    assert trainer.minmax_optimizer.steps == 3
    assert {int(state["step"]) for state in trainer.optimizer.state.values()} == {9}


def test_every_hook_and_an_interrupted_run_have_the_average(tmp_path):
    class Exporting(transformers.TrainerCallback):
        def on_step_end(self, args, state, control, model, **_):
            if state.global_step == 5:
                kept["inner"] = deepcopy(model.classifier.state_dict())
                kept["averaged"] = trainer.minmax_optimizer.averaged_state_dict()
            if state.global_step == 8:
                raise KeyboardInterrupt

        def on_save(self, args, state, control, model, **_):
            kept["copy"] = deepcopy(model)

    kept, rows, model = {}, rows_for("sequence"), model_for("sequence")
    options = {"save_strategy": "steps", "save_steps": 4, "trainer": {"callbacks": [Exporting]}}
    trainer = trainer_for(model, rows, tmp_path, **options)
    with pytest.raises(KeyboardInterrupt):
        trainer.train()
    saved = type(model).from_pretrained(tmp_path / "checkpoint-4")
    assert_close(kept["copy"].state_dict(), saved.state_dict(), 0)
    assert_close(kept["inner"]["weight"], kept["averaged"]["classifier.weight"], 0)
    assert_close(model.state_dict(), trainer.minmax_optimizer.averaged_state_dict(), 0)
    assert b"fairminmax" not in pickle.dumps(kept["copy"])
