"""What a job saw of the image files that tables name, so that a later job can tell if it is stale.

Those files are known only once a table has been read, too late for the listing of the pool.
"""

from dataclasses import asdict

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


def record_failed_search(search: RootSearch, options: ReadOptions) -> None:
    """Store a search that found no folder of images, so that a later job can repeat it."""
    if options.copies:
        storage.write_json(f"{options.copies}/{digest_of(asdict(search))}{_SEARCH}", asdict(search))


def is_version_record(url: str) -> bool:
    """Check whether a file is one of the records that this module stores."""
    return url.endswith((_FILES, _SEARCH))


def what_changed(sighting: str) -> str | None:
    """An image file that is no longer as it was seen, or the folder in which some have come."""
    if sighting.endswith(_SEARCH):
        roots = RootSearch(**storage.read_json(sighting)).roots()
        return f"an image in {roots[0]}" if len(roots) == 1 else None
    seen = arrow.read_table(sighting)
    urls = [url.decode(errors="surrogatepass") for url in seen["url"].to_pylist()]
    states = zip(urls, zips.stat_each(urls), seen["version"].to_pylist(), strict=True)
    return next((url for url, file, version in states if version_of(file) != version), None)
