"""Runs that are the same on any number of processes. torchrun runs this file."""

import gc
import sys
from pathlib import Path

import torch
import transformers
from accelerate import DistributedType, PartialState
from accelerate.utils import FullyShardedDataParallelPlugin

from fairminmax.errors import InputError
from fairminmax.integrations.transformers.checkpoints import too_old_for_fsdp
from fairminmax.optim._torch.tensors import is_sharded, reshard, whole
from tests.integrations.test_lightning import Classifier, loader, trainer_with
from tests.integrations.tiny_transformers import GROUPS, InOrder, model_for, rows_for, trainer_for


class ShardingOnCpus(InOrder):
    """Accelerate heeds `fsdp` only on GPUs. This switches on what it would switch on there."""

    def create_accelerator_and_postprocess(self):
        super().create_accelerator_and_postprocess()
        state = self.accelerator.state
        state.fsdp_plugin = FullyShardedDataParallelPlugin(**self.args.fsdp_plugin_args)
        state.distributed_type = PartialState().distributed_type = DistributedType.FSDP
        self.is_fsdp_enabled = True


def results_of(trainer, rows):
    metrics = trainer.evaluate(rows)
    reshard(trainer.model)
    return {
        "model": {name: whole(value).clone() for name, value in trainer.model.state_dict().items()},
        "weights": trainer.minmax_optimizer.weights,
        "metrics": {name: value for name, value in metrics.items() if "group" in name},
    }


def resumed_run(folder, processes, **options):
    """Train, resume from the middle of the second epoch, and evaluate an odd number of rows."""
    options |= {"batch": 8 // processes, "gradient_accumulation_steps": 2, "save_steps": 4}
    options |= {"save_strategy": "steps", "ddp_find_unused_parameters": False, "max_grad_norm": 1}
    options |= {"eval_strategy": "steps", "eval_steps": 4}
    rows, held_out = rows_for("tokens"), rows_for("tokens", 45)
    for seed, checkpoint in enumerate((None, str(folder / "checkpoint-4"))):
        given = {"eval_dataset": held_out}
        trainer = trainer_for(model_for("tokens", seed), rows, folder, trainer=given, **options)
        trainer.train(checkpoint)
    assert any(map(is_sharded, trainer.model.parameters())) == ("fsdp" in options)
    results = results_of(trainer, held_out)
    trainer.state.best_model_checkpoint = str(folder / "checkpoint-8")
    trainer._load_best_model()
    return results | {"checkpoint": results_of(trainer, held_out)["model"]}


def save_language_model(folder):
    torch.manual_seed(0)
    sizes = {"hidden_size": 8, "intermediate_size": 8, "num_attention_heads": 1}
    config = transformers.LlamaConfig(vocab_size=11, num_hidden_layers=1, **sizes)
    transformers.LlamaForCausalLM(config).save_pretrained(folder)


def loaded_run(folder, processes):
    """A model that Transformers shards as it loads it."""
    loading = {}
    if processes > 1:
        loading["distributed_config"] = transformers.DistributedConfig(fsdp_size=processes)
    model = transformers.LlamaForCausalLM.from_pretrained(folder / "start", **loading)
    options = {"batch": 16 // processes, "num_train_epochs": 2}
    trainer = trainer_for(model, rows_for("causal"), folder / str(processes), **options)
    trainer.train()
    trainer.save_model()
    assert any(map(is_sharded, model.parameters())) == (processes > 1)
    saved = transformers.LlamaForCausalLM.from_pretrained(folder / str(processes))
    return results_of(trainer, rows_for("causal", 45)) | {"checkpoint": saved.state_dict()}


def refusals(folder, rank):
    """Each fault lies with one process, and both have to hear of it."""
    rows, doubled = rows_for("tokens"), model_for("tokens")
    if rank:
        doubled.register_forward_hook(lambda _, __, out: type(out)(2 * out.loss, out.logits))
    stranger = [rows[0] | {"group": "stranger"}, *rows[1:]]
    messages = []
    for model, data, groups in (
        (model_for("tokens"), rows, GROUPS[:: -1 if rank else 1]),
        (model_for("tokens"), stranger, GROUPS),
        (doubled, rows, GROUPS),
    ):
        try:
            trainer_for(model, data, folder, trainer={"groups": groups}).train()
        except InputError as error:
            messages.append(str(error))
    return messages


def lightning_run():
    """What the callback logs from each process's half of the rows, and the figure of them all."""
    module = Classifier()
    trainer = trainer_with(max_epochs=2, strategy="ddp", devices=2)
    trainer.fit(module, loader(), loader())
    return trainer.callback_metrics["val_worst_group_loss"].item(), float(
        module.metrics().worst_group_loss
    )


FSDP_FORMATS = () if too_old_for_fsdp() else ("FULL_STATE_DICT", "SHARDED_STATE_DICT")
SHARDS_ON_LOADING = hasattr(transformers.PreTrainedModel, "is_distributed_loading_by_transformers")

if __name__ == "__main__":
    gc.freeze()
    # Transformers 5.0 resumes onto the device "cpu:0", which torch.load does not know.
    torch.serialization.register_package(
        0, lambda _: None, lambda storage, device: storage if device == "cpu:0" else None
    )
    out = Path(sys.argv[1])
    results = {"replicated": resumed_run(out / "replicated", 2)}
    rank = torch.distributed.get_rank()
    results["refusals"] = refusals(out / "refused", rank)
    if SHARDS_ON_LOADING:
        results["loaded"] = loaded_run(out, 2)
    for kind in FSDP_FORMATS:
        config = {
            "version": 2,
            "state_dict_type": kind,
            "transformer_layer_cls_to_wrap": "BertLayer",
        }
        sharding = {"kind": ShardingOnCpus, "fsdp": True, "fsdp_config": config}
        results[kind] = resumed_run(out / kind, 2, **sharding)
    results["lightning"] = lightning_run()
    torch.save(results, out / f"{rank}.pt")
    torch.distributed.barrier()
    torch.distributed.destroy_process_group()
