"""`train_model` on two processes under torchrun, against one process."""

import subprocess
import sys

import pytest
import torch

from fairminmax.errors import InputError
from fairminmax.training import processes
from tests.optim.loops.processes import on_loopback
from tests.training import two_processes


def torchrun(script, *arguments, cwd):
    """Run `script` on two processes, and return what they print."""
    command = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node", "2"]
    command += ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]
    return subprocess.check_output(
        [*command, script, *arguments], cwd=cwd, env=on_loopback(), text=True, timeout=600
    )


def test_two_processes_train_as_one(tmp_path):
    torchrun(two_processes.__file__, tmp_path, cwd=tmp_path)
    first, second = (torch.load(tmp_path / rank / "results.pt") for rank in "01")
    for results in (first, second):
        assert "different numbers of batches: [3, 2]" in results.pop("uneven")
        assert "disagree on epochs" in results.pop("other epochs")
        assert "Cannot resume from" in results.pop("bad checkpoint")
        assert "bad.pt" in results.pop("unwritable")
    torch.testing.assert_close(first, second, rtol=0, atol=0)

    alone = two_processes.run()
    assert 3 <= len(alone["history"]["steps"]) < 30  # It stopped early.
    for name in ("sharded", "whole validation", "wrapped"):
        torch.testing.assert_close(first[name], alone, rtol=0, atol=1e-9)
    torch.testing.assert_close(first["resumed"], first["unbroken"], rtol=0, atol=0)
    assert [path.parent.name for path in tmp_path.glob("*/run.pt")] == ["0"]
    assert first["stream"]["history"]["steps"] == [2]


def test_apples_gpu_is_not_chosen_for_several_processes(monkeypatch):
    monkeypatch.setattr(torch.accelerator, "current_accelerator", lambda **_: torch.device("mps"))
    monkeypatch.setenv("WORLD_SIZE", "2")
    assert processes.usable_device().type == "cpu"
    with pytest.raises(InputError, match="cannot train together on Apple's GPU"):
        processes.usable_device("mps")


@pytest.mark.parametrize("name", ["gpu", "cuda:99", "meta"])
def test_a_device_that_cannot_be_used_is_refused_with_its_cause(name):
    with pytest.raises(InputError, match=r"cannot be used here: \w.*--device cpu"):
        processes.usable_device(name)


@pytest.mark.parametrize(("has_nccl", "backend"), [(True, "nccl"), (False, "gloo")])
def test_gpus_talk_over_gloo_where_there_is_no_nccl(monkeypatch, has_nccl, backend):
    monkeypatch.setattr(torch.distributed, "is_backend_available", lambda name: has_nccl)
    assert processes._backend(torch.device("cuda")) == backend
