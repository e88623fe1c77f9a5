"""Real captions through the text tower of ViT-B/32, against computing all of its 77 positions.

The weights are random, which changes nothing about the time.
"""

import tempfile
from collections.abc import Callable

import numpy as np
import open_clip
import torch
import transformers
from safetensors.torch import save_file

from benchmarks.data import real_captions
from benchmarks.harness import Row, median_seconds, require
from equipoise.core.execution.workers import reuse_freed_memory
from equipoise.training.embedding.encoding import TEXT_BATCH, encode_texts
from equipoise.training.encoders.loading import load_encoder

CAPTIONS = 384
# An encoder's name, and its library's own way from captions to vectors.
Tower = tuple[str, Callable[[list[str]], torch.Tensor]]


def _of_open_clip(folder: str) -> Tower:
    model, tokenize = open_clip.create_model("ViT-B-32").eval(), open_clip.get_tokenizer("ViT-B-32")
    save_file(model.state_dict(), path := f"{folder}/model.safetensors")
    return f"open_clip:ViT-B-32/{path}", lambda texts: model.encode_text(tokenize(texts))


def _of_transformers(folder: str) -> Tower:
    """CLIP's vocabulary ships with open_clip, under other names for its first and last token."""
    pieces = open_clip.SimpleTokenizer()
    vocabulary = {piece: n for piece, n in pieces.encoder.items() if n < pieces.sot_token_id}
    vocabulary |= {"<|startoftext|>": pieces.sot_token_id, "<|endoftext|>": pieces.eot_token_id}
    tokenizer = transformers.CLIPTokenizer(vocab=vocabulary, merges=list(pieces.bpe_ranks))
    model = transformers.CLIPTextModelWithProjection(transformers.CLIPTextConfig()).eval()
    for each in (model, tokenizer):
        each.save_pretrained(folder)
    whole = {"padding": "max_length", "max_length": 77, "truncation": True, "return_tensors": "pt"}
    return folder, lambda texts: model(**tokenizer(texts, **whole)).text_embeds


def _row(library: str, build: Callable[[str], Tower]) -> Row:
    captions = real_captions("CC3M").sample(CAPTIONS, seed=0, shuffle=True).to_list()
    with tempfile.TemporaryDirectory() as folder:
        spec, encode_whole = build(folder)
        encoder = load_encoder(spec, "text")
    size, vectors = TEXT_BATCH["cpu"], {}

    def ours() -> None:
        vectors["ours"] = encode_texts(encoder, captions, "cpu")

    @torch.inference_mode()
    def whole() -> None:
        batches = [encode_whole(captions[at : at + size]) for at in range(0, CAPTIONS, size)]
        vectors["whole"] = torch.cat(batches).numpy()

    seconds = median_seconds({"ours": ours, "whole": whole})
    require(np.allclose(*vectors.values(), atol=1e-4), "both give the same vectors")
    rates = " against ".join(f"{CAPTIONS / each:.0f}" for each in seconds.values())
    work = f"Captions through the text tower of ViT-B/32, from {library}"
    ratio = seconds["whole"] / seconds["ours"]
    return Row(work, "all 77 positions", ratio, "×", f"{rates} captions/s, start-up excluded")


def measure() -> list[Row]:
    torch.manual_seed(0)
    transformers.logging.disable_progress_bar()
    reuse_freed_memory()
    return [_row("open_clip", _of_open_clip), _row("transformers", _of_transformers)]
