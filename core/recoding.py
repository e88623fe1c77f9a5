"""Saves an opened image again, smaller or in another format. For `pictures.with_image`."""

import io

from PIL import Image

from equipoise.core import pictures

# The first is img2dataset's default.
_QUALITY, _PREVIEW_QUALITY = 95, 70


def recoded(image: Image.Image, extension: str, max_side: int | None) -> bytes | None:
    """Save the picture in the extension's format, within `max_side`. None if it is so already."""
    format = Image.registered_extensions()[f".{extension}"]
    # A camera's JPEG may have a second picture appended, which makes it an MPO to Pillow.
    own_format = "JPEG" if image.format == "MPO" else image.format
    if own_format == format and max(image.size) <= (max_side or pictures.MAX_PIXELS):
        return None
    return _saved(image, format, max_side or max(image.size), _QUALITY)[0]


def preview(image: Image.Image, max_side: int) -> tuple[bytes, tuple[int, int]]:
    """Make a small JPEG to show on a page. Also return the size of the upright image."""
    image.info.pop("icc_profile", None)
    return _saved(image, "JPEG", max_side, _PREVIEW_QUALITY)


def _saved(
    image: Image.Image, format: str, max_side: int, quality: int
) -> tuple[bytes, tuple[int, int]]:
    scale = min(1, max_side / max(image.size))
    # A profile describes one kind of pixel, so that of a grey or CMYK image would no longer fit.
    profile = image.info.get("icc_profile") if image.mode in ("RGB", "RGBA", "P") else None
    # Decoding at twice the size leaves the filter all the detail that it can use.
    image, size = pictures.upright(image, max(1, round(2 * scale * min(image.size))))
    width, height = (max(1, round(scale * side)) for side in size)
    image = pictures.in_rgb(image).resize((width, height), Image.Resampling.LANCZOS, reducing_gap=3)
    # Above all, the orientation must not be applied a second time.
    image.info = {}
    colours = {"icc_profile": profile} if profile else {}
    lossy = {"quality": quality} if format in ("JPEG", "WEBP", "AVIF") else {}
    image.save(content := io.BytesIO(), format, **colours, **lossy)
    return content.getvalue(), size
