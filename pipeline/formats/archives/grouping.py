"""Groups members into samples by name, wherever in the archive they lie."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import lru_cache

from equipoise.pipeline.formats.fields import images
from equipoise.pipeline.formats.sources.compression import SUFFIXES, plain_name

_LAST_EXTENSION = re.compile(
    rf"(?i)(?<![^.])((?:{'|'.join(images.EXTENSIONS)})\.)?[^.]+({SUFFIXES})?$"
)
_EXTENSION_CHARACTERS = 32


@dataclass(slots=True)
class Sample:
    """The members of an archive that share a key."""

    key: str
    # Extension, in lower case, to the member's number.
    members: dict[str, int] = field(default_factory=dict)
    problem: str | None = None


def key_of(name: str) -> str:
    """WebDataset's rule: the name up to the first dot of its last part."""
    folder, slash, base = name.rpartition("/")
    return folder + slash + base.partition(".")[0]


def group(names: Iterable[str]) -> list[Sample]:
    """Samples in the order of their first members. Hidden files and bare names belong to none."""
    samples: list[Sample] = []
    latest: dict[str, Sample] = {}
    spellings: dict[str, str] = {}
    for number, name in enumerate(names):
        key, _, extension = name.partition(".")
        if "/" in name:
            key = key_of(name)
            extension = "" if key.endswith("/") or "__MACOSX/" in key else name[len(key) + 1 :]
        if not (key and extension):
            continue
        if extension not in spellings:
            # One with dots keeps its case for now, since it may turn out to be part of a key.
            spellings[extension] = extension if "." in extension else plain_extension(extension)
        extension, sample = spellings[extension], latest.get(key)
        # A name that comes again starts another sample, as when two tars were joined.
        if sample is None or extension in sample.members:
            latest[key] = sample = Sample(key, {})
            samples.append(sample)
        sample.members[extension] = number
    if len(samples) > len(latest):
        _refuse_uneven_repeats(samples, latest)
    if any("." in extension for extension in spellings):
        samples = [part for sample in samples for part in _split_dotted(sample)]
        samples.sort(key=lambda sample: min(sample.members.values()))
    return samples


def plain_extension(extension: str) -> str:
    """Lower case, as WebDataset reads it, and safe in the name of an output member."""
    return re.sub(r"[^a-z0-9._-]", "_", extension.lower())[-_EXTENSION_CHARACTERS:] or "_"


def _refuse_uneven_repeats(samples: list[Sample], latest: dict[str, Sample]) -> None:
    uneven = {
        each.key for each in samples if each.members.keys() != latest[each.key].members.keys()
    }
    for sample in samples:
        if sample.key in uneven:
            sample.problem = "some of its members occur twice, so which belong together is unknown"


@lru_cache(maxsize=1024)
def _stem_and_last(extension: str) -> tuple[str, str]:
    """`txt.gz` and `jpg.txt` count as one extension."""
    found = _LAST_EXTENSION.search(extension)
    stem, last = (extension[: found.start()][:-1], found[0]) if found else ("", extension)
    return stem, plain_extension(last)


def _split_dotted(sample: Sample) -> list[Sample]:
    """`a.1.jpg` with `a.1.txt` is a sample of its own; `a.seg.png` is a member of `a`."""
    by_stem: dict[str, dict[str, int]] = {}
    for extension, number in sample.members.items():
        stem, last = _stem_and_last(extension)
        by_stem.setdefault(stem, {})[last] = number
    # `2024.01.05.jpg` and `2024.02.11.txt` are two names, not two members of `2024`.
    are_names = all(stem[:1].isdigit() for stem in by_stem)
    rest = Sample(sample.key, problem=sample.problem)
    parts = []
    for stem, members in by_stem.items():
        kinds = {plain_name(name).rpartition(".")[2] for name in members} if stem else set()
        has_caption = "txt" in kinds or (len(members) > 1 and "" not in by_stem)
        if are_names or (has_caption and not kinds.isdisjoint(images.EXTENSIONS)):
            parts.append(Sample(f"{sample.key}.{stem}", members, sample.problem))
            continue
        for last, number in members.items():
            extension = plain_extension(f"{stem}.{last}") if stem else last
            if rest.members.setdefault(extension, number) != number:
                rest.problem = f"two of its members would both be called .{extension}"
    return [*parts, rest] if rest.members else parts
