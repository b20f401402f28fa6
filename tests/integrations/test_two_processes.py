"""Lightning and MinMaxTrainer, replicated and under FSDP2, on two processes against one."""

import torch

from tests.integrations import two_processes
from tests.integrations.tiny_transformers import assert_close
from tests.training.test_processes import torchrun


def test_two_processes_train_resume_evaluate_and_refuse_as_one(tmp_path):
    two_processes.save_language_model(tmp_path / "start")
    torchrun(two_processes.__file__, tmp_path, cwd=tmp_path)
    alone = two_processes.resumed_run(tmp_path / "alone", 1)
    loaded = two_processes.loaded_run(tmp_path, 1)
    for rank in range(2):
        results = torch.load(tmp_path / f"{rank}.pt")
        order, stranger, loss = results["refusals"]
        assert "disagree on groups" in order
        assert "'stranger', which is not among" in stranger
        assert "own loss" in loss
        assert_close(*results["lightning"])
        for way in ("replicated", *two_processes.FSDP_FORMATS):
            assert_close(results[way], alone)
        if two_processes.SHARDS_ON_LOADING:
            assert_close(results["loaded"], loaded, 1e-4)
