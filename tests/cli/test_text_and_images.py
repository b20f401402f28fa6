"""The commands on texts and images. Where a message names a remedy, the test follows it."""

import io
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from PIL import Image

from fairminmax import MinMaxClassifier, save_model
from tests.encoders.media import cache, float32  # noqa: F401
from tests.encoders.tiny_models import save_image_model, save_text_model

TRAIN = (
    "--target label --group about --no-by-label --model linear --max-steps 60 --folds 1 --out run"
)


@pytest.fixture
def posts():
    rng = np.random.default_rng(0)
    label = rng.choice(["good", "bad"], 200)
    filler = [" ".join(rng.choice(["the", "hotel", "taxi", "was"], 8)) for _ in label]
    about = rng.choice(["women", "Muslim", "women|Muslim"], 200)
    title = np.where(label == "good", "great", "dull")
    return pd.DataFrame({"title": title, "body": filler, "about": about, "label": label})


@pytest.mark.parametrize("file", ["posts.csv", "posts.jsonl"])
def test_a_post_is_in_each_group_that_it_names(run, posts, file):
    lists = posts.assign(about=posts.about.str.split("|"))
    posts.to_csv("posts.csv", index=False)
    lists.to_json("posts.jsonl", orient="records", lines=True)
    train = f"train {file} {TRAIN} --text title --text body --backbone ngrams --json --overwrite"
    audit, remedy = (
        f"audit {file} --target label --prediction label --group about --no-by-label",
        [],
    )
    if file == "posts.csv":
        assert "--group-separator '|'" in run(train).out
        remedy = ["--group-separator", "|"]
    else:
        assert "yes/no column" in run(f"train {file} --target about --group label").err
    for command in train, f"{audit} --json":
        groups = run(command, *remedy).json()["test"]["groups"]
        assert [group["key"] for group in groups] == ["muslim", "women"]
    assert run(f"predict run {file} --json").json()["predictions"] == posts.label.tolist()


def test_a_text_model_goes_to_a_server_with_or_without_its_backbone(run, posts, monkeypatch):
    save_text_model(Path("bert"))
    posts = posts.assign(text=posts.title + " " + posts.body).drop(columns=["title", "body"])
    posts.to_csv("posts.csv", index=False)
    assert "--text text" in run(f"train posts.csv {TRAIN}").err
    train = f"train posts.csv {TRAIN} --text text --backbone bert --group-separator |"
    assert "Try --device cpu" in run(f"{train} --device abacus").err
    trained = run(f"{train} --device cpu --max-tokens 3 --bundle --json")
    assert "texts in 'text' are cut at 3 tokens" in trained.out
    Path("bert").rename("moved")
    Path("lines.txt").write_text('great, "the hotel\ndull; taxi\n')
    monkeypatch.setenv("FAIRMINMAX_CACHE", "on the server")
    assert run("predict run lines.txt --json").json()["predictions"] == ["good", "bad"]
    shutil.rmtree("run/bundled-backbone")
    Path("lines.txt").write_text("text\ndull\n")
    assert "--backbone FOLDER" in run("predict run lines.txt").err
    assert "Try --device cpu" in run("predict run lines.txt --backbone moved --device abacus").err
    assert run("predict run lines.txt --backbone moved --json").json()["predictions"] == ["bad"]


def test_a_folder_of_images_is_predicted_past_a_damaged_file(run):
    images = [Image.new("L", (16, 16), shade) for shade in (0, 20, 200, 220)]
    model = MinMaxClassifier("linear", image="photo", backbone=save_image_model(Path("resnet")))
    save_model(model.set_params(max_steps=60).fit(images, ["dark"] * 2 + ["light"] * 2), "run")
    Path("photos/deep").mkdir(parents=True)
    for name, image in zip(["a.PNG", "b.jpg", "deep/c.png", "._a.png"], images, strict=True):
        image.save(Path("photos", name))
    Path("photos/b.jpg").write_bytes(Path("photos/b.jpg").read_bytes()[:-30])
    Path("photos/notes.txt").touch()
    assert "give --skip-unreadable" in run("predict run photos").err
    result = run("predict run photos --skip-unreadable")
    scored = pd.read_csv(io.StringIO(result.out), keep_default_na=False)
    assert scored.photo.tolist() == ["a.PNG", "b.jpg", "deep/c.png"]
    assert scored.prediction.tolist() == ["dark", "", "light"]
    assert all(each in result.err for each in ("1 of 3 images", "b.jpg", "notes.txt"))

    Path("photos/list.csv").write_text("id,photo\n1,gone.png\n2,deep\n3,\n4,a.PNG\n")
    answers = run("predict run photos/list.csv --skip-unreadable --json").json()
    assert answers["predictions"] == [None, None, None, "dark"]
    shutil.copy("photos/list.csv", "elsewhere.csv")
    assert "None of the 4" in run("predict run elsewhere.csv --skip-unreadable").err


def test_a_text_and_an_image_each_get_their_backbone_beside_other_columns(run, posts, monkeypatch):
    save_text_model(Path("bert"))
    save_image_model(Path("resnet"))
    Image.new("RGB", (8, 8)).save("a.png")
    posts = posts.assign(photo="a.png", likes=posts.index % 7, about=posts.about.str.split("|"))
    posts.drop(columns="body").to_parquet("posts.parquet")
    train = f"train posts.parquet {TRAIN} --text title --image photo"
    assert "--backbone text=NAME" in run(f"{train} --backbone bert").err
    assert run(f"{train} --backbone text=bert --backbone image=resnet").code == 0
    Path("moved").mkdir()
    for name in "bert", "resnet":
        shutil.move(name, "moved")
    monkeypatch.setenv("FAIRMINMAX_CACHE", "on the server")
    copies = "--backbone moved/resnet --backbone moved/bert"
    answers = run(f"predict run posts.parquet {copies} --json").json()
    assert answers["predictions"] == posts.label.tolist()
    assert "reads 'title'; 'likes' beside 'photo'" in run("predict run .").err
