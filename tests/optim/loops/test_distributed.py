"""Two gloo ranks, under DDP and FSDP2, equal one process on the joined batches."""

import subprocess
import sys

import pytest
import torch

from fairminmax import BalancedBatchSampler
from tests.optim.loops.processes import ROOT, on_loopback
from tests.optim.loops.two_ranks import RESUMED, RUNS
from tests.optim.support import (
    assert_near,
    assert_same_run,
    batches,
    pair,
    train,
    train_masked,
    with_mask,
)


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    """Look up what both ranks found in a scenario. Starting is slow, so one launch runs all."""
    folder = tmp_path_factory.mktemp("ranks")
    command = [sys.executable, "-m", "tests.optim.loops.two_ranks"]
    processes = [
        subprocess.Popen([*command, str(rank), folder], cwd=ROOT, env=on_loopback())
        for rank in range(2)
    ]
    try:
        assert [process.wait(timeout=600) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()
    found = [torch.load(folder / f"{rank}.pt") for rank in range(2)]

    def look_up(name):
        for scenarios in found:
            if isinstance(scenarios[name], dict) and "error" in scenarios[name]:
                pytest.fail(scenarios[name]["error"])
        return [scenarios[name] for scenarios in found]

    return look_up


def one_process(name):
    _, steps, options = RUNS[name]
    return train(*pair(**options), batches(steps), bandit="feedback" in options)


@pytest.mark.parametrize("name", RUNS)
def test_two_ranks_equal_one_process_at_one_all_reduce_a_step(ranks, name):
    first, second = ranks(name)
    assert_same_run(first["outcome"], second["outcome"])
    assert_same_run(first["outcome"], one_process(name), 1e-9)
    assert first["all-reduces"] == RUNS[name][1]


@pytest.mark.parametrize(("name", "how"), RESUMED)
def test_a_resumed_run_equals_an_unbroken_one(ranks, name, how):
    for resumed, unbroken in zip(ranks(f"{name} {how}"), ranks(name), strict=True):
        assert_same_run(resumed, unbroken["outcome"])


def test_accumulating_under_no_sync(ranks):
    for found in ranks("accumulate"):
        assert_same_run(found, one_process("ddp adam"), 1e-9)


def test_a_sharded_model_predicts_with_its_average_and_then_trains_on(ranks):
    model, optimizer = train(*pair(), batches(3))
    optimizer.adopt_average()
    for found in ranks("evaluate_sharded"):
        assert_near(model(batches(1)[0][0]), found["predictions"], 1e-9)
        assert_same_run(found["outcome"], one_process("fsdp"), 1e-9)


def test_parameters_swapped_for_sharded_ones_are_followed(ranks):
    for found in ranks("sharded_afterwards"):
        assert_same_run(found, one_process("fsdp"), 1e-9)


def test_masked_losses_on_two_ranks_equal_one_process(ranks):
    expected = train_masked(*pair(**RUNS["ddp adam"][2]), map(with_mask, batches(6)))
    for found in ranks("masked"):
        assert_same_run(found, expected, 1e-9)


def test_ranks_with_uneven_inputs_end_alike_and_train_on(ranks):
    first, second = ranks("uneven")
    assert first["joined"]["rounds"] == 5
    for stage in "joined", "later":
        assert_same_run(first[stage], second[stage])


def test_a_batch_dropped_on_the_model_leaves_no_trace(ranks):
    for found in ranks("dropped"):
        assert_same_run(found, one_process("ddp adam"), 1e-9)


def test_a_sharded_model_hands_out_its_average(ranks):
    for found in ranks("shipped"):
        torch.testing.assert_close(found, dict(train(*pair(), batches(3))[1].averaged_state_dict()))


def test_a_process_group_keeps_other_ranks_out(ranks):
    for rank, found in enumerate(ranks("apart")):
        assert_same_run(found, train(*pair(), batches(3 + rank, seed=rank)))


def test_a_nan_on_one_rank_is_skipped_on_both(ranks):
    for found in ranks("nan_on_one_rank"):
        for name in "weights", "parameters":
            assert torch.equal(found[name], found["before"][name])


def test_bandit_feedback_on_sharded_parameters_is_refused(ranks):
    assert all("FSDP" in message for message in ranks("sharded_bandit"))


def test_the_sampler_finds_its_rank(ranks):
    joined = [first + second for first, second in zip(*ranks("sampler"), strict=True)]
    assert joined == list(BalancedBatchSampler(torch.arange(40) % 3, 8))


def test_ranks_that_disagree_all_stop_and_say_on_what(ranks):
    for order, tradeoff in ranks("disagreeing"):
        assert "groups: process 0 has ('a', 'b', 'c') and process 1 has ('c', 'b', 'a')" in order
        assert "disagree on tradeoff" in tradeoff
