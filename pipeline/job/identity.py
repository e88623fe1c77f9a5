"""How every job identifies its input: by each file's URL, size and version, and how it is read."""

from collections.abc import Iterable
from dataclasses import asdict, fields

from equipoise.core.files.storage import FileInfo
from equipoise.core.output.folder import Record
from equipoise.pipeline.config import PoolOptions


def file_records(files: Iterable[FileInfo]) -> list[Record]:
    """Identify files as JSON values."""
    return [asdict(file) for file in files]


def changed_file(before: list[Record], now: list[Record]) -> str | None:
    """Name a file that is new, changed or gone between two results of `file_records`."""
    old, new = ({tuple(file.values()) for file in each} for each in (before, now))
    return str(min(old ^ new)[0]) if old != new else None


def changed_options(options: PoolOptions) -> dict[str, object]:
    """Return the options for reading a pool that are not at their defaults.

    Leaving out the rest means that a new option changes no earlier job's identity.
    """
    given = ((each, getattr(options, each.name)) for each in fields(PoolOptions))
    return {each.name: value for each, value in given if value != each.default}


def input_identity(files: Iterable[FileInfo], options: PoolOptions) -> list[object]:
    """Identify files and how they are read, apart from `--caption`, which jobs record by itself."""
    reading = (each for each in changed_options(options).items() if each[0] != "caption")
    return [*file_records(files), *reading]
