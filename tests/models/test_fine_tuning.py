import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import torch
from PIL import Image
from safetensors.numpy import load_file
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from fairminmax.encoders.image.encoder import ImageEncoder
from fairminmax.encoders.text.encoder import TextEncoder
from fairminmax.errors import InputError
from fairminmax.models.fine_tuning import training as fine_tuning
from tests.encoders.media import RESNET, cache, float32, forbid_loading, small_minilm  # noqa: F401
from tests.models.tuned_reviews import GROUP_IDS, LABELS, PARTS, X, sgd, tune
from tests.optim.loops.processes import ROOT, on_loopback


@pytest.fixture
def backbone(small_minilm):  # noqa: F811
    return small_minilm


def same(first, second):
    return first.keys() == second.keys() and all(np.array_equal(first[n], second[n]) for n in first)


def separation(encoder):
    """The distance between the classes' means, in units of the spread within them."""
    features = encoder.transform(X)
    bad, good = features[LABELS == 0], features[LABELS == 1]
    return np.linalg.norm(good.mean(0) - bad.mean(0)) / np.sqrt((good.var(0) + bad.var(0)).sum())


def test_tuning_parts_the_classes_and_saves_only_what_it_changed(backbone, tmp_path):
    tuned = tune(backbone, log_dir=tmp_path / "logs")
    assert separation(tuned) > separation(TextEncoder("review", backbone).fit(X))
    saved = tuned.to_dict()
    assert not any("word_embeddings" in name for name in saved["weights"])
    for other in (TextEncoder.from_dict(saved), pickle.loads(pickle.dumps(tuned))):
        other.cache = False
        np.testing.assert_allclose(other.transform(X[:3]), tuned.transform(X[:3]), atol=1e-5)
    events = EventAccumulator(str(tmp_path / "logs")).Reload()
    assert len(events.Scalars("validation/worst_group_accuracy")) == 4


def test_an_interrupted_run_resumes_exactly(backbone, tmp_path, monkeypatch):
    heard, folder = [], tmp_path / "checkpoints"

    def interrupt(stage, fraction):
        if stage == "Fine-tuning" and fraction == 0.75:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        tune(backbone, checkpoint_dir=folder, progress=interrupt)
    resumed = tune(backbone, checkpoint_dir=folder, progress=lambda *news: heard.append(news))
    assert heard == [("Fine-tuning", 0.75), ("Fine-tuning", 1.0)]
    assert same(resumed.tuned_weights, tune(backbone).tuned_weights)
    other = tune(backbone, checkpoint_dir=folder, seed=1, max_steps=1)
    assert not same(resumed.tuned_weights, other.tuned_weights)
    assert [path.suffix for path in folder.iterdir()] == [".safetensors"] * 2
    monkeypatch.delattr(fine_tuning, "train_model")
    assert same(resumed.tuned_weights, tune(backbone, checkpoint_dir=folder).tuned_weights)


def test_two_processes_give_what_one_gives(backbone, tmp_path):
    torchrun = "-m torch.distributed.run --standalone --local-addr 127.0.0.1 --nproc-per-node 2"
    program = ["-m", "tests.models.tuned_reviews", backbone, tmp_path]
    command = [sys.executable, *torchrun.split(), *program]
    subprocess.run(command, env=on_loopback(), cwd=ROOT, check=True, timeout=240)
    first, second = (load_file(tmp_path / f"{rank}.safetensors") for rank in (0, 1))
    assert same(first, second)
    alone = tune(backbone, base=sgd).tuned_weights
    start = TextEncoder("review", backbone).fit(X).new_backbone().state_dict()
    moved, apart = (
        sum(np.linalg.norm(np.asarray(w[n]) - alone[n]) for n in alone) for w in (start, first)
    )
    assert apart < 0.01 * moved
    assert len(list((tmp_path / "logs").glob("events.*"))) == 1  # Only one process writes.


@pytest.fixture
def given(monkeypatch):
    """What `train_model` is given. It still runs."""
    seen, train_model = {}, fine_tuning.train_model

    def watching(model, optimizer, batches, validation, **options):
        seen.update(names=optimizer.group_names, batch=next(iter(batches)))
        seen["history"] = train_model(model, optimizer, batches, validation, **options)

    monkeypatch.setattr(fine_tuning, "train_model", watching)
    return seen


def test_groups_known_only_on_validation_rows_choose_the_weights(backbone, given):
    group_ids = GROUP_IDS.copy()
    group_ids[PARTS["training"]] = -1
    tune(backbone, group_ids, max_steps=2)
    _, labels, groups = given["batch"]
    assert [given["names"][k] for k in groups] == [f"no known group, class {y}" for y in labels]
    assert labels.bincount().tolist() == [16, 16]
    assert len(given["history"].worst_group_accuracy) == 2


def test_groups_may_overlap_and_rows_may_have_weights(backbone, given):
    words = ["film", "was", "dull", "absent"]
    membership = np.column_stack([X.review.str.contains(word) for word in words])
    weights = np.where(np.arange(len(X)) % 3, 2.0, 0.0)
    tune(backbone, membership, sample_weight=weights, validation=[], max_steps=1)
    _, _, groups, weight = given["batch"]
    assert groups.shape == (32, 4)
    assert groups.sum(1).max() > 1
    assert (weight == 2).all()


def test_padding_is_cut_without_changing_the_features(backbone):
    network = TextEncoder("review", backbone).fit(X).new_backbone()
    texts = ["Good.", "A much longer text than the others. " * 3, "Bad.", "Not so bad.", ""]
    with torch.no_grad():
        alone = torch.cat([network(**network.prepare([text])) for text in texts])
        torch.testing.assert_close(network(**network.prepare(texts)), alone, atol=1e-5, rtol=0)


def test_an_image_backbone_is_tuned_once_every_file_has_been_read(tmp_path, monkeypatch):
    monkeypatch.setattr(fine_tuning, "BATCH_SIZE", 2)
    photos = pd.DataFrame({"photo": [tmp_path / f"{number}.png" for number in range(3)]})
    for number, path in enumerate(photos.photo):
        Image.fromarray(np.random.default_rng(number).integers(0, 256, (9, 9), np.uint8)).save(path)
    encoder, labels, heard = ImageEncoder("photo", RESNET).fit(photos), np.array([0, 1, 1]), []
    run = {"training": [0, 1], "validation": [2], "max_steps": 1}
    tuned = fine_tuning.fine_tune(encoder, photos, labels, labels, ["a", "b"], **run)
    assert not np.allclose(tuned.transform(photos[:1]), encoder.transform(photos[:1]), atol=1e-3)
    photos.photo[2].write_bytes(photos.photo[2].read_bytes()[:-60])
    run["progress"] = lambda stage, _: heard.append(stage)
    with pytest.raises(InputError, match=r"2\.png cannot be read"):
        fine_tuning.fine_tune(encoder, photos, labels, labels, ["a", "b"], **run)
    assert "Fine-tuning" not in heard


def test_ngrams_cannot_be_tuned():
    with pytest.raises(InputError, match="no network to fine-tune"):
        tune("ngrams")
