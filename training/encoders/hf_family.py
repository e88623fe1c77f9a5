"""`hf:NAME` and `hf:FOLDER`: the last hidden states, averaged over the unpadded tokens."""

import os
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from transformers import AutoModel, AutoTokenizer
from transformers.utils import logging as transformers_logging

from equipoise.core.errors import InputError
from equipoise.training.encoders.encoder import TOKENIZER_PROBE, Encoder, Tower, local_path

MAX_TOKENS = 256
# GPT-2 has no padding token, and a tensor has no room for a mask, so padding is no token at all.
_PADDING = -1


@dataclass(frozen=True)
class _Tokenizer:
    vocabulary: Any
    max_tokens: int

    def __call__(self, texts: str | list[str]) -> Tensor:
        texts = [texts] if isinstance(texts, str) else list(texts)
        rows = self.vocabulary(texts, truncation=True, max_length=self.max_tokens)["input_ids"]
        length = max(1, *map(len, rows))
        return torch.tensor([row + [_PADDING] * (length - len(row)) for row in rows])


class _MeanOfTokens(nn.Module):
    def __init__(self, transformer: nn.Module) -> None:
        super().__init__()
        self.transformer = transformer

    def forward(self, tokens: Tensor) -> Tensor:
        real = tokens != _PADDING
        output = self.transformer(input_ids=tokens.clamp(min=0), attention_mask=real.long())
        states: Tensor = output.last_hidden_state.masked_fill(~real[..., None], 0)
        return states.sum(1) / real.sum(1, keepdim=True).clamp(min=1)


def load(name: str, tower: Tower) -> Encoder:
    if path := local_path(name):
        name = os.path.dirname(path) if path.endswith("/model.safetensors") else path
    transformers_logging.disable_progress_bar()
    transformer, report = AutoModel.from_pretrained(
        name,
        dtype=torch.float32,
        use_safetensors=True if path else None,
        trust_remote_code=False,
        output_loading_info=True,
    )
    # transformers fills what a file lacks with random numbers. Only the pooler goes unused.
    if missing := sorted(key for key in report["missing_keys"] if not key.startswith("pooler.")):
        raise InputError(f"hf:{name}: {len(missing)} weights are missing, such as {missing[0]}.")
    if getattr(transformer, "pooler", None) is not None:
        transformer.pooler = None
    config = transformer.config
    config.use_cache = False
    vocabulary = AutoTokenizer.from_pretrained(name, trust_remote_code=False)
    if len(vocabulary) <= len(vocabulary.all_special_tokens):
        raise InputError(f"hf:{name}: the tokenizer's files are missing. Save them beside it.")
    positions = getattr(config, "max_position_embeddings", MAX_TOKENS)
    tokenizer = _Tokenizer(vocabulary, min(MAX_TOKENS, positions, vocabulary.model_max_length))
    settings = {
        "architecture": config.model_type,
        "vocabulary": vocabulary.get_vocab(),
        "probe": tokenizer(TOKENIZER_PROBE).tolist(),
        "max_tokens": tokenizer.max_tokens,
    }
    network = _MeanOfTokens(transformer.get_encoder() if config.is_encoder_decoder else transformer)
    return Encoder(f"hf:{name}", network, tokenizer, settings)
