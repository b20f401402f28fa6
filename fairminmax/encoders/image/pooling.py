"""From the output of one of transformers' image models to the features that its makers use."""

from typing import Any

import torch
from torch import Tensor, nn

from fairminmax.encoders.backbones.transformers_model import Pretrained, embedding_of
from fairminmax.errors import InputError

# What these families' own classifiers read. Any pooling layer of theirs is often untrained.
_CLASS_TOKEN = "vit", "deit", "vit_mae", "vit_msn", "pvt"
_MEAN_OF_PATCHES = "ijepa", "levit", "segformer"
# Their pooling layer is only a norm, which needs no training.
_ALWAYS_POOLED = "beit", "data2vec-vision"


class PooledOutput(nn.Module):
    """An image model that gives one vector for each image."""

    def __init__(self, pretrained: Pretrained, method: int) -> None:
        super().__init__()
        model, self.name, self.method = pretrained.model, pretrained.name, method
        self.family, self.has_pooler = model.config.model_type, pretrained.has_pooler
        halves = all(hasattr(model, part) for part in ("text_model", "get_image_features"))
        self.embeds = halves and method > 1
        if self.embeds:
            model.text_model = None  # One half of a model of text and images.
        self.model = model if self.embeds else getattr(model, "vision_model", model)
        if not self.embeds and self.model.main_input_name != "pixel_values":
            raise InputError(
                f"The backbone {self.name} does not read images. Choose one that does."
            )
        pretrained.check_complete(self.model)
        if self.family == "vit_mae" and method > 1:
            model.config.mask_ratio = 0.0  # Its pretraining hides three quarters of the patches.

    def forward(self, pixels: Tensor) -> Any:
        if self.method == 1:
            from fairminmax._compat.backbones import image_features

            return image_features(self.model, pixels, self.has_pooler)
        if self.embeds:
            return embedding_of(self.model.get_image_features(pixel_values=pixels))
        output = self.model(pixel_values=pixels, **self._patch_order(pixels))
        hidden = output.feature_maps[-1] if "feature_maps" in output else output.last_hidden_state
        if self.family in _CLASS_TOKEN:
            return hidden[:, 0]
        if self.family in _MEAN_OF_PATCHES and hidden.ndim == 3:
            return hidden.mean(1)
        if self.has_pooler or self.family in _ALWAYS_POOLED:
            for summary in "pooler_output", "cls_token_value":
                if (pooled := getattr(output, summary, None)) is not None:
                    return pooled
        if (
            hidden.ndim == 4
            and hidden.shape[2] * pixels.shape[3] == hidden.shape[3] * pixels.shape[2]
        ):
            return hidden.mean((2, 3))  # A map of features, with the image's own proportions.
        raise InputError(
            f"The backbone {self.name} gives no summary of an image, and fairminmax does not know "
            f"how models of the type {self.family} are pooled. Choose another backbone, or compute "
            "its features yourself and give those as ordinary columns."
        )

    def _patch_order(self, pixels: Tensor) -> dict[str, Tensor]:
        """ViT-MAE shuffles the patches at random, unless it is given their order."""
        if self.family != "vit_mae":
            return {}
        side = self.model.config.patch_size
        count = (pixels.shape[2] // side) * (pixels.shape[3] // side)
        return {"noise": torch.arange(count, device=pixels.device).float().expand(len(pixels), -1)}
