"""Reads the captions and metadata of grouped members, from a tar or a folder alike."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np
import pyarrow as pa

from equipoise.core.compiled import Array, offsets_of
from equipoise.core.errors import quote
from equipoise.core.files import text
from equipoise.pipeline import limits
from equipoise.pipeline.formats.archives.grouping import Sample
from equipoise.pipeline.formats.archives.roles import Roles, roles_of
from equipoise.pipeline.formats.fields import chats, documents, images
from equipoise.pipeline.formats.fields.image_stats import HASH, ImageStats
from equipoise.pipeline.formats.piece import MEMBERS, Notes, ReadOptions, Samples
from equipoise.pipeline.formats.sources import compression
from equipoise.pipeline.formats.sources.partitions import partition_values
from equipoise.pipeline.formats.sources.ranges import runs_within
from equipoise.pipeline.reasons import Reason

# A column that is true for a sample whose image is a member such as `1.jpg.gz`, and else null.
COMPRESSED = "image_is_compressed"

# A sample's JSON is parsed for these fields even if no option asks for them.
NOTED_FIELDS = (b'"uid"', b'"split"')

_READ_BYTES = 32 << 20
_FIELDS_NOTED = 200


@dataclass(frozen=True)
class Archive:
    """Members by number: where they lie, and how to read some of them."""

    url: str
    offsets: Array
    sizes: Array
    read: Callable[[Array], list[bytes | None]]
    # The name of the folder in which keys without a slash lie, if it has one.
    folder: str = ""

    def contents(
        self, numbers: list[int] | Array, limit: int = limits.RECORD_BYTES
    ) -> Iterator[bytes | None]:
        """Each member's bytes in turn: None for the number -1, and for one over the limit."""
        chosen = np.asarray(numbers, np.int64)
        sizes = np.where(chosen < 0, -1, self.sizes[chosen])
        readable = (sizes >= 0) & (sizes <= limit)
        for run in runs_within(sizes * readable, _READ_BYTES):
            read = iter(self.read(chosen[run][readable[run]]))
            yield from [next(read) if wanted else None for wanted in readable[run].tolist()]


@dataclass
class Documents:
    """The parsed JSON members of an archive's samples."""

    parsed: list[Any]
    url: str

    def field_names(self) -> list[str]:
        """List the fields that the documents have, as options name them."""
        return [f"json.{name}" for name in documents.field_names(self.parsed)[:_FIELDS_NOTED]]

    def find(self, name: str) -> list[Any]:
        """Return each document's value of a field, or else the one in the archive's path."""
        found = [documents.follow(each, name.removeprefix("json.")) for each in self.parsed]
        in_path = documents.follow(partition_values(f"{self.url}/"), name)
        return found if in_path is None else [in_path if each is None else each for each in found]


def read_samples(
    archive: Archive, grouped: list[Sample], options: ReadOptions, notes: Notes
) -> Samples:
    """Read the captions and the metadata of an archive's samples."""
    if not options.needs_captions:
        grouped = [part for sample in grouped for part in _each_image(sample)]
    samples, roles = _real_samples(archive, grouped, options, notes)

    both = list(zip([sample.members for sample in samples], roles, strict=True))
    image_numbers = np.array([members.get(role.image, -1) for members, role in both], np.int64)
    texts = archive.contents([members.get(role.caption, -1) for members, role in both])
    jsons = archive.contents([members.get(role.document, -1) for members, role in both])
    captions, reasons, parsed = [], [], []
    for sample, role, caption, content in zip(samples, roles, texts, jsons, strict=True):
        document, found = None, None
        try:
            if sample.problem:
                raise ValueError(sample.problem)
            if options.needs_captions:
                document = _document(role, content, options)
                found = _captions(role, caption, document, options, notes)
                if not found and options.caption == documents.FOLDER_CAPTION:
                    found = _folder_name(sample.key, archive.folder, notes)
            reason = Reason.NONE if found else Reason.NO_CAPTION
        except ValueError as problem:
            notes.damaged_sample(
                archive.url, f"{archive.url}, sample {quote(sample.key)}: {problem}."
            )
            reason = Reason.DAMAGED
        captions.append(found or [None])
        reasons.append(reason)
        parsed.append(document)

    codes = np.array(reasons, np.uint8)
    lacks_image = (image_numbers < 0) | (archive.sizes[image_numbers] <= 0)
    codes[lacks_image & (codes != Reason.DAMAGED)] = Reason.NO_IMAGE
    metadata = Documents(parsed, archive.url)
    notes.fields.update(metadata.field_names())
    columns = {
        "key": pa.array([sample.key for sample in samples], pa.large_string()),
        "caption": pa.array(captions, pa.large_list(pa.large_string())),
        "reason": codes,
        "uid": uid_column(parsed),
        "members": _members(archive, samples, roles),
    }
    if any(compressed := [role.is_compressed or None for role in roles]):
        columns[COMPRESSED] = pa.array(compressed)
    if options.hash_images:
        columns |= _decoded(archive, image_numbers, options)
        others = [[members[name] for name in role.other_images] for members, role in both]
        if any(others):
            columns["other_image_hashes"] = pa.LargeListArray.from_arrays(
                offsets_of(np.array(list(map(len, others)))),
                _decoded(archive, list(chain(*others)), ReadOptions())[HASH],
            )
    return Samples(pa.table(columns), metadata)


def _decoded(
    archive: Archive, numbers: list[int] | Array, options: ReadOptions
) -> dict[str, pa.Array]:
    looks = ImageStats(options)
    for content in archive.contents(numbers, limits.MEMBER_BYTES):
        looks.add(content and images.inflated(content))
    return looks.columns()


def _each_image(sample: Sample) -> list[Sample]:
    """Where only images matter, as in a set to exclude, none is a mere companion of another."""
    others = roles_of(tuple(sample.members), None).other_images
    return [sample, *(Sample(sample.key, {name: sample.members[name]}) for name in others)]


def _folder_name(key: str, folder: str, notes: Notes) -> list[str | None] | None:
    if not (name := f"{folder}/{key}".split("/")[-2]):
        return None
    notes.caption_fields.add(documents.FOLDER_CAPTION)
    return [text.storable(name)]


def uid_column(parsed: list[Any]) -> pa.Array:
    """Collect each document's `uid`, with null where it has no usable one."""
    found = (each.get("uid") if isinstance(each, dict) else None for each in parsed)
    uids = [each if isinstance(each, str) and each.isascii() else None for each in found]
    return pa.array(uids, pa.large_string())


def _real_samples(
    archive: Archive, grouped: list[Sample], options: ReadOptions, notes: Notes
) -> tuple[list[Sample], list[Roles]]:
    """Leaves out the likes of README.md and Thumbs.db."""
    samples, roles, strays = [], [], []
    # --image may be meant for the tables of a pool that also has tars.
    image = options.image
    if image and not any(roles_of(tuple(each.members), None, image).image for each in grouped):
        image = None
    for sample in grouped:
        role = roles_of(tuple(sample.members), options.caption, image)
        if (
            role.image
            or role.other_images
            or role.caption
            or role.document
            or sample.problem
            or "txt" in sample.members
        ):
            samples.append(sample)
            roles.append(role)
        else:
            strays.append(f"{sample.key}.{next(iter(sample.members))}")
    if strays:
        notes.warnings.append(
            f"{archive.url}: {len(strays):,} files, such as {quote(strays[0])}, belong to no "
            "image or caption and were passed over."
        )
    shapes = list({tuple(sample.members) for sample in samples})
    notes.fields.update(name for shape in sorted(shapes)[:_FIELDS_NOTED] for name in shape)
    _note_images(
        [roles_of(shape, options.caption, image) for shape in sorted(shapes)], options, notes
    )
    return samples, roles


def _note_images(roles: list[Roles], options: ReadOptions, notes: Notes) -> None:
    if not options.needs_captions:
        return
    notes.image_fields.update(f".{role.image}" for role in roles if role.image)
    if guess := next((role for role in roles if role.is_guess), None):
        notes.warnings.append(
            f"Some samples have several images: .{guess.image} was taken, not "
            f".{' or .'.join(guess.other_images)}. "
            f"For another, pass --image {guess.other_images[0]}."
        )


def _document(role: Roles, content: bytes | None, options: ReadOptions) -> Any:
    """The sample's JSON, if anything needs it. Damage counts only where more than a uid does."""
    needed = not role.caption or options.reads_fields
    is_of_note = any(name in (content or b"") for name in NOTED_FIELDS)
    if not role.document or not (needed or is_of_note or role.document[-4:] != "json"):
        return None
    try:
        return documents.parse(_whole(content), options.encoding)
    except ValueError as problem:
        if needed:
            raise ValueError(f"its .{role.document} is {problem}") from None
        return None


def _whole(content: bytes | None) -> bytes:
    if content is None:
        raise ValueError(
            f"a broken link or file, or over the limit of {limits.show(limits.RECORD_BYTES)}"
        )
    return compression.inflated(content, limits.RECORD_BYTES)


def _captions(
    role: Roles, content: bytes | None, document: Any, options: ReadOptions, notes: Notes
) -> list[str | None] | None:
    if role.caption:
        notes.caption_fields.add(role.caption)
        try:
            if "json" in role.caption and compression.plain_name(role.caption).endswith("json"):
                return documents.as_captions(documents.parse(_whole(content), options.encoding))
            caption = text.decode_strictly(_whole(content), options.encoding)
        except ValueError as problem:
            raise ValueError(f"its .{role.caption} is {problem}") from None
        return [caption.replace("\r\n", "\n").rstrip("\r\n")]
    if not isinstance(document, dict | list):
        return None
    if options.caption is not None:
        path = options.caption.removeprefix("json.")
    else:
        names = document if isinstance(document, dict) else ()
        path = documents.match_name(names, documents.CAPTION_NAMES, "its JSON") or next(
            (name for name in names if chats.is_chat(document[name])), ""
        )
    value = documents.follow(document, path) if path else None
    if value is None and path not in document:
        return None
    notes.caption_fields.add(f"json.{path}")
    return documents.as_captions(value)


def _members(archive: Archive, samples: list[Sample], roles: list[Roles]) -> pa.Array:
    pairs = zip(samples, roles, strict=True)
    numbers = np.array([s.members[old] for s, role in pairs for old, _ in role.kept], np.int64)
    names = pa.array([new for role in roles for _, new in role.kept], pa.large_string())
    # A link that leads nowhere becomes an empty member.
    sizes = np.maximum(archive.sizes[numbers], 0)
    counts = np.array([len(role.kept) for role in roles], np.int64)
    return member_lists(counts, names, archive.offsets[numbers], sizes)


def member_lists(counts: Array, names: pa.Array, offsets: Array, sizes: Array) -> pa.Array:
    """Build the column that says where each sample's members lie in their archive."""
    fields = [names, pa.array(offsets), pa.array(sizes)]
    members = pa.StructArray.from_arrays(fields, fields=list(MEMBERS.value_type))
    return pa.LargeListArray.from_arrays(offsets_of(counts), members)
