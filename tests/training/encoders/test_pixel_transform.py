"""The quick way to prepare images gives the bits of each library's own transform."""

from dataclasses import replace

import numpy as np
import open_clip
import pytest
import torch
from PIL import Image
from timm.data import create_transform

from equipoise.core.pictures import from_pixels, to_pixels
from equipoise.training.encoders.encoder import Encoder
from equipoise.training.encoders.loading import load_encoder
from equipoise.training.encoders.pixel_transform import PixelTransform
from equipoise.training.encoders.resampling import FILTERS, resized
from equipoise.training.encoders.torchvision_steps import quickened
from support import models
from support.photos import saved

SHAPES = [(1, 1), (2, 90), (90, 3), (32, 32), (33, 70), (70, 33), (130, 97), (97, 130), (300, 20)]


def noise(height, width):
    draws = np.random.default_rng([height, width])
    return Image.fromarray(draws.integers(256, size=(height, width, 3), dtype=np.uint8))


def assert_same_bits(encoder):
    for shape in SHAPES:
        content = saved(noise(*shape), "PNG")
        assert torch.equal(encoder.prepare_image(content), encoder.prepare(encoder.rgb(content)))


def test_pixels_hold_the_whole_picture():
    assert from_pixels(to_pixels(noise(5, 7))) == noise(5, 7)


@pytest.mark.parametrize("filter", FILTERS)
def test_resizing_gives_the_pixels_that_pillow_gives(filter):
    draws, compared = np.random.default_rng(0), 0
    for _ in range(300):
        height, width, *size = np.exp(draws.uniform(0, 5.5, 4)).astype(int).tolist()
        rows, columns = (range(*sorted(draws.choice(n + 1, 2, replace=False))) for n in size)
        picture = noise(height, width)
        if (found := resized(to_pixels(picture), size, (rows, columns), filter)) is not None:
            expected = np.asarray(picture.resize(size[::-1], Image.Resampling[filter.upper()]))
            assert np.array_equal(found[..., :3], expected[rows][:, columns])
            compared += 1
    assert compared > 100


@pytest.mark.parametrize(
    ("transform", "is_quick"),
    [
        (open_clip.image_transform(32, False), True),
        (open_clip.image_transform(32, False, resize_mode="squash"), True),
        (open_clip.image_transform((24, 32), False, resize_mode="squash"), True),
        (open_clip.image_transform(32, False, resize_mode="longest"), False),
        (create_transform(32, interpolation="bicubic", crop_pct=0.9), True),
        (create_transform(32, interpolation="bilinear", crop_pct=0.9, crop_mode="squash"), True),
        (create_transform(32, interpolation="lanczos"), False),
        (create_transform(32, crop_pct=1.2), False),
        (create_transform(32, crop_mode="border"), False),
    ],
)
def test_the_transforms_of_open_clip_and_timm_keep_their_bits(transform, is_quick):
    prepare = quickened(transform)
    assert (isinstance(prepare, PixelTransform) and prepare.is_exact) == is_quick
    assert_same_bits(Encoder("test", None, prepare, {}))


@pytest.mark.parametrize(
    ("save", "is_quick"),
    [(models.save_siglip, True), (models.save_dinov2, True), (models.save_naflex, False)],
)
def test_the_processors_of_transformers_keep_their_bits(save, is_quick, tmp_path):
    save(tmp_path)
    encoder = load_encoder(str(tmp_path), "image")
    assert encoder.prepare.is_exact == is_quick
    assert_same_bits(encoder)


def test_a_transform_with_a_step_that_the_quick_way_lacks_is_run_whole():
    usual = quickened(open_clip.image_transform(32, False))
    flipping = replace(usual, original=lambda image: usual(image).flip(0))
    assert not flipping.is_exact
    assert_same_bits(Encoder("test", None, flipping, {}))
