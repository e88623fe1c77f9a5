"""Whether the encoders that a user names can be the ones that made a pool's own vectors."""

import numpy as np
from PIL import Image

from equipoise.core.errors import InputError
from equipoise.core.files import arrow
from equipoise.core.progress import log
from equipoise.pipeline.pools.vectors import lengths_of
from equipoise.training.embedding.encoding import encode_images, encode_texts
from equipoise.training.embedding.listing import PartListing
from equipoise.training.embedding.locations import VectorLocations
from equipoise.training.encoders.encoder import (
    TOWERS,
    Encoder,
    Identity,
    Tower,
    normalised,
    unnormalised,
)

_CAPTIONS_TRIED = 32
_LEAST_COSINE = 0.9


def check_widths(encoders: dict[Tower, Encoder], shipped: tuple[int, ...]) -> dict[Tower, int]:
    """Return each encoder's width, which must be that of the pool's vectors if it has any."""
    images = encode_images(encoders["image"], [Image.new("RGB", (64, 64))], "cpu").vectors
    texts = encode_texts(encoders["text"], ["a photo"], "cpu")
    widths = dict(zip(TOWERS, (images.shape[1], texts.shape[1]), strict=True))
    for tower, width in zip(TOWERS, shipped, strict=False):
        if widths[tower] != width:
            raise InputError(
                f"The pool's {tower} vectors are {width:,} wide, and {encoders[tower].spec} gives "
                f"{widths[tower]:,}. Name the encoder that made them with --{tower}-encoder."
            )
    return widths


def fitted_identities(
    encoders: dict[Tower, Encoder], listings: list[PartListing], first: VectorLocations
) -> dict[Tower, Identity]:
    """Give each encoder the scale of the pool's vectors, and warn if it did not make them.

    Heads must ever after be given vectors like those that they learnt on: of length 1, or not.
    """
    tried = np.arange(min(len(first.rows), _CAPTIONS_TRIED))
    captions = arrow.read_table(first.listing, ["caption"])["caption"].take(first.rows[tried])
    ours = encode_texts(encoders["text"], captions.to_pylist(), "cpu")
    ((_, theirs),) = first.vectors([tried])
    cosines = np.nan_to_num((ours * theirs).sum(1) / lengths_of(ours) / lengths_of(theirs))
    if (cosine := np.median(cosines)) < _LEAST_COSINE:
        log.warning(
            "%s does not give the pool's text vectors for its captions (cosine %.2f). Unless it is "
            "the encoder that made them, `eval` will score the model wrongly.",
            *(encoders["text"].spec, cosine),
        )
    raw = {tower for listing in listings for tower in listing.unnormalised}
    return {
        tower: (unnormalised if tower in raw else normalised)(each).identity
        for tower, each in encoders.items()
    }
