"""Made-up images with enough in them to be told apart."""

import io

import numpy as np
from PIL import Image, ImageDraw


def field(seed, cells=7):
    return np.random.default_rng(seed).uniform(20, 215, (cells, cells, 3))


def drawn(cells, size=(160, 120)):
    return Image.fromarray(cells.astype(np.uint8)).resize(size, Image.Resampling.BICUBIC)


def photo(seed, size=(160, 120)):
    return drawn(field(seed), size)


def shirt(colour):
    image = Image.new("RGB", (120, 160), "white")
    outline = [(15, 40), (45, 25), (75, 25), (105, 40), (88, 65), (88, 135), (32, 135), (32, 65)]
    ImageDraw.Draw(image).polygon(outline, colour)
    return image


def saved(image, format="JPEG", **options):
    image.save(content := io.BytesIO(), format, **options)
    return content.getvalue()


def _segment(marker, body):
    return bytes([0xFF, marker]) + (len(body) + 2).to_bytes(2) + body


def lossless_jpeg(image):
    """A grey JPEG of the lossless process (SOF3), which Pillow reads and cannot write."""
    levels = np.asarray(image.convert("L"), int)
    predicted = np.column_stack([np.append(128, levels[:-1, 0]), levels[:, :-1]])

    def code(difference):
        size = abs(difference).bit_length()
        extra = difference if difference > 0 else difference + (1 << size) - 1
        return f"{size:04b}" + (f"{extra:0{size}b}" if size else "")

    bits = "".join(map(code, (levels - predicted).ravel().tolist()))
    bits += "1" * (-len(bits) % 8)
    frame = b"\x08" + image.height.to_bytes(2) + image.width.to_bytes(2) + b"\x01\x01\x11\x00"
    return b"".join(
        [
            b"\xff\xd8",
            # What looks like the frame of an ordinary JPEG, as an embedded preview would have.
            _segment(0xFE, b"\xff\xc0\x00\x11"),
            _segment(0xC3, frame),
            _segment(0xC4, bytes([0, 0, 0, 0, 9, *[0] * 12, *range(9)])),
            _segment(0xDA, b"\x01\x01\x00\x01\x00\x00"),
            int(bits, 2).to_bytes(len(bits) // 8).replace(b"\xff", b"\xff\x00"),
            b"\xff\xd9",
        ]
    )


def arithmetic_jpeg(side, length):
    """A JPEG with arithmetic coding (SOF9). Nearly any bytes are such a code, so it shows noise."""
    rng = np.random.default_rng(0)
    return b"".join(
        [
            b"\xff\xd8",
            _segment(0xDB, bytes([0, *[1] * 64])),
            _segment(0xC9, b"\x08" + side.to_bytes(2) * 2 + b"\x01\x01\x11\x00"),
            _segment(0xDA, b"\x01\x01\x00\x00\x3f\x00"),
            rng.integers(0, 255, length, np.uint8).tobytes(),
            b"\xff\xd9",
        ]
    )


def turned_by_xmp(image):
    """A JPEG that lies on its side, and says so only in its XMP."""
    xmp = b'<x:xmpmeta><rdf:Description tiff:Orientation="6"/></x:xmpmeta>'
    return saved(image.transpose(Image.Transpose.ROTATE_90), quality=95, xmp=xmp)


def page(seed, size=(420, 560), type_size=14):
    """Lines of random letters. All pages have one layout, and a heading."""
    rng, image = np.random.default_rng(seed), Image.new("RGB", size, "white")
    draw = ImageDraw.Draw(image)
    draw.text((30, 20), "Minutes", "navy", font_size=30)
    for top in range(70, size[1] - 40, type_size * 3 // 2):
        letters = rng.choice(list("abcdefghijklmnopqrstuvwxyz     "), 3 * size[0] // type_size)
        draw.text((30, top), "".join(letters), "black", font_size=type_size)
    draw.rectangle((size[0] - 30, 0, *size), "white")
    return image


def every_format():
    """A photo for each extension that pools have, by extension."""
    extensions = ("jpg", "jpeg", "png", "webp", "jfif", "gif", "bmp", "tif", "avif")
    formats = Image.registered_extensions()
    return {name: saved(photo(seed), formats[f".{name}"]) for seed, name in enumerate(extensions)}
