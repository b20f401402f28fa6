"""MinMaxCallback on the real library, against a plain loop."""

import pickle
from copy import deepcopy

import lightning
import pytest
import torch
import torch.nn.functional as F
from lightning.pytorch.callbacks import EarlyStopping, LambdaCallback, ModelCheckpoint
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from fairminmax import HedgeOGDOptimizer, fit_decision, group_metrics
from fairminmax.errors import FairMinMaxWarning, InputError
from fairminmax.integrations.lightning import MinMaxCallback
from tests.optim.loops.test_frameworks import LIGHTNING_NOISE

pytestmark = pytest.mark.filterwarnings(*LIGHTNING_NOISE, "ignore:Checkpoint directory .* exists")

X = torch.randn(128, 4, generator=torch.Generator().manual_seed(0))
GROUP = (torch.arange(128) % 4 == 0).long()
Y = (X[:, 0] + X[:, 1] * (1 - 2 * GROUP) > 0).long()


def loader(size=16):
    return DataLoader(TensorDataset(X, Y, GROUP), size)


class Classifier(lightning.LightningModule):
    def __init__(self, seed=0, average=True):
        super().__init__()
        torch.manual_seed(seed)
        self.model, self.average = nn.Linear(4, 2), average

    def loss(self, optimizer, x, y, group):
        losses = F.cross_entropy(self.model(x), y, reduction="none")
        return optimizer.weighted_loss(losses, group, label=y)

    def training_step(self, batch):
        return self.loss(self.optimizers(), *batch)

    def validation_step(self, batch, batch_idx, dataloader_idx=0):
        x, y, group = batch
        return {"logits": self.model(x), "label": y, "group": group}

    test_step = validation_step

    def configure_optimizers(self):
        return HedgeOGDOptimizer(self, 2, classes=2, average=self.average)

    @torch.no_grad()
    def metrics(self):
        chances = self.model(X).softmax(1)
        return group_metrics(Y, chances.argmax(1), GROUP, probabilities=chances, by_label=True)


def plain_loop(epochs, **options):
    module = Classifier(**options)
    optimizer = module.configure_optimizers()
    for batch in list(loader()) * epochs:
        optimizer.zero_grad()
        module.loss(optimizer, *batch).backward()
        optimizer.step()
    if optimizer.keeps_average:
        optimizer.adopt_average()
    return module


def trainer_with(*callbacks, **options):
    return lightning.Trainer(
        accelerator="cpu",
        callbacks=[MinMaxCallback(), *callbacks],
        logger=False,
        enable_checkpointing=any(isinstance(each, ModelCheckpoint) for each in callbacks),
        enable_progress_bar=False,
        enable_model_summary=False,
        **options,
    )


def assert_same(first, second, tolerance=0):
    torch.testing.assert_close(first.state_dict(), second.state_dict(), rtol=0, atol=tolerance)


@pytest.mark.parametrize(("parts", "average"), [(1, True), (2, True), (1, False)])
def test_fit_equals_the_plain_loop_and_validates_what_it_keeps(parts, average):
    module = Classifier(average=average)
    trainer = trainer_with(max_epochs=3, accumulate_grad_batches=parts, val_check_interval=0.5)
    trainer.fit(module, loader(16 // parts), loader(50))
    assert_same(module, plain_loop(3, average=average), 0 if parts == 1 else 1e-4)
    logged, expected = trainer.callback_metrics, module.metrics()
    assert logged["val_worst_group_loss"] == pytest.approx(expected.worst_group_loss)
    assert logged["val_worst_group_accuracy"] == pytest.approx(expected.worst_group_accuracy)
    assert logged["val_overall_accuracy"] == pytest.approx(expected.accuracy)


@pytest.mark.parametrize("weights_only", [False, True])
def test_the_best_checkpoint_loads_and_tests_as_the_model_that_was_scored(tmp_path, weights_only):
    # Asking for the highest loss makes an early epoch the best, as overfitting would.
    best = ModelCheckpoint(
        tmp_path, monitor="val_worst_group_loss", mode="max", save_weights_only=weights_only
    )
    module, trainer = Classifier(), trainer_with(best, max_epochs=5)
    trainer.fit(module, loader(), loader())
    score = pytest.approx(best.best_model_score.item())
    assert module.metrics().worst_group_loss != score
    loaded = Classifier.load_from_checkpoint(best.best_model_path, seed=1)
    assert loaded.metrics().worst_group_loss == score
    (tested,) = trainer.test(module, loader(), ckpt_path="best", verbose=False)
    assert tested["test_worst_group_loss"] == score
    validated = trainer_with().validate(loaded, [loader(), loader()], verbose=False)
    assert validated[1]["val_worst_group_loss/loader_1"] == score


@pytest.mark.parametrize("when", ["epoch end", "in validation", "after fit"])
def test_a_checkpoint_holds_the_average_and_resumes_exactly(tmp_path, when):
    file = tmp_path / "last.ckpt"
    hook = {"epoch end": "on_train_epoch_end", "in validation": "on_validation_epoch_end"}.get(when)
    save = LambdaCallback(
        **{hook: lambda trainer, _: trainer.save_checkpoint(file)} if hook else {}
    )
    module, trainer = Classifier(), trainer_with(save, max_epochs=2)
    trainer.fit(module, loader(), loader())
    if when == "after fit":
        trainer.save_checkpoint(file)
    assert_same(module, plain_loop(2))
    assert_same(Classifier.load_from_checkpoint(file, seed=1), module)
    resumed = Classifier(seed=1)
    trainer_with(max_epochs=4).fit(resumed, loader(), loader(), ckpt_path=file)
    assert_same(resumed, plain_loop(4))


def test_resuming_a_finished_run_gives_the_average(tmp_path):
    trainer = trainer_with(max_epochs=2)
    trainer.fit(Classifier(), loader(), loader())
    trainer.save_checkpoint(tmp_path / "last.ckpt")
    resumed = Classifier(seed=1)
    trainer_with(max_epochs=2).fit(resumed, loader(), loader(), ckpt_path=tmp_path / "last.ckpt")
    assert_same(resumed, plain_loop(2))


def test_an_error_in_validation_leaves_the_average():
    def fail(*_):
        raise ZeroDivisionError

    module, failing = Classifier(), LambdaCallback(on_validation_batch_end=fail)
    with pytest.raises(ZeroDivisionError):
        trainer_with(failing, max_epochs=2, num_sanity_val_steps=0).fit(module, loader(), loader())
    assert_same(module, plain_loop(1))


def test_another_optimizer_and_half_a_prediction_are_refused():
    module = Classifier()
    module.configure_optimizers = lambda: torch.optim.SGD(module.parameters())
    with pytest.raises(InputError, match="found no HedgeOGDOptimizer"):
        trainer_with(max_epochs=1).fit(module, loader(), loader())
    module.validation_step = lambda batch: {"group": batch[2], "logits": batch[0]}
    with pytest.raises(InputError, match="without 'label'"):
        trainer_with().validate(module, loader())


class Keeping(Classifier):
    """Keeps the model in each way that people do, by epoch."""

    def keep(self, way, model):
        KEPT.setdefault(self.current_epoch, {})[way] = model.weight.detach().clone()

    def on_validation_epoch_end(self):
        self.keep("scored", self.model)
        self.keep("whole copy", deepcopy(self).model)

    def on_validation_end(self):
        self.keep("after validation", pickle.loads(pickle.dumps(self.model)))

    def on_train_epoch_end(self):
        self.keep("end of epoch", deepcopy(self.model))

    def on_save_checkpoint(self, checkpoint):
        self.keep("checkpoint", self.model)


KEPT = {}


def test_every_hook_finds_the_weights_that_were_scored(tmp_path):
    def export(trainer, module, *_):
        inner = module.model.state_dict()["weight"].clone()
        assert torch.equal(inner, trainer.optimizers[0].averaged_state_dict()["model.weight"])

    module, callbacks = (
        Keeping(),
        (ModelCheckpoint(tmp_path), LambdaCallback(on_train_batch_end=export)),
    )
    trainer_with(*callbacks, max_epochs=2, num_sanity_val_steps=0).fit(module, loader(), loader())
    for kept in KEPT.values():
        assert len(kept) == 5
        assert all(torch.equal(weight, kept["scored"]) for weight in kept.values())
    assert_same(module, plain_loop(2))


def test_what_a_hook_writes_between_epochs_is_trained_from():
    def prune(trainer, module):
        module.model.bias.data.zero_()

    def note(trainer, module, batch, batch_idx):
        firsts.extend([module.model.bias.abs().sum().item()] * (batch_idx == 0))

    firsts, hooks = [], LambdaCallback(on_train_epoch_end=prune, on_train_batch_start=note)
    trainer_with(hooks, max_epochs=2).fit(Classifier(), loader(), loader())
    assert firsts[0] > firsts[1] == 0


def fit_returning(change, *callbacks):
    module = Classifier()
    module.validation_step = lambda batch: change(module.model(batch[0]), *batch[1:])
    trainer = trainer_with(*callbacks, max_epochs=2, num_sanity_val_steps=0)
    trainer.fit(module, loader(), loader(128))
    assert trainer.global_step == 16
    return module.model(X).detach(), trainer.callback_metrics


def outputs(logits, label, group):
    return {"logits": logits, "label": label, "group": group}


PADDED = torch.stack(
    [Y, Y.masked_fill(torch.arange(128) % 3 == 0, -100), torch.full_like(Y, -100)], 1
)
TAGS = torch.stack([Y, GROUP], 1).float()


@pytest.mark.parametrize(
    ("change", "hits", "counts"),
    [
        (
            lambda z, y, g: outputs(z[:, None].expand(-1, 3, -1), PADDED, g),
            lambda z: z.argmax(1, keepdim=True) == PADDED,
            PADDED != -100,
        ),
        (
            lambda z, y, g: outputs(z[..., None].expand(-1, -1, 3), PADDED, F.one_hot(g)),
            lambda z: z.argmax(1, keepdim=True) == PADDED,
            PADDED != -100,
        ),
        (
            lambda z, y, g: outputs(z, TAGS, ["ab"[k] for k in g]),
            lambda z: (z > 0) == TAGS,
            TAGS >= 0,
        ),
    ],
    ids=["tokens", "classes first", "several labels"],
)
def test_tokens_and_several_labels_are_measured(change, hits, counts):
    logits, logged = fit_returning(change)
    each = [hits(logits)[counts & (k == GROUP)[:, None]].float().mean() for k in range(2)]
    assert logged["val_worst_group_accuracy"] == pytest.approx(min(each))


NEXT = F.one_hot(torch.arange(1, 7).expand(128, -1), 8).float(), torch.arange(6).expand(128, -1)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda z, y, g: outputs(z.index_fill(0, y[:1], torch.nan), y, g), "1 of the 128"),
        (lambda z, y, g: outputs(z, y + 1, g), "no class of the model"),
        (lambda z, y, g: outputs(z[:, 0], X[:, 0], g), "regression"),
        (lambda z, y, g: outputs(z, y, [None] * 128), "known group"),
        (lambda z, y, g: outputs(*NEXT, g), "causal language model"),
        (lambda z, y, g: {"logits": z, "group": g}, "without 'label'"),
    ],
)
def test_what_cannot_be_measured_gives_a_warning_and_training_goes_on(change, message, tmp_path):
    watched = {"monitor": "val_worst_group_accuracy", "mode": "max"}
    with pytest.warns(FairMinMaxWarning, match=message):
        _, logged = fit_returning(
            change, ModelCheckpoint(tmp_path, **watched), EarlyStopping(**watched)
        )
    assert logged["val_worst_group_accuracy"].isnan()
    assert "val_worst_group_loss" not in logged


def test_a_group_that_validation_lacks_is_pointed_out():
    with pytest.warns(FairMinMaxWarning, match="1 of the 2 groups"):
        fit_returning(lambda z, y, g: outputs(z, y, g * 0))


def test_the_decision_is_that_of_the_validation_rows():
    module, trainer = Classifier(), trainer_with(max_epochs=1)
    trainer.fit(module, loader(), loader(50))
    decision, logits = (
        trainer.callbacks[0].fit_decision(trainer, tradeoff=1.0),
        module.model(X).detach(),
    )
    expected = fit_decision(logits, Y, 1 - GROUP, tradeoff=1.0)
    torch.testing.assert_close(decision(logits), expected(logits), atol=1e-4, rtol=0)


def test_a_run_that_never_uses_the_average_is_told():
    trainer = trainer_with(max_epochs=1)
    trainer.callbacks.pop(0)
    with pytest.warns(FairMinMaxWarning, match="MinMaxCallback"):
        trainer.fit(Classifier(), loader(), loader())
