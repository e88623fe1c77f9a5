import struct
import zlib

import numpy as np
import pytest
from PIL import Image, ImageOps

from equipoise.pipeline.reasons import Reason
from equipoise.pipeline.similarity.thumbnails import decode_images
from support.photos import photo, saved, turned_by_xmp


def decode_image(content):
    return decode_images([content])[0]


def cells(content):
    return np.frombuffer(decode_image(content).thumbnails, np.uint8).astype(int)


def pillows_thumbnail(image):
    brightness, *colour = image.resize((32, 32), Image.Resampling.BILINEAR).convert("YCbCr").split()
    return np.concatenate([np.ravel(brightness), *(np.ravel(each.reduce(2)) for each in colour)])


def turned(image, format="JPEG"):
    (exif := Image.Exif())[274] = 6
    return saved(image.transpose(Image.Transpose.ROTATE_90), format, exif=exif)


FORMS = {
    "jpeg": lambda image: saved(image, quality=95),
    "progressive": lambda image: saved(image, quality=95, progressive=True),
    "cmyk": lambda image: saved(image.convert("CMYK"), quality=95),
    "with a trailer": lambda image: saved(image, quality=95) + b"camera notes",
    "turned by exif": turned,
    "turned by xmp": turned_by_xmp,
    "a turned tiff": lambda image: turned(image, "TIFF"),
    "rgba": lambda image: saved(image.convert("RGBA"), "PNG", compress_level=1),
    "webp": lambda image: saved(image, "WEBP", quality=95, method=0),
    "bmp": lambda image: saved(image, "BMP"),
    "tiff": lambda image: saved(image, "TIFF"),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("size", [(101, 67), (411, 387), (2403, 1801)])
def test_any_form_of_an_image_has_its_size_and_nearly_pillows_thumbnail(form, size):
    image = photo(0, size)
    expected = pillows_thumbnail(image)
    content = FORMS[form](image)
    assert decode_image(content)[:3] == (Reason.NONE, *size)
    assert abs(cells(content) - expected).mean() < 1.5


@pytest.mark.parametrize("size", [(1, 1), (1, 900), (5000, 2)])
def test_tiny_and_thin_images_are_sound(size):
    for format in ("JPEG", "PNG", "GIF"):
        assert decode_image(saved(photo(0, size), format))[:3] == (Reason.NONE, *size)


@pytest.mark.parametrize("format", ["JPEG", "PNG", "WEBP", "GIF"])
def test_an_image_cut_anywhere_is_bad(format):
    content = saved(photo(0), format)
    for length in np.linspace(1, len(content) - 40, 25).astype(int):
        assert decode_image(content[:length]).problem == Reason.BAD_IMAGE


def test_what_is_no_image_is_bad_and_postscript_is_never_run():
    for content in (b"<!doctype html><h1>404</h1>", b"\xff\xd8\xff", saved(photo(0), "EPS")):
        assert decode_image(content).problem == Reason.BAD_IMAGE


@pytest.mark.parametrize("side", [10_000, 60_000])
def test_a_pixel_bomb_is_known_by_its_header(side):
    jpeg, png = saved(photo(0)), saved(photo(0), "PNG")
    at = jpeg.index(b"\xff\xc0") + 5
    header = b"IHDR" + struct.pack(">II", side, side) + png[24:29]
    for content in (
        jpeg[:at] + struct.pack(">HH", side, side) + jpeg[at + 4 :],
        png[:12] + header + struct.pack(">I", zlib.crc32(header)) + png[33:],
    ):
        assert decode_image(content).problem == Reason.HUGE_IMAGE


@pytest.mark.parametrize("colour", ["white", "black", "#3a7"])
@pytest.mark.parametrize("border", [(0, 40, 0, 40), (70, 0, 70, 0), (30,) * 4, (0, 0, 0, 90)])
def test_a_second_thumbnail_shows_what_is_inside_a_plain_border(colour, border):
    image = photo(0, (256, 192))
    framed = ImageOps.expand(image, border, colour)
    whole, inside = cells(saved(framed, quality=85)).reshape(2, -1)
    assert abs(whole - pillows_thumbnail(framed)).mean() < 2
    assert abs(inside - pillows_thumbnail(image)).mean() < 3
