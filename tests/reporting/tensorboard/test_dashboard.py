"""What the dashboard logs, read back with TensorBoard's own reader."""

import re

import markdown
import numpy as np
import pytest
import torch
from tensorboard.plugins.custom_scalar import layout_pb2
from tensorboard.plugins.custom_scalar.metadata import CONFIG_SUMMARY_TAG
from tensorboard.plugins.hparams import metadata as hparams

from fairminmax import Dashboard, HedgeOGDOptimizer, group_metrics
from fairminmax.errors import InputError
from fairminmax.training import train_model
from tests.reporting.examples import AWKWARD_NAMES, metrics_with
from tests.reporting.tensorboard.runs import curves, group_curves, play, quadratic, read


def charts(folder):
    """{title: the tags that the layout draws on that chart}."""
    events = read(folder)
    tags = [tag for run in (folder, *folder.glob("groups/*")) for tag in curves(run)]
    stored = events.Tensors(CONFIG_SUMMARY_TAG)[0].tensor_proto.string_val[0]
    return {
        chart.title: {
            tag for tag in tags if any(re.match(pattern, tag) for pattern in chart.multiline.tag)
        }
        for category in layout_pb2.Layout.FromString(stored).category
        for chart in category.chart
    }


def test_losses_weights_cost_and_r1_equal_the_arithmetic(tmp_path):
    optimizer = quadratic()
    with Dashboard(optimizer, tmp_path, every=10):
        losses, weights = play(optimizer, 25)
    found = curves(tmp_path)
    assert {tuple(curve) for curve in found.values()} == {(1, 10, 20, 25)}
    for t in (1, 10, 20, 25):
        for k, name in enumerate("abc"):
            assert found[f"group_loss/{name}"][t] == pytest.approx(losses[t - 1, k])
            assert found[f"group_weight/{name}"][t] == pytest.approx(weights[t, k])
            assert found[f"group_cumulative_loss/{name}"][t] == pytest.approx(losses[:t, k].sum())
        cost = losses[:t].sum(0).max()
        assert found["hedge/cost"][t] == pytest.approx(cost)
        assert found["hedge/R1"][t] == pytest.approx(cost - (weights[:t] * losses[:t]).sum())
        assert found["hedge/effective_groups"][t] == pytest.approx(
            np.prod(weights[t] ** -weights[t])
        )


def train_on_rows(optimizer, steps):
    (x,) = optimizer.param_groups[0]["params"]
    group, noise = torch.arange(3).repeat(8), torch.Generator().manual_seed(0)
    means, weights = [], []
    for _ in range(steps):
        weights.append(optimizer.weights)
        optimizer.zero_grad()
        losses = (x - group - torch.randn(24, generator=noise)) ** 2
        optimizer.weighted_loss(losses, group).backward()
        optimizer.step()
        means.append(losses.detach().view(8, 3).mean(0))
    return torch.stack(means).numpy(), torch.stack(weights).numpy()


def test_steps_that_hedge_pools_are_all_counted_and_looking_changes_nothing(tmp_path):
    watched, alone = quadratic(), quadratic()
    with Dashboard(watched, tmp_path, every=7):
        losses, weights = train_on_rows(watched, 245)
    found = curves(tmp_path)
    for t in (196, 203, 210, 238, 245):
        cost = losses[:t].sum(0).max()
        assert found["hedge/cost"][t] == pytest.approx(cost)
        assert found["hedge/R1"][t] == pytest.approx(cost - (weights[:t] * losses[:t]).sum())
    assert found["group_loss/a"][210] == pytest.approx(losses[200:210, 0].mean())
    np.testing.assert_array_equal(train_on_rows(alone, 245)[1], weights)


def test_a_group_has_no_curve_until_it_is_seen(tmp_path):
    optimizer = quadratic(["early", "late"])
    (x,) = optimizer.param_groups[0]["params"]
    with Dashboard(optimizer, tmp_path, every=1):
        for group in ([0, 0], [0, 0], [0, 1]):
            optimizer.zero_grad()
            optimizer.weighted_loss((x - torch.ones(2)) ** 2, torch.tensor(group)).backward()
            optimizer.step()
    found = curves(tmp_path)
    assert (list(found["group_loss/early"]), list(found["group_loss/late"])) == ([1, 2, 3], [3])


def test_validation_is_logged_by_group_and_an_empty_group_is_left_out(tmp_path):
    optimizer = quadratic()
    metrics = group_metrics(
        [1, 0, 1, 0], [1, 0, 0, 0], [0, 0, 1, 1], group_names="abc", probabilities=[0.8] * 4
    )
    with Dashboard(optimizer, tmp_path) as dashboard:
        dashboard.log_validation(metrics)
        play(optimizer, 3)
        dashboard.log_validation(metrics)
        dashboard.log_validation(metrics)
    found = curves(tmp_path)
    assert found["group_accuracy/a"] == {0: 1, 3: 1}
    assert found["group_accuracy/b"] == found["validation/worst_group_accuracy"] == {0: 0.5, 3: 0.5}
    assert found["validation/accuracy"] == {0: 0.75, 3: 0.75}
    assert found["validation/worst_group_loss"][3] == pytest.approx(-np.log(0.8 * 0.2) / 2)
    assert "group_accuracy/c" not in found
    assert list(found["hedge/cost"]) == [1, 3]


def test_every_curve_is_on_a_chart_and_no_chart_is_empty(tmp_path):
    optimizer = quadratic()
    with Dashboard(optimizer, tmp_path, optimum=1.0, bound=lambda t: t) as dashboard:
        play(optimizer, 2)
        dashboard.log_validation(metrics_with(90, 80, 70))
    drawn = charts(tmp_path)
    assert all(drawn.values())
    assert set().union(*drawn.values()) == set(curves(tmp_path)).union(
        *group_curves(tmp_path).values()
    )
    assert drawn["Loss by group"] == {"group_loss/a", "group_loss/b", "group_loss/c"}


def test_no_regret_is_shown_without_an_optimum(tmp_path):
    optimizer = quadratic()
    with Dashboard(optimizer, tmp_path):
        play(optimizer, 2)
    assert not [tag for tag in curves(tmp_path) if "regret" in tag]
    assert [tags for title, tags in charts(tmp_path).items() if "regret" in title.lower()] == [
        {"hedge/R1"}
    ]


def test_groups_appear_under_their_names_whatever_those_hold(tmp_path):
    names = [*AWKWARD_NAMES, "a b", "a_b", "tab\t", "tab\\t", "lone \ud800"]
    optimizer = quadratic(names)
    with Dashboard(optimizer, tmp_path):
        losses, _ = play(optimizer, 1)
    changed = {
        "<script>alert(1)</script>": "<script>alert\u27681\u2769</script>",
        "\x1b[2Jwiped\nline": "\\x1b[2Jwiped\\nline",
        "a/b (c)+ | *d*": "a/b \u2768c\u2769+ | *d*",
        "tab\t": "tab\\t",
        "tab\\t": "tab\\t \u27682\u2769",
        "lone \ud800": "lone \\ud800",
    }
    shown = [changed.get(name, name) for name in names]
    found = curves(tmp_path)
    assert [found[f"group_loss/{name}"][1] for name in shown] == pytest.approx(losses[0])
    assert len(charts(tmp_path)["Loss by group"]) == len(names)
    runs = group_curves(tmp_path)
    for run, name in zip(runs, shown, strict=True):
        assert run[3:33] == name.replace("/", "\u2215")[:30]


@pytest.mark.parametrize("stem", ["long " * 15, "長" * 200])
def test_the_cells_of_a_long_group_keep_their_labels(tmp_path, stem):
    optimizer = quadratic([stem], classes=2)
    with Dashboard(optimizer, tmp_path):
        play(optimizer, 1)
    assert [run[-7:] for run in group_curves(tmp_path)] == ["label=0", "label=1"]


@pytest.mark.parametrize("kind", [torch.optim.Adam, torch.optim.SGD])
def test_a_plain_optimizer_shares_the_validation_tags_and_resumes(tmp_path, kind):
    batches = [(torch.eye(2), torch.tensor([0, 1]), ["a", "b"])] * 3
    for epochs in 2, 3:
        model = torch.nn.Linear(2, 2)
        optimizer, folder = kind(model.parameters()), tmp_path / "run"
        with Dashboard(optimizer, folder) as dashboard:
            options = {"epochs": epochs, "checkpoint": tmp_path / "run.pt", "dashboard": dashboard}
            train_model(model, optimizer, batches, batches, **options)
    found = curves(folder)
    assert list(found["validation/worst_group_accuracy"]) == [3, 6, 9]
    assert list(found["group_accuracy/b"]) == [3, 6, 9]


@pytest.mark.parametrize(("groups", "first_chart"), [(7, 7), (8, 4), (13, 7), (14, 7)])
def test_each_group_has_a_run_and_no_chart_more_lines_than_colours(tmp_path, groups, first_chart):
    optimizer, ids = quadratic(groups), np.arange(groups)
    with Dashboard(optimizer, tmp_path, every=2) as dashboard:
        play(optimizer, 4)
        metrics = group_metrics(ids % 2, 0 * ids, ids, group_names=optimizer.group_names)
        dashboard.log_validation(metrics)
        dashboard.log_validation(metrics)
    found, runs = curves(tmp_path), group_curves(tmp_path)
    assert list(runs) == [f"{k + 1:02} {k}" for k in ids]
    for k, run in enumerate(runs.values()):
        assert run == {
            f"by_group/{measure}" + "_2" * (k >= first_chart): found[f"group_{measure}/{k}"]
            for measure in ("loss", "weight", "accuracy", "cumulative_loss")
        }
    assert ("Loss of each group, continued" in charts(tmp_path)) == (groups > 7)


def test_validation_groups_that_keep_changing_make_a_bounded_number_of_runs(tmp_path):
    optimizer = quadratic()
    with Dashboard(optimizer, tmp_path) as dashboard:
        for name in range(40):
            play(optimizer, 1)
            dashboard.log_validation(group_metrics([0], [0], [name]))
    assert len(group_curves(tmp_path)) == 28
    assert curves(tmp_path)["group_accuracy/39"] == {40: 1}


def test_hundreds_of_groups_show_the_worst_few_and_a_histogram(tmp_path):
    optimizer = quadratic(300)
    with Dashboard(optimizer, tmp_path) as dashboard:
        losses, _ = play(optimizer, 1)
        group = np.arange(300).repeat(2)
        dashboard.log_validation(group_metrics(np.ones(600, int), (group >= 5) * 1, group))
    drawn, events = charts(tmp_path), read(tmp_path)
    for title, tag, groups in [
        ("Loss by group, worst 5 at a time", "group_loss", range(295, 300)),
        ("Hedge weight by group, top 5 at a time", "group_weight", range(295, 300)),
        ("Accuracy by group, worst 5 at a time", "group_accuracy", range(5)),
    ]:
        assert drawn[title] == {f"{tag}/{k}" for k in groups}
    spread = events.Histograms("all_groups/group_loss")[0].histogram_value
    assert (spread.num, spread.max, spread.sum) == (300, 299**2, pytest.approx(losses.sum()))
    assert spread.bucket == np.histogram(losses, len(spread.bucket))[0].tolist()


def test_groups_too_small_to_be_the_worst_do_not_crowd_it_out(tmp_path):
    group = np.array([0, 1, 2, 2, 2, 3, 3, 3])
    metrics = group_metrics(np.ones(8, int), [0, 0, 1, 1, 1, 0, 1, 1], group, min_count=3)
    Dashboard(quadratic(4), tmp_path, max_groups=1).log_validation(metrics)
    assert [tag for tag in curves(tmp_path) if "group_accuracy/" in tag] == ["group_accuracy/3"]


def test_a_histogram_of_even_weights_holds_every_group(tmp_path):
    optimizer = quadratic(30, hedge_lr=0)
    with Dashboard(optimizer, tmp_path):
        play(optimizer, 1)
    spread = read(tmp_path).Histograms("all_groups/group_weight")[0].histogram_value
    assert (sum(spread.bucket), spread.sum) == (30, pytest.approx(1))


def test_settings_reach_the_text_and_hparams_tabs_as_they_are(tmp_path):
    optimizer = quadratic()
    settings = {"lr": 0.5, "seed": np.int64(3), "note": "a|b *c* <i>", "widths": (8, 8)}
    with Dashboard(optimizer, tmp_path, settings=settings):
        play(optimizer, 1)
    events = read(tmp_path)
    page = markdown.markdown(
        events.Tensors("settings")[0].tensor_proto.string_val[0].decode(), extensions=["tables"]
    )
    assert "<td>a|b *c* &lt;i&gt;</td>" in page.replace("&#124;", "|").replace("&#42;", "*")
    content = events.SummaryMetadata(hparams.SESSION_START_INFO_TAG).plugin_data.content
    session = hparams.parse_session_start_info_plugin_data(content)
    row = session.hparams
    assert session.group_name.startswith(tmp_path.name)
    assert [row[name].number_value for name in ("lr", "seed", "groups")] == [0.5, 3, 3]
    assert (row["base"].string_value, row["widths"].string_value) == ("OGD", "(8, 8)")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"every": 0}, "every"),
        ({"max_groups": 2.5}, "max_groups"),
        ({"optimum": float("nan")}, "finite number"),
        ({"optimum": "best"}, "finite number"),
        ({"bound": lambda t: t}, "without optimum"),
        ({"optimum": 1, "bound": 5}, "function of the round"),
        ({"settings": ["lr"]}, "settings must be a dict"),
        ({"log_dir": None}, "log folder or a"),
        ({"log_dir": "s3://bucket/run"}, "SummaryWriter"),
        ({"optimizer": torch.nn.Linear(1, 1)}, "not a Linear"),
        ({"optimizer": torch.optim.SGD([torch.ones(1)]), "optimum": 1}, "needs a HedgeOGD"),
        ({"optimizer": quadratic(tradeoff=0.5), "optimum": 1}, "tradeoff=0.5"),
    ],
)
def test_bad_options_are_refused_before_anything_is_written(tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        Dashboard(**{"optimizer": quadratic(), "log_dir": tmp_path} | options)
    assert not any(tmp_path.iterdir())


def test_log_validation_names_what_it_takes(tmp_path):
    with pytest.raises(InputError, match="result of group_metrics"):
        Dashboard(quadratic(), tmp_path).log_validation({"accuracy": 0.5})


def test_blocks_and_bandit_feedback_are_logged(tmp_path):
    blocked = quadratic(block_size=4)
    with Dashboard(blocked, tmp_path / "blocked", every=4):
        losses, _ = play(blocked, 8)
    cost = curves(tmp_path / "blocked")["hedge/cost"]
    assert cost == pytest.approx({4: losses[:4].sum(0).max() / 4, 8: losses.sum(0).max() / 4})

    x = torch.zeros(2, dtype=torch.float64)
    bandit = HedgeOGDOptimizer([x], 2, feedback="two-point", probe_radius=1e-6)
    with Dashboard(bandit, tmp_path / "bandit"):
        bandit.step(lambda: bandit.weighted_loss((x - torch.tensor([1, 3])) ** 2))
    assert curves(tmp_path / "bandit")["hedge/cost"] == pytest.approx({1: 9})
