"""From an image's bytes to the RGB picture that a person would see in a viewer."""

import io
from contextlib import suppress

import numpy as np
from PIL import ExifTags, Image

# Part of every image encoder's fingerprint. Raise it if any picture comes out otherwise.
VERSION = 1
# Encoders enlarge the short side first and crop afterwards, so a thin strip would take gigabytes.
MAX_ASPECT = 64
# Not all that Pillow knows: some of its readers run other programs.
_FORMATS = ("JPEG", "PNG", "WEBP", "GIF", "BMP", "TIFF", "AVIF", "PPM", "JPEG2000")
_NEARLY_WHITE = 230
_TURNS = {
    2: Image.Transpose.FLIP_LEFT_RIGHT,
    3: Image.Transpose.ROTATE_180,
    4: Image.Transpose.FLIP_TOP_BOTTOM,
    5: Image.Transpose.TRANSPOSE,
    6: Image.Transpose.ROTATE_270,
    7: Image.Transpose.TRANSVERSE,
    8: Image.Transpose.ROTATE_90,
}


def opened(content: bytes | memoryview) -> Image.Image:
    """Reads only the header."""
    Image.init()
    return Image.open(io.BytesIO(content), formats=[one for one in _FORMATS if one in Image.OPEN])


def as_seen(image: Image.Image) -> Image.Image:
    """An upright, opaque, 8-bit photo comes out as from `convert("RGB")`."""
    image.load()
    return _opaque(_in_8_bits(_middle(_upright(image))))


def _upright(image: Image.Image) -> Image.Image:
    """Only an image straight from its file is turned. A caller's copy may have been already."""
    turn = None
    # Broken metadata spoils no pixel. `ImageOps.exif_transpose` would also have to rewrite it.
    with suppress(Exception):
        turn = _TURNS.get(image.getexif()[ExifTags.Base.Orientation]) if image.format else None
    return image if turn is None else image.transpose(turn)


def _middle(image: Image.Image) -> Image.Image:
    left, top = (max(0, side - MAX_ASPECT * min(image.size)) // 2 for side in image.size)
    return image.crop((left, top, image.width - left, image.height - top)) if left + top else image


def _in_8_bits(image: Image.Image) -> Image.Image:
    """Pillow would clip deeper greys at 255 instead of scaling them."""
    if not image.mode.startswith(("I", "F")):
        return image
    values = np.nan_to_num(np.asarray(image, np.float32))
    # Wider numbers come with no range, so it is the least of the usual ones that holds them.
    usual = {"F": (1, 255), "I": (255,)}.get(image.mode, ())
    white = next((each for each in usual if values.max() <= each), 65535)
    grey = Image.fromarray((values * (255 / white)).clip(0, 255).round().astype(np.uint8))
    if "transparency" in image.info:
        grey.putalpha(Image.fromarray(values != image.info["transparency"]))
    return grey


def _opaque(image: Image.Image) -> Image.Image:
    """On white, as on most pages, unless that would hide all of it."""
    if not image.has_transparency_data:
        return image.convert("RGB")

    def on(colour: str) -> Image.Image:
        background = Image.new("RGBA", image.size, colour)
        return Image.alpha_composite(background, image.convert("RGBA")).convert("RGB")

    on_white = on("white")
    is_hidden = np.asarray(on_white).min() >= _NEARLY_WHITE
    return on("black") if is_hidden and image.convert("RGBA").getbbox() else on_white
