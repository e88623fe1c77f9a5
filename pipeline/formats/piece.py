"""The unit of reading: a piece of one pool file, and what any format makes of it."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from typing import IO, Any, Protocol, TypeAlias

import pyarrow as pa

from equipoise.core.compiled import Array
from equipoise.core.errors import DamagedFileError, InputError
from equipoise.core.files.storage import FileInfo
from equipoise.pipeline.formats.sources.errors import noticing_change
from equipoise.pipeline.formats.sources.foreign import ForeignFormatError

# The most that one task should take on. A piece's cost is its largest share of any of these.
TASK_BYTES = 512 << 20
TASK_TEXT_BYTES = 128 << 20
TASK_ROWS = 1 << 20
TASK_FILES = 256
# Images and captions that are files of their own.
TASK_LOOSE_FILES = 1 << 15
# Large files are cut into pieces of this cost, which are then packed into partitions.
GRAIN = 1 / 16

MEMBERS = pa.large_list(
    pa.struct([("extension", pa.large_string()), ("offset", pa.int64()), ("size", pa.int64())])
)
_LOSSES_NAMED_PER_FILE = 20
_FIELDS_KEPT = 500

Column: TypeAlias = pa.Array | list[Any]


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """The options of `curate` that decide what a pool's files hold."""

    caption: str | None = None
    key: str | None = None
    image: str | None = None
    image_root: str | None = None
    encoding: str | None = None
    separator: str | None = None
    quotes: str = "auto"
    header: bool | None = None
    where: str | None = None
    clean: bool = False
    skip_bad: bool = False
    hash_images: bool = False
    # Each of these decodes the images that are hashed.
    check_images: bool = False
    sketch_images: bool = False
    # Whether a remote tar's captions may be taken from img2dataset's Parquet file beside it.
    tar_metadata: bool = False
    # Name samples as releases before `--key` did, so that their scores still fit: loose files
    # without their folders, and clip-retrieval's rows by number.
    former_keys: bool = False
    needs_captions: bool = True
    needs_images: bool = True
    # Fields to store for later stages, and those of them that may have only so many values.
    kept: tuple[str, ...] = ()
    categories: tuple[str, ...] = ()
    # Where text tables that are compressed, or not UTF-8, get a plain copy that can be split.
    copies: str = ""
    working_folder: str = ""

    @property
    def reads_fields(self) -> bool:
        """Whether any option needs a sample's metadata, which in a tar must then be parsed."""
        return bool(self.where or self.kept or self.key)


@dataclass
class Notes:
    """What a reader has to say besides the pairs."""

    skip_bad: bool = False
    warnings: list[str] = field(default_factory=list)
    caption_fields: set[str] = field(default_factory=set)
    image_fields: set[str] = field(default_factory=set)
    where_fields: set[str] = field(default_factory=set)
    fields: set[str] = field(default_factory=set)
    losses: dict[str, list[str]] = field(default_factory=dict)
    splits: set[str] = field(default_factory=set)
    # By kept field, Hugging Face's names for its numbers: each list that some file gives.
    class_names: dict[str, list[list[str]]] = field(default_factory=dict)

    def damage(self, source: str, problem: str) -> None:
        """Stop the job, or under --skip-bad record the loss."""
        if not self.skip_bad:
            raise InputError(
                f"{problem} Repair it, or pass --skip-bad to go on and count the loss."
            )
        problems = self.losses.setdefault(source, [])
        if len(problems) < _LOSSES_NAMED_PER_FILE:
            problems.append(problem)
        elif len(problems) == _LOSSES_NAMED_PER_FILE:
            problems.append(f"{source}: more damage follows; see `damaged` in report/samples.")

    def unreadable(self, source: str, error: DamagedFileError) -> None:
        """A whole file is lost. One in a format that we do not read needs no repair."""
        if isinstance(error, ForeignFormatError):
            if not self.skip_bad:
                raise InputError(str(error)) from None
            self.warnings.append(f"Not read: {error}")
        self.damage(source, str(error))

    def damaged_sample(self, source: str, problem: str) -> None:
        """Damage that ends with one sample, which its reader marks and so can count."""
        self.damage(source, problem)

    def merge(self, stored: dict[str, Any]) -> None:
        """Add another task's notes, as `as_json` gave them."""
        self.warnings += stored["warnings"]
        self.caption_fields.update(stored["caption_fields"])
        self.image_fields.update(stored["image_fields"][: _FIELDS_KEPT - len(self.image_fields)])
        self.where_fields.update(stored["where_fields"])
        self.fields.update(stored["fields"][: max(0, _FIELDS_KEPT - len(self.fields))])
        # The plan of a job that an earlier release began has neither of these.
        self.splits.update(stored.get("splits", ()))
        for name, lists in stored.get("class_names", {}).items():
            for names in lists:
                self.add_class_names(name, names)
        for source, problems in stored["losses"].items():
            self.losses.setdefault(source, []).extend(problems)

    def add_class_names(self, field_name: str, names: list[str]) -> None:
        """Record the names that one file gives to the numbers in a field."""
        if names and names not in self.class_names.setdefault(field_name, []):
            self.class_names[field_name].append(names)

    def add_problems(self, other: "Notes") -> None:
        """Add the warnings and losses from reading another input, whose fields are its own."""
        self.merge(Notes(warnings=other.warnings, losses=other.losses).as_json())

    def as_json(self) -> dict[str, Any]:
        """Return the notes as JSON values, which `merge` accepts."""
        return {
            "warnings": list(dict.fromkeys(self.warnings)),
            "caption_fields": sorted(self.caption_fields),
            "image_fields": sorted(self.image_fields)[:_FIELDS_KEPT],
            "where_fields": sorted(self.where_fields),
            "fields": sorted(self.fields)[:_FIELDS_KEPT],
            "losses": self.losses,
            "splits": sorted(self.splits),
            "class_names": self.class_names,
        }


class Metadata(Protocol):
    """Values by field name, one for each sample of a piece."""

    def find(self, name: str) -> Column | None: ...


@dataclass
class Samples:
    """A piece, read. `table` has `key`, `caption` (text or a list of it) and `reason`, and may
    have `uid`, the columns of `looks`, and whatever the piece's own `unpack` needs."""

    table: pa.Table
    metadata: Metadata
    # False for rows that are not samples at all, like the record of a download that failed.
    is_sample: Array | None = None


@dataclass(frozen=True, kw_only=True)
class Piece(ABC):
    """A part of a file that can be read without the rest of it."""

    file: FileInfo
    cost: float
    # The split that the file's path names, such as `train`.
    split: str | None = None

    @abstractmethod
    def read(self, options: ReadOptions, notes: Notes) -> Samples:
        """Captions and metadata. Image bytes are read only to hash and decode them."""

    @abstractmethod
    def unpack(self, samples: pa.Table, options: ReadOptions, scratch: IO[bytes]) -> pa.Array:
        """Append these samples' members to `scratch`, and return where they lie, as `MEMBERS`."""

    @property
    def has_images(self) -> bool:
        return True

    def in_place(self, samples: pa.Table) -> bool:
        """Whether these samples can be copied straight from the file, without being unpacked."""
        return False

    def unchanged(self) -> AbstractContextManager[None]:
        """Guards a block that reads the piece."""
        return noticing_change(self.file)


def append_members(samples: Iterable[dict[str, bytes]], scratch: IO[bytes]) -> pa.Array:
    """Write out samples given as extension → content, and return where their members lie."""
    placed: list[list[tuple[str, int, int]]] = []
    for members in samples:
        placed.append([])
        for extension, content in sorted(members.items()):
            placed[-1].append((extension, scratch.tell(), len(content)))
            scratch.write(content)
    return pa.array(placed, MEMBERS)


def with_offsets(members: pa.Array, offsets: Array) -> pa.Array:
    """The same `MEMBERS`, lying elsewhere."""
    extensions, _, sizes = members.values.flatten()
    fields = [extensions, pa.array(offsets), sizes]
    moved = pa.StructArray.from_arrays(fields, fields=list(MEMBERS.value_type))
    return pa.LargeListArray.from_arrays(members.offsets, moved)
