"""Running an encoder over many images or texts."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import partial
from itertools import chain, islice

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
# Where several calls share a device: is held from when a call's first batch is ready to its end.
Turn = AbstractContextManager[object]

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
    turn: Turn | None = None,
) -> Encoded:
    """Decode images on `decoders` threads, and encode them in batches."""
    # Twice the input's side leaves the encoder's own resizing all the detail that it can use.
    least = encoder.precision != FULL and 2 * max(encoder.prepare(Image.new("RGB", (8, 8))).shape)

    def prepare(picture: Picture) -> Tensor | str:
        try:
            return encoder.prepare_image(picture, least or None)
        except UndecodableError as error:
            return str(error)

    failures: dict[int, str] = {}
    size = IMAGE_BATCH[device]

    def batches() -> Iterator[Tensor]:
        with ThreadPoolExecutor(decoders) as threads:
            on_each = threads.map if decoders > 1 else map
            for start in range(0, len(pictures), size):
                prepared = list(on_each(prepare, pictures[start : start + size]))
                failures.update((n, x) for n, x in enumerate(prepared, start) if isinstance(x, str))
                if tensors := [each for each in prepared if isinstance(each, Tensor)]:
                    # One copy gives the batch with its channels last, as convolutions prefer.
                    yield torch.stack([each.movedim(0, -1) for each in tensors]).movedim(-1, 1)

    vectors = _run(encoder, batches(), device, advance, turn)
    advance(len(failures))
    return Encoded(vectors, failures)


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
    encoder: Encoder,
    texts: Sequence[str],
    device: str,
    advance: Advance = _unreported,
    turn: Turn | None = None,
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

    return _run(encoder, batches(), device, advance, turn)[np.argsort(order)]


@torch.no_grad()
def _run(
    encoder: Encoder, batches: Iterator[Tensor], device: str, advance: Advance, turn: Turn | None
) -> Vectors:
    outputs = []
    with ThreadPoolExecutor(1) as preparer:
        # Without a turn, a call on the CPU has one core for both preparing and encoding.
        ready = _prefetched(batches, preparer) if turn or device != "cpu" else batches
        first = list(islice(ready, 1))
        with turn or nullcontext():
            for batch in chain(first, ready):
                outputs.append(encoder.encode(batch.to(device)).cpu().numpy())
                advance(len(batch))
    vectors: Vectors = np.concatenate(outputs) if outputs else np.empty((0, 0), np.float32)
    if not np.isfinite(vectors).all():
        raise InputError(f"{encoder.spec} gives values that are not finite. Check its weights.")
    return vectors


def _prefetched(batches: Iterator[Tensor], preparer: ThreadPoolExecutor) -> Iterator[Tensor]:
    """Yield each batch while the next is being prepared."""
    upcoming = preparer.submit(next, batches, None)
    while (batch := upcoming.result()) is not None:
        upcoming = preparer.submit(next, batches, None)
        yield batch
