"""The ways in which copies of an image differ on the web."""

import io
from collections.abc import Callable

from PIL import Image, ImageDraw, ImageEnhance, ImageFont, ImageOps

Alteration = Callable[[Image.Image], bytes]


def saved(image: Image.Image, format: str = "JPEG", quality: int = 85) -> bytes:
    image.save(content := io.BytesIO(), format, quality=quality)
    return content.getvalue()


def resized(image: Image.Image, factor: float, how=Image.Resampling.BICUBIC) -> Image.Image:
    return image.resize((round(image.width * factor), round(image.height * factor)), how)


def brightened(image: Image.Image, factor: float) -> Image.Image:
    return ImageEnhance.Brightness(image).enhance(factor)


def marked(
    image: Image.Image, at: tuple[float, float], height: float, colour: tuple[int, ...]
) -> Image.Image:
    """Places and sizes are shares of the image's."""
    layer = Image.new("RGBA", image.size)
    font = ImageFont.load_default(height * image.height)
    place = at[0] * image.width, at[1] * image.height
    ImageDraw.Draw(layer).text(place, "© photostock", colour, font, anchor="mm")
    return Image.alpha_composite(image.convert("RGBA"), layer).convert("RGB")


def barred(image: Image.Image) -> Image.Image:
    """A dark strip along the foot, with a credit in it."""
    image, (width, height) = image.copy(), image.size
    ImageDraw.Draw(image, "RGBA").rectangle((0, 0.92 * height, width, height), (0, 0, 0, 110))
    return marked(image, (0.25, 0.96), 0.06, (255, 255, 255, 255))


def cropped(image: Image.Image, share: float) -> Image.Image:
    left, top = (round(share * side) for side in image.size)
    return image.crop((left, top, image.width - left, image.height - top))


def padded(image: Image.Image, colour: str = "white", quality: int = 95) -> bytes:
    """As img2dataset saves an image by default. A square one is first made oblong."""
    image = image.resize((160, 120)) if image.width == image.height else image
    return saved(ImageOps.pad(image, (256, 256), color=colour), quality=quality)


_WHITE, _FAINT, _RED = (255, 255, 255, 255), (255, 255, 255, 110), (220, 20, 20, 230)
# The commonest kinds, which are averaged into one figure.
COPIES: dict[str, Alteration] = {
    "Half the size": lambda image: saved(resized(image, 0.5)),
    "1.7 times the size": lambda image: saved(resized(image, 1.7, Image.Resampling.LANCZOS)),
    "Stretched by a fifth": lambda image: saved(image.resize((image.width * 6 // 5, image.height))),
    "JPEG at quality 30": lambda image: saved(image, quality=30),
    "WebP at quality 50": lambda image: saved(image, "WEBP", 50),
    "15% brighter": lambda image: saved(brightened(image, 1.15)),
    "15% darker": lambda image: saved(brightened(image, 0.85)),
    "15% more contrast": lambda image: saved(ImageEnhance.Contrast(image).enhance(1.15)),
    "White text in a corner": lambda image: saved(marked(image, (0.75, 0.93), 0.07, _WHITE)),
    "Red text in a corner": lambda image: saved(marked(image, (0.24, 0.07), 0.07, _RED)),
    "Faint text across the middle": lambda image: saved(marked(image, (0.5, 0.5), 0.13, _FAINT)),
    "Smaller, brighter, marked and at quality 50": lambda image: saved(
        resized(marked(brightened(image, 1.1), (0.75, 0.93), 0.07, _FAINT), 0.7), quality=50
    ),
}
HARDER: dict[str, Alteration] = {
    "A dark strip with a credit": lambda image: saved(barred(image)),
    "30% brighter": lambda image: saved(brightened(image, 1.3)),
    "2% cropped from each edge": lambda image: saved(cropped(image, 0.02)),
    "5% cropped from each edge": lambda image: saved(cropped(image, 0.05)),
    "5% cropped from the foot": lambda image: saved(
        image.crop((0, 0, image.width, round(0.95 * image.height)))
    ),
    "10% cropped from each edge": lambda image: saved(cropped(image, 0.1)),
    "A white border of 10%": lambda image: saved(
        ImageOps.expand(image, image.width // 10, "white")
    ),
    "Padded to a white square": padded,
    "Padded to a black square, at quality 70": lambda image: padded(image, "black", 70),
    "Made grey": lambda image: saved(image.convert("L")),
    "Mirrored": lambda image: saved(ImageOps.mirror(image)),
}
