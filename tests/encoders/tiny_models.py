"""Backbones with random weights, small enough to build in every test."""

import tokenizers
import torch
import transformers

WORDS = [
    "[UNK]",
    "[PAD]",
    "[BOS]",
    "great",
    "lovely",
    "awful",
    "dull",
    "hotel",
    "taxi",
    "the",
    "was",
    "query",
    "[EOS]",
]
SIZES = {
    "hidden_size": 16,
    "intermediate_size": 16,
    "num_attention_heads": 1,
    "num_hidden_layers": 1,
}


def save_tokenizer(folder, **options):
    words = tokenizers.Tokenizer(
        tokenizers.models.WordLevel({word: k for k, word in enumerate(WORDS)}, "[UNK]")
    )
    words.pre_tokenizer = tokenizers.pre_tokenizers.Whitespace()
    ends = [(word, WORDS.index(word)) for word in ("[BOS]", "[EOS]")]
    words.post_processor = tokenizers.processors.TemplateProcessing("[BOS] $A [EOS]", None, ends)
    special = {f"{name}_token": f"[{name.upper()}]" for name in ("unk", "pad", "bos", "eos")}
    tokenizer = transformers.PreTrainedTokenizerFast(tokenizer_object=words, **special, **options)
    tokenizer.save_pretrained(folder)
    return tokenizer


def save_model_of(family, folder, kind=transformers.AutoModel, seed=0, **config):
    torch.manual_seed(seed)
    model = kind.from_config(transformers.AutoConfig.for_model(family, **config)).eval()
    model.save_pretrained(folder)
    return model


def save_text_model(folder, family="bert", seed=0, **changes):
    config = SIZES | {"vocab_size": len(WORDS), "pad_token_id": 1, "max_position_embeddings": 24}
    model = save_model_of(family, folder, seed=seed, **config | changes)
    return model, save_tokenizer(folder)


def save_image_model(folder):
    save_model_of("resnet", folder, embedding_size=8, hidden_sizes=[8], depths=[1])
    transformers.ViTImageProcessor(size={"height": 16, "width": 16}).save_pretrained(folder)
    return folder


def save_dual_model(family, folder):
    """A model of text and images, such as CLIP."""
    ids = {"vocab_size": len(WORDS), "pad_token_id": 1, "bos_token_id": 2, "eos_token_id": 12}
    text = SIZES | ids | {"max_position_embeddings": 24}
    vision = SIZES | {"image_size": 32, "patch_size": 8}
    return save_model_of(family, folder, text_config=text, vision_config=vision, projection_dim=6)
