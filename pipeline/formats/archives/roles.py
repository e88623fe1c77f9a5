"""What the members of a sample are for, and what they are called in the output."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache

from equipoise.pipeline.formats.archives.grouping import plain_extension
from equipoise.pipeline.formats.fields import images
from equipoise.pipeline.formats.sources.compression import plain_name

CAPTION_MEMBERS = ("txt", "text", "caption")
# As in `0.rgb.jpg`: the picture itself, where others are its mask or depth.
PICTURE_WORDS = ("image", "img", "rgb", "color")


@dataclass(frozen=True)
class Roles:
    """Extensions of members. A role that no member has is empty."""

    image: str
    caption: str
    document: str
    # Each member that is written, and its extension there.
    kept: tuple[tuple[str, str], ...]
    other_images: tuple[str, ...]
    # Whether one of those could as well have been the image.
    is_guess: bool
    # Whether the image must be decompressed before it is written.
    is_compressed: bool


@lru_cache(maxsize=1024)
def roles_of(
    extensions: tuple[str, ...], caption_field: str | None, image_field: str | None = None
) -> Roles:
    # `txt.gz` stands for `txt`, unless that is there too.
    actual = {plain_name(name): name for name in sorted(extensions, reverse=True)}

    def first(wanted: Iterable[str]) -> str:
        """A plain extension, or else the only compound one that ends so, like `meta.json`."""
        plain = next((name for name in wanted if name in actual), None)
        compound = [name for name in actual if name.rpartition(".")[2] in wanted]
        return actual.get(plain or (compound[0] if len(compound) == 1 else ""), "")

    def named(field: str) -> str:
        name = field.lower().lstrip(".")
        return name if name in extensions else actual.get(name, "")

    pictures = [actual[name] for name in sorted(filter(images.is_image_name, actual), key=_rank)]
    image = next(iter(pictures), "")
    if image_field is not None:
        alike = (name for name in pictures if name.startswith(f"{image_field.lower()}."))
        image = named(image_field) if named(image_field) in pictures else next(alike, "")
    others = tuple(name for name in pictures if name != image)
    is_guess = image_field is None and any(
        "." in plain_name(image) or "." not in plain_name(name) for name in others
    )
    caption = first(CAPTION_MEMBERS) if caption_field is None else named(caption_field)
    kept = _output_names(extensions, image, caption, others if image_field else ())
    return Roles(
        image, caption, first(("json",)), kept, others, is_guess, plain_name(image) != image
    )


def _rank(name: str) -> tuple[int, bool, str]:
    place = images.EXTENSIONS.index(name) if "." not in name else len(images.EXTENSIONS)
    return place, name.partition(".")[0] not in PICTURE_WORDS, name


def _output_names(
    extensions: tuple[str, ...], image: str, caption: str, passed_over: tuple[str, ...]
) -> tuple[tuple[str, str], ...]:
    renamed = {name: name for name in extensions}
    renamed.update({name: f"original.{name}" for name in passed_over if "." not in name})
    if image:
        # Loaders look for `jpg`, not `image.jpg` or `jfif`.
        renamed[image] = plain_name(image).rpartition(".")[2].replace("jfif", "jpg")
    if plain_name(caption) == "txt":
        del renamed[caption]
    # `txt` will hold the pair's caption, so any other moves aside.
    if caption != "txt" and (plain_name(caption) != "txt" or "txt" in renamed):
        displaced = [name for name in renamed if re.fullmatch("(original_)*txt", name)]
        renamed.update({name: plain_extension(f"original_{name}") for name in displaced})
    return tuple(sorted(renamed.items(), key=lambda each: each[1]))
