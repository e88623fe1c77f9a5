"""Finds the folders whose images have caption files, beside them or in a sibling folder."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import zip_longest
from re import Pattern

from equipoise.core.errors import InputError
from equipoise.core.files.storage import FileInfo
from equipoise.pipeline.formats.archives.loose import group_files, is_picture, split_name
from equipoise.pipeline.formats.archives.roles import CAPTION_MEMBERS
from equipoise.pipeline.formats.sources.compression import plain_name
from equipoise.pipeline.formats.sources.names import (
    CAPTION_FOLDER,
    IMAGE_FOLDER,
    base_name,
    folder_of,
)

Folders = dict[str, list[FileInfo]]


@dataclass(frozen=True)
class CaptionFiles:
    """Knows them by their extensions, among which is the `field` of --caption."""

    field: str | None

    def stems(self, files: Iterable[FileInfo]) -> set[str]:
        """Return the names, without extension, of the files that may hold captions."""
        kinds = (*CAPTION_MEMBERS, "json", (self.field or "txt").lower().rpartition(".")[2])
        names = (split_name(base_name(file.url)) for file in files)
        return {stem for stem, extension in names if plain_name(extension) in kinds}

    def describe_any(self, files: list[FileInfo], pictures: list[FileInfo]) -> bool:
        """Check whether any of the pictures has a caption file of its name."""
        names = [base_name(file.url) for file in pictures]
        stems = self.stems(files)
        return any(name in stems or split_name(name)[0] in stems for name in names)

    def lie_among(self, files: list[FileInfo]) -> bool:
        """Whether any image of this folder has one, under a tagged name if need be."""
        if self.describe_any(files, _pictures(files)):
            return True
        if not self.stems(files):
            return False
        samples = group_files([base_name(file.url) for file in files], [self.field or ""])
        owned = ([files[number] for number in each.members.values()] for each in samples)
        return any(len(own) > 1 and _pictures(own) and self.stems(own) for own in owned)


def with_images(files: Iterable[FileInfo]) -> Folders:
    """Group files by folder, and keep the folders that hold images."""
    return {url: own for url, own in _by_folder(files).items() if _pictures(own)}


def with_captions(files: Iterable[FileInfo], captions: CaptionFiles) -> Folders:
    """If any image has a caption file, every folder with images counts, so that none is lost."""
    folders = with_images(files)
    return folders if any(map(captions.lie_among, folders.values())) else {}


def with_sibling_captions(files: list[FileInfo], captions: CaptionFiles) -> Folders:
    """`images/1.jpg` with `text/1.txt`: the two paths differ in one folder, or by one."""
    folders = with_images(files)
    texts = {url: own for url, own in _by_folder(files).items() if url not in folders}
    alike, below = defaultdict(list), defaultdict(list)
    for url in texts:
        below[folder_of(url)].append(url)
        for pattern in _patterns(url):
            alike[pattern].append(url)
    claims = defaultdict(list)
    for url, own in folders.items():
        siblings = [other for pattern in _patterns(url) for other in alike.get(pattern, ())]
        siblings += [each for each in (*below.get(url, ()), folder_of(url)) if each in texts]
        if fitting := [each for each in siblings if captions.describe_any(texts[each], own)]:
            claims[_the_one(fitting, url, CAPTION_FOLDER)].append(url)
    for source, rivals in claims.items():
        chosen = _the_one(rivals, source, IMAGE_FOLDER)
        folders = {url: own for url, own in folders.items() if url == chosen or url not in rivals}
        folders[chosen] = [*folders[chosen], *texts[source]]
    return folders if claims else {}


def _the_one(urls: list[str], partner: str, usual: Pattern[str]) -> str:
    def differing(url: str) -> str:
        parts = zip_longest(url.split("/"), partner.split("/"), fillvalue="")
        return next(own for own, other in parts if own != other)

    likely = [url for url in urls if usual.search(differing(url))] or urls
    if len(likely) > 1:
        raise InputError(
            f"The files of {partner} go with those of both {likely[0]} and {likely[1]}. "
            f"Give the two folders that belong together, as in: {partner} {likely[0]}"
        )
    return likely[0]


def _patterns(url: str) -> Iterator[tuple[str, ...]]:
    parts = url.split("/")
    return ((*parts[:at], "/", *parts[at + 1 :]) for at in range(len(parts)))


def _by_folder(files: Iterable[FileInfo]) -> Folders:
    folders = defaultdict(list)
    for file in files:
        folders[folder_of(file.url)].append(file)
    return folders


def _pictures(files: list[FileInfo]) -> list[FileInfo]:
    return [file for file in files if is_picture(file.url)]
