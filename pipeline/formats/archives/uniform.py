"""Reads a tar whose samples are all alike, as img2dataset's are, column by column.

It gives exactly what `read_samples` would, several times sooner and mostly without the GIL. At
anything unusual it gives None, and leaves the tar to that.
"""

from functools import reduce
from operator import or_

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.compute as pc

from equipoise.core.compiled import Array
from equipoise.pipeline import limits
from equipoise.pipeline.formats.archives.headers import TarIndex
from equipoise.pipeline.formats.archives.roles import Roles, roles_of
from equipoise.pipeline.formats.archives.samples import (
    NOTED_FIELDS,
    Documents,
    member_lists,
    uid_column,
)
from equipoise.pipeline.formats.fields import documents
from equipoise.pipeline.formats.piece import TASK_TEXT_BYTES, Notes, ReadOptions, Samples
from equipoise.pipeline.formats.sources.ranges import read_ranges

_NAME = r"^(?:[^/]+/)*[^/.]+\.[a-z0-9]{1,8}$"
_MOST_MEMBERS = 16
_ODD = "^(\ufeff|BZh)|[\x00-\x08\x18\r]"


def read_uniform(
    url: str, descriptor: int, listing: TarIndex, options: ReadOptions, notes: Notes
) -> Samples | None:
    if options.hash_images or options.image or not options.needs_captions:
        return None
    if not (shape := _shape(listing)) or listing.sizes.min() <= 0:
        return None
    keys, extensions = shape
    role = roles_of(extensions, options.caption)
    if not role.image or role.other_images or role.caption != "txt":
        return None

    def column(extension: str) -> pl.Series | None:
        own = slice(extensions.index(extension), None, len(extensions))
        sizes = listing.sizes[own]
        if sizes.max() > limits.RECORD_BYTES or sizes.sum() > TASK_TEXT_BYTES:
            return None
        return pl.Series(read_ranges(descriptor, listing.offsets[own], sizes))

    try:
        captions = _captions(column("txt"))
        parsed = _parsed(column("json"), options) if role.document else [None] * len(keys)
    except (ValueError, EOFError, pl.exceptions.PolarsError):
        return None
    notes.caption_fields.add("txt")
    notes.image_fields.add(f".{role.image}")
    found = Documents(parsed, url)
    notes.fields.update(extensions, found.field_names())
    columns = {
        "key": keys.to_arrow(),
        "caption": captions.to_arrow(),
        "reason": np.zeros(len(keys), np.uint8),
        "uid": uid_column(parsed),
        "members": _members(listing, extensions, role),
    }
    return Samples(pa.table(columns), found)


def _shape(listing: TarIndex) -> tuple[pl.Series, tuple[str, ...]] | None:
    """The keys, if each occurs in one run, and the extensions that every run has, in order."""
    names = pl.Series(listing.names, dtype=pl.String)
    if not len(names) or not names.str.contains(_NAME).all():
        return None
    if names.str.contains("__MACOSX/", literal=True).any():
        return None
    parts = pc.split_pattern(names.to_arrow(), ".", max_splits=1, reverse=True).flatten()
    keys, extensions = (pl.Series(parts).gather_every(2, offset) for offset in range(2))
    shape = extensions.unique(maintain_order=True)
    count, rest = divmod(len(names), len(shape))
    if rest or len(shape) > _MOST_MEMBERS:
        return None
    samples, places = np.divmod(np.arange(len(names)), len(shape))
    firsts = keys.gather_every(len(shape))
    is_regular = extensions.equals(shape[places]) and keys.equals(firsts[samples])
    return (firsts, tuple(shape)) if is_regular and firsts.n_unique() == count else None


def _captions(contents: pl.Series | None) -> pl.Series:
    """Only plain UTF-8: no mark, and nothing that starts like a compressed stream."""
    if contents is None or (texts := contents.cast(pl.String)).str.contains(_ODD).any():
        raise ValueError
    return texts.str.strip_chars_end("\n")


def _parsed(contents: pl.Series | None, options: ReadOptions) -> list[object]:
    if contents is None or not contents.bin.starts_with(b"{").all():
        raise ValueError
    if not options.reads_fields:
        is_of_note = reduce(or_, map(contents.bin.contains, NOTED_FIELDS))
        contents = contents.set(~is_of_note, None)
    return [each and documents.parse(each, options.encoding) for each in contents.to_list()]


def _members(listing: TarIndex, extensions: tuple[str, ...], role: Roles) -> pa.Array:
    starts = np.arange(0, len(listing.names), len(extensions))
    numbers: Array = (starts[:, None] + [extensions.index(old) for old, _ in role.kept]).ravel()
    names = pa.array([new for _, new in role.kept], pa.large_string())
    return member_lists(
        np.full(len(starts), len(names)),
        names.take(np.tile(np.arange(len(names)), len(starts))),
        listing.offsets[numbers],
        listing.sizes[numbers],
    )
