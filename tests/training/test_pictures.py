"""Images are embedded as a viewer shows them, by new encoders only."""

import io
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image, ImageOps

from equipoise.core.pictures import as_seen
from equipoise.training import load_model, open_features
from equipoise.training.embedding.encoding import encode_images
from equipoise.training.encoders.loading import load_encoder, reload_encoder
from support.pairs import picture, saved

FIXTURES = Path(__file__).parent.parent / "fixtures"
PHOTO = Image.open(io.BytesIO(picture(0))).crop((0, 0, 32, 24))
GREYS = np.asarray(PHOTO.convert("L"))
DISC = GREYS > 70


def seen(content):
    return np.asarray(as_seen(Image.open(io.BytesIO(content))))


@pytest.mark.parametrize("mode", ["RGB", "L", "CMYK"])
def test_an_ordinary_jpeg_is_only_converted(mode):
    content = saved(PHOTO.convert(mode), "jpeg")
    assert np.array_equal(seen(content), Image.open(io.BytesIO(content)).convert("RGB"))


@pytest.mark.parametrize("format", ["jpeg", "png", "webp", "tiff"])
def test_a_photo_is_turned_as_its_exif_says(format):
    for orientation in range(1, 9):
        content = saved(PHOTO, format, orientation)
        expected = ImageOps.exif_transpose(Image.open(io.BytesIO(content)))
        assert np.array_equal(seen(content), expected.convert("RGB"))
        assert seen(content).shape[0] == (32 if orientation > 4 else 24)


def test_broken_exif_is_passed_over():
    assert seen(saved(PHOTO, exif=b"Exif\0\0nonsense")).shape == (24, 32, 3)


@pytest.mark.parametrize(
    ("values", "format"),
    [
        (GREYS.astype(np.uint16) * 257, "png"),
        (GREYS.astype(np.uint16) * 257, "ppm"),
        (GREYS.astype(np.int32), "tiff"),
        (GREYS.astype(np.float32) / 255, "tiff"),
    ],
)
def test_deep_greys_are_scaled_and_not_clipped(values, format):
    assert np.array_equal(seen(saved(Image.fromarray(values), format))[..., 0], GREYS)


@pytest.mark.parametrize("ink", [0, 255])
@pytest.mark.parametrize("mode", ["RGBA", "LA", "P", "I;16"])
def test_a_shape_on_nothing_stands_out(mode, ink):
    if mode == "P":
        (image := Image.fromarray(DISC.astype(np.uint8))).putpalette([ink] * 6)
        content = saved(image, transparency=0)
    elif mode == "I;16":
        image = Image.fromarray(np.where(DISC, ink * 257, 1).astype(np.uint16))
        content = saved(image, transparency=1)
    else:
        (image := Image.new(mode[:-1], PHOTO.size, f"rgb({ink},{ink},{ink})")).putalpha(
            Image.fromarray(DISC)
        )
        content = saved(image)
    assert np.array_equal(seen(content)[..., 0], np.where(DISC, ink, 255 - ink))


@pytest.mark.parametrize("size", [(6000, 1), (1, 6000)])
def test_an_encoder_gets_only_the_middle_of_a_thin_strip(size):
    (strip := Image.new("RGB", size)).putpixel((size[0] // 2, size[1] // 2), (255, 0, 0))
    shown = []
    encoder = load_encoder("builtin:patches", "image")
    watched = replace(encoder, prepare=lambda image: shown.append(image) or encoder.prepare(image))
    encode_images(watched, [saved(strip)], "cpu")
    assert sorted(shown[0].size) == [1, 64]
    assert np.asarray(shown[0]).reshape(64, 3)[32].tolist() == [255, 0, 0]


def test_stored_features_and_models_keep_their_own_uncorrected_encoder():
    turned, stored = saved(PHOTO, orientation=6), open_features(FIXTURES / "features-v1")
    old, new = (
        reload_encoder(stored.image_encoder, "image"),
        load_encoder("builtin:patches", "image"),
    )
    assert old.identity == stored.image_encoder != new.identity
    as_stored, corrected = (encode_images(each, [turned], "cpu").vectors for each in (old, new))
    assert np.array_equal(as_stored, encode_images(new, [saved(PHOTO)], "cpu").vectors)
    assert not np.allclose(as_stored, corrected)
    transform = load_model(FIXTURES / "model-v1")[1]
    assert torch.equal(transform(Image.open(io.BytesIO(turned))), old.prepare(PHOTO))


def test_the_fingerprints_that_models_now_store_never_change():
    assert (
        load_encoder("builtin:patches", "image").identity.fingerprint
        == "f7665ba0c367ff6af3d8e91f83102fec"
    )
    assert (
        load_encoder("builtin:words", "text").identity.fingerprint
        == "d8ac5be53d368a8631b1684c9a051223"
    )
