"""What a job saw of the image files that tables name, so that a later job can tell if it is stale.

Those files are known only once a table has been read, too late for the listing of the pool.
"""

from dataclasses import asdict, replace
from typing import Any

import pyarrow as pa

from equipoise.core.digest import digest_of
from equipoise.core.files import arrow, storage
from equipoise.core.files.storage import FileInfo
from equipoise.pipeline.formats.piece import ReadOptions
from equipoise.pipeline.formats.sources import zips
from equipoise.pipeline.formats.tables.image_files import Lookup, RootSearch

_FILES, _SEARCH = ".images", ".search"


def version_of(file: FileInfo | None) -> str | None:
    """Return a value that changes when the file does, or None if it is missing."""
    return f"{file.size} {file.version}" if file else None


def record_files(table: str, first_row: int, lookup: Lookup, options: ReadOptions) -> None:
    """Store the version of each image file that was looked for, so that a change is noticed."""
    if options.copies and lookup.tried:
        urls = [url.encode(errors="surrogatepass") for url in lookup.tried]
        seen = {
            "url": urls,
            "version": pa.array(map(version_of, lookup.tried.values()), pa.string()),
        }
        url = f"{options.copies}/{digest_of([table, first_row])}{_FILES}"
        arrow.write_table(url, pa.table(seen), compress=True)


def record_search(search: RootSearch, roots: list[str], options: ReadOptions) -> None:
    """Store a search for the folder of images, so that a later job can repeat it."""
    if options.copies:
        url = f"{options.copies}/{digest_of([search.table, search.paths, search.bare])}{_SEARCH}"
        storage.write_json(url, {**asdict(search), "found": _the_one(roots)})


def is_version_record(url: str) -> bool:
    """Check whether a file is one of the records that this module stores."""
    return url.endswith((_FILES, _SEARCH))


def what_changed(record: str, options: ReadOptions) -> str | None:
    """Name an image file that is not as it was, or that a job with these options would not read."""
    if record.endswith(_SEARCH):
        return _other_root(storage.read_json(record), options)
    seen = arrow.read_table(record)
    urls = [url.decode(errors="surrogatepass") for url in seen["url"].to_pylist()]
    states = zip(urls, zips.stat_each(urls), seen["version"].to_pylist(), strict=True)
    return next((url for url, file, version in states if version_of(file) != version), None)


def _other_root(stored: dict[str, Any], options: ReadOptions) -> str | None:
    """Repeat a search with this job's working folder and `--image-root`."""
    before = stored.pop("found", None)
    # An excluded set is read without the pool's `--image-root`.
    image_root = stored["image_root"] and options.image_root
    search = replace(
        RootSearch(**stored), image_root=image_root, working_folder=options.working_folder
    )
    now = _the_one(search.roots())
    return None if now == before else f"an image in {now or before}"


def _the_one(roots: list[str]) -> str | None:
    return roots[0] if len(roots) == 1 else None
