"""Errors for pool files that are damaged, or that change while a job reads them."""

from collections.abc import Iterator
from contextlib import contextmanager

from equipoise.core.errors import DamagedFileError, InputError
from equipoise.core.files.storage import FileInfo
from equipoise.pipeline.formats.sources import zips


@contextmanager
def noticing_change(*files: FileInfo) -> Iterator[None]:
    """Refuse what the block read, or failed to read, if a file is no longer as it was listed."""
    try:
        yield
    finally:
        for file in files:
            if zips.stat(file.url) != file:
                raise changed(file.url)


def changed(url: str) -> InputError:
    """Make the error for a file that is no longer as it was listed."""
    return InputError(
        f"{url} changed or vanished after the job listed it. "
        "Run again with --overwrite to curate the pool as it is now."
    )


def damaged(url: str, problem: object) -> DamagedFileError:
    """Make the error for a file that is broken in this way."""
    return DamagedFileError(f"{url}: {str(problem).rstrip('.')}.")
