"""The text encoder of a model that learns its own word vectors: it only numbers the words.

Stored models depend on these numbers, so neither the splitting nor the hash may change.
"""

import zlib
from collections.abc import Sequence

import numpy as np
import polars as pl
import torch
from torch import Tensor, nn

from equipoise.training.encoders.encoder import Encoder

SPEC = "learnt:words"
MAX_WORDS = 64
# Features are float32, which holds whole numbers exactly up to here. Zero is the padding.
_IDS = 2**24 - 1
# These scripts put no spaces between words, so each of their characters counts as one.
_UNSPACED = r"[\p{Han}\p{Hiragana}\p{Katakana}\p{Thai}\p{Lao}\p{Khmer}\p{Myanmar}\p{Tibetan}]"
_WORD = rf"{_UNSPACED}|[\w--{_UNSPACED}]+"


def word_ids(texts: str | Sequence[str] | pl.Series) -> Tensor:
    """Hash the first `MAX_WORDS` words of each text, in lower case, into a row of numbers."""
    column = pl.Series([texts] if isinstance(texts, str) else texts, dtype=pl.String)
    words = column.str.normalize("NFC").str.to_lowercase().str.extract_all(_WORD)
    words = words.list.head(MAX_WORDS)
    flat = words.explode().drop_nulls()
    hashes = {word: 1 + zlib.crc32(word.encode()) % _IDS for word in flat.unique()}
    ids = np.zeros((len(column), MAX_WORDS), np.float32)
    is_word = np.arange(MAX_WORDS) < words.list.len().to_numpy()[:, None]
    ids[is_word] = flat.replace_strict(hashes, return_dtype=pl.Int64).to_numpy()
    return torch.from_numpy(ids)


def word_id_encoder() -> Encoder:
    """Build the encoder. Users cannot name it, since its numbers suit no other head."""
    return Encoder(SPEC, nn.Identity(), word_ids, {"words": MAX_WORDS, "ids": _IDS})
