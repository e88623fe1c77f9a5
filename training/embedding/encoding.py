"""Running an encoder over many images or texts."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from equipoise.core.errors import InputError
from equipoise.core.pictures import UndecodableError
from equipoise.training.embedding.cache import Vectors
from equipoise.training.encoders.encoder import Encoder
from equipoise.training.encoders.tuning import FULL

Picture = bytes | memoryview | Image.Image
# Is told of each further number of inputs that have been encoded.
Advance = Callable[[int], object]

# On a CPU, small batches are the fast ones: their activations stay in its cache.
IMAGE_BATCH = {"cpu": 4, "cuda": 256}
TEXT_BATCH = {"cpu": 64, "cuda": 512}
# A batch of texts longer than this many characters has fewer of them, to bound its memory.
_LONG_TEXT = 1024


@dataclass(frozen=True)
class Encoded:
    """Vectors of the inputs that could be read; for the others, the reason by position."""

    vectors: Vectors
    failures: dict[int, str]


def _unreported(_: int) -> None:
    pass


def encode_images(
    encoder: Encoder,
    pictures: Sequence[Picture],
    device: str,
    decoders: int = 1,
    advance: Advance = _unreported,
) -> Encoded:
    """Decode and encode images in batches, with `decoders` threads a batch ahead."""
    # Twice the input's side leaves the encoder's own resizing all the detail that it can use.
    least = encoder.precision != FULL and 2 * max(encoder.prepare(Image.new("RGB", (8, 8))).shape)

    def prepare(picture: Picture) -> Tensor | str:
        try:
            return encoder.prepare(encoder.rgb(picture, least or None))
        except UndecodableError as error:
            return str(error)

    failures: dict[int, str] = {}
    size = IMAGE_BATCH[device]

    def batches() -> Iterator[Tensor]:
        with ThreadPoolExecutor(decoders) as threads:
            start_on = threads.map if decoders > 1 else map
            upcoming = start_on(prepare, pictures[:size])
            for start in range(0, len(pictures), size):
                prepared = list(upcoming)
                upcoming = start_on(prepare, pictures[start + size : start + 2 * size])
                failures.update((n, x) for n, x in enumerate(prepared, start) if isinstance(x, str))
                if tensors := [each for each in prepared if isinstance(each, Tensor)]:
                    yield torch.stack(tensors).contiguous(memory_format=torch.channels_last)
                advance(len(prepared))

    return Encoded(_run(encoder, batches(), device), failures)


def encode_on_all_cores(
    encoder: Encoder, pictures: Sequence[Picture], device: str, advance: Advance = _unreported
) -> Encoded:
    """Encode images in a process that has the machine to itself.

    Each core takes whole batches, which is quicker than a share of each batch.
    """
    cores, size = torch.get_num_threads(), IMAGE_BATCH[device]
    if device != "cpu":
        return encode_images(encoder, pictures, device, cores, advance)
    starts = range(0, len(pictures), size)
    try:
        with ThreadPoolExecutor(cores, initializer=torch.set_num_threads, initargs=(1,)) as threads:
            encode = partial(encode_images, encoder, device=device, advance=advance)
            parts = list(threads.map(encode, (pictures[at : at + size] for at in starts)))
    finally:
        torch.set_num_threads(cores)
    vectors = [part.vectors for part in parts if len(part.vectors)] or [parts[0].vectors]
    failures = {
        start + at: reason
        for start, part in zip(starts, parts, strict=True)
        for at, reason in part.failures.items()
    }
    return Encoded(np.concatenate(vectors), failures)


def encode_texts(
    encoder: Encoder, texts: Sequence[str], device: str, advance: Advance = _unreported
) -> Vectors:
    """Encode texts in batches, and return their vectors in the order given."""
    # Texts of like length go together, so that little of a batch is padding.
    order = np.argsort([len(text) for text in texts], kind="stable")
    size = TEXT_BATCH[device]

    def batches() -> Iterator[Tensor]:
        for start in range(0, len(order), size):
            group = order[start : start + size]
            parts = min(len(group), 1 + len(texts[group[-1]]) // _LONG_TEXT)
            for part in np.array_split(group, parts):
                yield encoder.prepare([texts[each] for each in part])
                advance(len(part))

    return _run(encoder, batches(), device)[np.argsort(order)]


@torch.no_grad()
def _run(encoder: Encoder, batches: Iterator[Tensor], device: str) -> Vectors:
    outputs = [encoder.encode(batch.to(device)).cpu().numpy() for batch in batches]
    vectors: Vectors = np.concatenate(outputs) if outputs else np.empty((0, 0), np.float32)
    if not np.isfinite(vectors).all():
        raise InputError(f"{encoder.spec} gives values that are not finite. Check its weights.")
    return vectors
