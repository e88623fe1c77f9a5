"""Groups the files of a folder into samples. Here, unlike in a tar, a dot is part of a name."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence

from equipoise.pipeline.formats.archives.grouping import Sample, key_of, plain_extension
from equipoise.pipeline.formats.archives.roles import CAPTION_MEMBERS, PICTURE_WORDS
from equipoise.pipeline.formats.fields import images
from equipoise.pipeline.formats.sources.compression import plain_name

# Words that say what a file is to its sample, as in `1.seg.png` or `1.meta.json`.
_IMAGE_TAGS = {
    *PICTURE_WORDS,
    *("seg", "mask", "depth", "normal", "edge", "pose", "thumb"),
    *("source", "target", "input", "output"),
}
_TEXT_TAGS = re.compile(r"captions?|text|tags|alt|prompt|meta|metadata|info|[a-z]{2}")
_TEXTS = (*CAPTION_MEMBERS, "json")


def split_name(name: str) -> tuple[str, str]:
    """The stem and the extension, to which a suffix of compression belongs."""
    stem = plain_name(name).rpartition(".")[0]
    return stem, name[len(stem) + 1 :].lower()


def is_picture(name: str) -> bool:
    stem, _, extension = plain_name(name).rpartition(".")
    return bool(stem) and extension.lower() in images.EXTENSIONS


def group_files(names: Sequence[str], named: Sequence[str] = ()) -> list[Sample]:
    """`named` are the extensions that the user gave, such as `en.txt`."""
    stems: dict[str, dict[str, int]] = defaultdict(dict)
    clashes = []
    for number, name in enumerate(names):
        stem, extension = split_name(name)
        if stem and stems[stem].setdefault(extension, number) != number:
            clashes.append(stem)
    _join_full_names(stems)
    _join_tagged(stems, {name.lower().lstrip(".") for name in named})
    samples = {
        stem: Sample(stem, {plain_extension(name): at for name, at in members.items()})
        for stem, members in stems.items()
        if members
    }
    for stem in samples.keys() & clashes:
        samples[stem].problem = "two of its files differ only in the case of their extensions"
    return sorted(samples.values(), key=lambda each: (key_of(each.key), min(each.members.values())))


def _kinds(members: dict[str, int]) -> set[str]:
    return {plain_name(name).rpartition(".")[2] for name in members}


def _has_image(members: dict[str, int]) -> bool:
    return not _kinds(members).isdisjoint(images.EXTENSIONS)


def _join_full_names(stems: dict[str, dict[str, int]]) -> None:
    """`1.jpg.txt` belongs to `1.jpg`, and not to a `1.png` beside it."""
    moves = []
    for stem, members in stems.items():
        base, extension = split_name(stem)
        owner = stems.get(base, {})
        if extension in images.EXTENSIONS and extension in owner and not _has_image(members):
            moves.append((members, owner, extension, sum(map(images.is_image_name, owner)) > 1))
    for members, owner, extension, has_namesake in moves:
        if has_namesake:
            members[extension] = owner.pop(extension)
        else:
            owner.update({f"{extension}.{name}": at for name, at in members.items()})
            members.clear()


def _join_tagged(stems: dict[str, dict[str, int]], named: set[str]) -> None:
    """`1.seg.png` belongs to `1` if `seg` is a usual tag, or one that most samples here have."""
    tagged = [(stem, *stem.rpartition(".")[::2]) for stem in stems if "." in stem and stems[stem]]
    uses = Counter(tag for _, base, tag in tagged if stems.get(base))
    most = max(
        2, len({base for _, base, _ in tagged} | {each for each in stems if "." not in each}) / 2
    )
    for stem, base, tag in tagged:
        members, owner = stems[stem], stems.get(base, {})
        kinds, recurs = _kinds(members), bool(owner) and uses[tag] >= most
        if not _has_image(members):
            is_text = not kinds.isdisjoint(_TEXTS)
            joins = recurs or bool(_TEXT_TAGS.fullmatch(tag.lower()) if is_text else owner)
        elif kinds.isdisjoint(CAPTION_MEMBERS if owner else _TEXTS):
            joins = tag.lower() in _IMAGE_TAGS or (recurs and tag[:1].isalpha())
        else:
            continue
        extensions = {f"{tag}.{name}".lower(): number for name, number in members.items()}
        is_named = not named.isdisjoint([tag.lower(), *extensions])
        if base and (joins or is_named) and owner.keys().isdisjoint(extensions):
            stems[base].update(extensions)
            members.clear()
