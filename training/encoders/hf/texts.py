"""The text encoders of transformers models: contrastive towers, and plain language models."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn
from transformers import AutoTokenizer

from equipoise.core.errors import InputError
from equipoise.training.encoders.encoder import TOKENIZER_PROBE, Encoder
from equipoise.training.encoders.hf.folder import ModelFolder
from equipoise.training.encoders.hf.models import (
    LOCAL_AND_SAFE,
    architecture_of,
    load_model,
    quietly,
    used_part,
)

# GPT-2 has no padding token, and a tensor has no room for a mask, so padding is no token at all.
PADDING = -1
# For a model that declares no length.
_DEFAULT_LENGTH = 512
# A tokenizer without a limit declares a huge one.
_NO_LIMIT = 10**9
_RELEASED_LENGTH = 256


def with_mask_folded_in(given: Any) -> Tensor:
    """Make one tensor of a tokenizer's output, with `PADDING` wherever its mask is off."""
    tokens: Tensor = given["input_ids"]
    if "attention_mask" in given:
        return tokens.masked_fill(given["attention_mask"] == 0, PADDING)
    return tokens


def with_mask_unfolded(tokens: Tensor, pad_token: int) -> dict[str, Tensor]:
    """Undo `with_mask_folded_in`."""
    real = tokens != PADDING
    return {"input_ids": tokens.where(real, pad_token), "attention_mask": real.long()}


def require_vocabulary(folder: ModelFolder, tokenizer: Any) -> None:
    """Stop if a tokenizer is empty, which is what transformers makes of a folder without one."""
    if len(tokenizer) <= len(tokenizer.all_special_tokens):
        raise InputError(f"{folder.spec}: the tokenizer's files are missing. Save them beside it.")


def _load_tokenizer(folder: ModelFolder) -> Any:
    tokenizer = AutoTokenizer.from_pretrained(folder.path, **LOCAL_AND_SAFE)
    require_vocabulary(folder, tokenizer)
    return tokenizer


def _declared_length(model: Any, tokenizer: Any) -> int:
    """Return the most tokens that both the model and its tokenizer take."""
    positions = getattr(model.config.get_text_config(), "max_position_embeddings", None) or -1
    for name, layer in model.named_modules():
        # RoBERTa and its relatives number their positions from after the padding token.
        if name.endswith("position_embeddings") and getattr(layer, "padding_idx", None):
            positions -= layer.padding_idx + 1
    limits = [each for each in (positions, tokenizer.model_max_length) if 0 < each < _NO_LIMIT]
    return int(min(limits, default=_DEFAULT_LENGTH))


def _tokenizer_settings(tokenize: "_TowerTokenizer | _PlainTokenizer") -> dict[str, Any]:
    return {
        "vocabulary": tokenize.tokenizer.get_vocab(),
        "probe": tokenize(TOKENIZER_PROBE).tolist(),
        "max_tokens": tokenize.max_tokens,
    }


@dataclass(frozen=True)
class _TowerTokenizer:
    tokenizer: Any
    max_tokens: int
    padding: str = "max_length"

    def __call__(self, texts: str | list[str]) -> Tensor:
        given = self.tokenizer(
            [texts] if isinstance(texts, str) else list(texts),
            padding=self.padding,
            truncation=True,
            max_length=self.max_tokens,
            return_tensors="pt",
        )
        return with_mask_folded_in(given)


class _TextVectors(nn.Module):
    """Gives the tower's projected embedding, else its pooled output."""

    def __init__(self, spec: str, model: Any, tokenizer: Any) -> None:
        super().__init__()
        self.spec, self.model, self.pad_token = spec, model, tokenizer.pad_token_id
        # SigLIP was trained to attend to its padding, and its tokenizer gives no mask.
        self.is_masked = "attention_mask" in tokenizer(TOKENIZER_PROBE)

    def forward(self, tokens: Tensor) -> Tensor:
        inputs = (
            with_mask_unfolded(tokens, self.pad_token) if self.is_masked else {"input_ids": tokens}
        )
        output = getattr(self.model, "get_text_features", self.model)(**inputs, return_dict=True)
        vectors: Tensor | None = output.get("text_embeds", output.get("pooler_output"))
        if vectors is None or vectors.ndim != 2:
            raise InputError(
                f"{self.spec} declares no single vector for a text. Choose an image-text model "
                "such as SigLIP or CLIP, or a sentence-transformers model."
            )
        return vectors


def text_tower(folder: ModelFolder, model: Any) -> Encoder:
    """Build the text encoder of an image-text model, with its own pooling and projection."""
    tokenizer = _load_tokenizer(folder)
    padded = _TowerTokenizer(tokenizer, _declared_length(model, tokenizer))
    unpadded = replace(padded, padding="longest")
    network = used_part(_TextVectors(folder.spec, model, tokenizer), unpadded("a"))
    # A tower that notices padding, as SigLIP does, was trained on texts of the full length.
    # The others, such as CLIP, give the same vectors sooner without it.
    short, full = network(unpadded("a")), network(padded("a"))
    ignores_padding = (short - full).norm() <= 1e-4 * full.norm()
    config = model.config.get_text_config()
    settings = _tokenizer_settings(padded) | architecture_of(config)
    # CLIP pools at this token.
    settings["end"] = getattr(config, "eos_token_id", None)
    return Encoder(folder.spec, network, unpadded if ignores_padding else padded, settings)


@dataclass(frozen=True)
class _PlainTokenizer:
    tokenizer: Any
    max_tokens: int

    def __call__(self, texts: str | list[str]) -> Tensor:
        texts = [texts] if isinstance(texts, str) else list(texts)
        rows = self.tokenizer(texts, truncation=True, max_length=self.max_tokens)["input_ids"]
        length = max(1, *map(len, rows))
        return torch.tensor([row + [PADDING] * (length - len(row)) for row in rows])


class _MeanOfTokens(nn.Module):
    def __init__(self, transformer: nn.Module) -> None:
        super().__init__()
        self.transformer = transformer

    def forward(self, tokens: Tensor) -> Tensor:
        real = tokens != PADDING
        output = self.transformer(**with_mask_unfolded(tokens, 0))
        states: Tensor = output.last_hidden_state.masked_fill(~real[..., None], 0)
        return states.sum(1) / real.sum(1, keepdim=True).clamp(min=1)


def mean_of_tokens(folder: ModelFolder, model: Any) -> Encoder:
    """Build the encoder of a model that declares no pooling: the mean of its last states."""
    tokenizer = _load_tokenizer(folder)
    return _mean(folder, model, _PlainTokenizer(tokenizer, _declared_length(model, tokenizer)))


def released_encoder(folder: ModelFolder) -> Encoder:
    """Build what versions before 0.3 made of any text model: the mean over 256 tokens at most."""
    with quietly():
        model, tokenizer = load_model(folder), _load_tokenizer(folder)
    positions = getattr(model.config, "max_position_embeddings", _RELEASED_LENGTH)
    length = min(_RELEASED_LENGTH, positions, tokenizer.model_max_length)
    encoder = _mean(folder, model, _PlainTokenizer(tokenizer, length))
    return replace(encoder, revision=folder.revision)


def _mean(folder: ModelFolder, model: Any, tokenize: _PlainTokenizer) -> Encoder:
    if getattr(model, "pooler", None) is not None:
        model.pooler = None
    network = _MeanOfTokens(model.get_encoder() if model.config.is_encoder_decoder else model)
    settings = {"architecture": model.config.model_type, **_tokenizer_settings(tokenize)}
    return Encoder(folder.spec, network, tokenize, settings)
