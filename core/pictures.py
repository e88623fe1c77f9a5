"""From an image's bytes to the RGB picture that a person would see in a viewer.

Every job decodes through this module, so all agree on what decodes and on which way is up. The
decoder is Pillow's, since that is what trainers read images with.
"""

import io
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import TypeVar, TypeVarTuple

import numpy as np
from numpy.typing import NDArray
from PIL import ExifTags, Image, UnidentifiedImageError

from equipoise.core.isolation import CrashError, isolated

T = TypeVar("T")
Arguments = TypeVarTuple("Arguments")
# A picture as Pillow holds it: rows of pixels, each with red, green, blue and an unused byte.
Pixels = NDArray[np.uint8]

# Part of every image encoder's fingerprint. Raise it if any picture comes out otherwise.
VERSION = 1
# Encoders enlarge the short side first and crop afterwards, so a thin strip would take gigabytes.
MAX_ASPECT = 64
# Where Pillow starts to warn of a decompression bomb.
MAX_PIXELS = 89_478_485
# Starts the message of a `DecoderCrashError`.
CRASHED = "the decoder crashed"
# Not all that Pillow knows: some of its readers run other programs.
_FORMATS = ("JPEG", "PNG", "WEBP", "GIF", "BMP", "TIFF", "AVIF", "PPM", "JPEG2000")
# A JPEG marker that starts a segment, and the segment's length.
_SEGMENT = re.compile(rb"(?s)\xff([\xc0-\xcf\xda-\xfe])(..)")
# The markers that start a frame. Only those coded by cosines can be decoded at a reduced size.
_SCALABLE_FRAMES, _OTHER_FRAMES = b"\xc0\xc1\xc2\xc9\xca", b"\xc3\xc5\xc6\xc7\xcb\xcd\xce\xcf"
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


class UndecodableError(ValueError):
    """An image does not decode. The message gives the cause."""


class TooManyPixelsError(UndecodableError):
    """An image's header claims more than `MAX_PIXELS`, so it is not decoded."""


class DecoderCrashError(UndecodableError):
    """An image ended the process that was decoding it."""


def decode(content: bytes | memoryview, least_side: int | None = None) -> Image.Image:
    """Decode an image to an upright RGB picture, or raise `UndecodableError`.

    With `least_side`, a large JPEG is decoded at a reduced size that keeps so many pixels a side.
    """
    return with_image(content, as_seen, least_side)


def with_image(
    content: bytes | memoryview,
    function: Callable[[Image.Image, *Arguments], T],
    *arguments: *Arguments,
) -> T:
    """Return `function(opened(content), *arguments)`, or raise `UndecodableError`.

    It runs in a helper process, so an image that crashes its decoder does not end the job.
    """
    (result,) = with_images([content], function, *arguments)
    if isinstance(result, UndecodableError):
        raise result
    return result


def with_images(
    contents: Sequence[bytes | memoryview],
    function: Callable[[Image.Image, *Arguments], T],
    *arguments: *Arguments,
) -> list[T | UndecodableError]:
    """Do as `with_image` for a batch, which is quicker. Errors are returned instead of raised."""
    try:
        return isolated(_call_on_each, list(map(bytes, contents)), function, arguments)
    except CrashError as crash:
        if len(contents) == 1:
            return [DecoderCrashError(f"{CRASHED} ({crash})")]
        return [with_images([each], function, *arguments)[0] for each in contents]


def _call_on_each(
    contents: list[bytes], function: Callable[..., T], arguments: tuple[object, ...]
) -> list[T | UndecodableError]:
    results: list[T | UndecodableError] = []
    for content in contents:
        try:
            results.append(function(opened(content), *arguments))
        except Image.DecompressionBombError:
            results.append(TooManyPixelsError(f"an image of over {MAX_PIXELS:,} pixels"))
        except UnidentifiedImageError:
            results.append(UndecodableError("not an image"))
        except Exception as error:  # Each decoder fails in its own way.
            results.append(UndecodableError(str(error) or type(error).__name__))
    return results


def opened(content: bytes | memoryview) -> Image.Image:
    """Read only an image's header, in this process."""
    Image.init()
    image = Image.open(io.BytesIO(content), formats=[one for one in _FORMATS if one in Image.OPEN])
    if image.width * image.height > MAX_PIXELS:
        raise Image.DecompressionBombError
    if image.format in ("JPEG", "MPO") and not _is_scalable(content):
        # Asked for a smaller size, Pillow would write the whole image past the end of its buffer.
        # It heeds only the first draft, so this one keeps the full size.
        image.draft(None, None)
    return image


def _is_scalable(jpeg: bytes | memoryview) -> bool:
    at = 0
    while segment := _SEGMENT.search(jpeg, at):
        if segment[1] in _SCALABLE_FRAMES + _OTHER_FRAMES:
            return segment[1] in _SCALABLE_FRAMES
        at = segment.start(2) + int.from_bytes(segment[2])
    return False


def as_seen(image: Image.Image, least_side: int | None = None) -> Image.Image:
    """Make an opened image upright, opaque and 8-bit RGB. Of a thin strip, take the middle."""
    return in_rgb(_middle(upright(image, least_side)[0]))


def as_stored(image: Image.Image, least_side: int | None = None) -> Image.Image:
    """Only convert an opened image to RGB, as the encoders of the first release did."""
    image.draft(None, (least_side, least_side) if least_side else None)
    return image.convert("RGB")


def as_pixels(
    image: Image.Image,
    convert: Callable[[Image.Image, int | None], Image.Image],
    least_side: int | None = None,
) -> Pixels:
    """Decode an opened image with `convert` to pixels, which are quicker to send than a picture."""
    return to_pixels(convert(image, least_side))


def to_pixels(picture: Image.Image) -> Pixels:
    """Copy the pixels of an RGB picture."""
    content = np.frombuffer(picture.tobytes("raw", "RGBX"), np.uint8)
    return content.reshape(picture.height, picture.width, 4)


def from_pixels(pixels: Pixels) -> Image.Image:
    """Undo `to_pixels`."""
    return Image.frombytes("RGB", pixels.shape[1::-1], pixels.tobytes(), "raw", "RGBX")


def upright(
    image: Image.Image, least_side: int | None = None
) -> tuple[Image.Image, tuple[int, int]]:
    """Decode an opened image, and turn it as its Exif or XMP says. Also return its full size.

    Only an image straight from its file is turned. A caller's copy may have been already.
    """
    (width, height), orientation = image.size, 1
    image.draft(None, (least_side, least_side) if least_side else None)
    image.load()
    # Broken metadata spoils no pixel. `ImageOps.exif_transpose` would also have to rewrite it.
    with suppress(Exception):
        orientation = int(image.getexif()[ExifTags.Base.Orientation]) if image.format else 1
    if orientation not in _TURNS:
        return image, (width, height)
    size = (height, width) if orientation > 4 else (width, height)
    return image.transpose(_TURNS[orientation]), size


def in_rgb(image: Image.Image) -> Image.Image:
    """Make a decoded image opaque and 8-bit RGB. A photo comes out as from `convert("RGB")`."""
    return _opaque(_in_8_bits(image))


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
