"""Loading a network with the transformers library."""

from contextlib import suppress
from typing import Any, NamedTuple

import torch

from fairminmax.encoders.backbones.source import BackboneFolder
from fairminmax.errors import InputError


class Pretrained(NamedTuple):
    """A network without its task's head.

    Attributes:
        missing: The weights that the files lack, which the library fills with random numbers.
        file_names: What the files call each tensor, by the tensor's `id`.
    """

    name: str
    model: Any
    missing: list[str]
    file_names: dict[int, str]

    @property
    def has_pooler(self) -> bool:
        return not any("pooler" in key for key in self.missing)

    def check_complete(self, used: torch.nn.Module) -> None:
        """Refuse random weights in the part that is used. They would differ at every load."""
        tensors = self.model.state_dict(keep_vars=True)
        in_use = set(map(id, used.state_dict(keep_vars=True).values()))
        needed = [key for key in self.missing if id(tensors.get(key)) in in_use]
        if needed := [key for key in needed if "pooler" not in key and "mask_token" not in key]:
            raise InputError(
                f"The backbone {self.name} lacks {len(needed)} of its architecture's weights, such "
                f"as {needed[0]}. Check its files, or choose another backbone."
            )


def load_pretrained(transformers: Any, folder: BackboneFolder, **options: Any) -> Pretrained:
    bars = transformers.utils.logging
    shown = bars.is_progress_bar_enabled()
    hook = bars.set_tqdm_hook(_without_bar) if shown and hasattr(bars, "set_tqdm_hook") else False
    try:
        model, found = folder.from_pretrained(
            transformers.AutoModel, dtype=torch.float32, output_loading_info=True, **options
        )
    finally:
        if hook is not False:
            bars.set_tqdm_hook(hook)
    return Pretrained(folder.source.name, model, sorted(found["missing_keys"]), _file_names(model))


def _file_names(model: Any) -> dict[int, str]:
    """transformers renames layers between versions, and translates old names as it loads files."""
    tensors = model.state_dict(keep_vars=True)
    with suppress(ImportError, AttributeError, TypeError), torch.no_grad():  # It is not public.
        from transformers.core_model_loading import revert_weight_conversion

        tensors = revert_weight_conversion(model, tensors)
    in_model = set(map(id, model.state_dict(keep_vars=True).values()))
    return {id(tensor): name for name, tensor in tensors.items() if id(tensor) in in_model}


def embedding_of(output: Any) -> Any:
    """What `get_text_features` or `get_image_features` gave, in any version of transformers."""
    return output if isinstance(output, torch.Tensor) else output.pooler_output


def _without_bar(make_bar: Any, arguments: Any, options: Any) -> Any:
    """Reading weights from disk takes a moment, and needs no bar. Downloads keep theirs."""
    return make_bar(*arguments, **{**options, "disable": True})
