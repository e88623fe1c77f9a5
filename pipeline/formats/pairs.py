"""From a piece's samples to its pairs: one row per caption, with the reason to drop it, if any."""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.compute as pc

from equipoise.core.compiled import Array, one_array, string_buffers
from equipoise.core.errors import InputError, quote
from equipoise.pipeline import limits
from equipoise.pipeline.formats import splits
from equipoise.pipeline.formats.fields import cleaning, image_stats, kept
from equipoise.pipeline.formats.fields.caption_hashes import CAPTION_HASH, hash_captions
from equipoise.pipeline.formats.fields.values import as_series
from equipoise.pipeline.formats.keys import with_keys_from
from equipoise.pipeline.formats.piece import Column, Metadata, Notes, Piece, ReadOptions, Samples
from equipoise.pipeline.reasons import Reason
from equipoise.pipeline.sql import where


@dataclass
class _Measured:
    """An image's own `width` and `height` take the place of any in its metadata."""

    sizes: dict[str, pa.Array]
    metadata: Metadata

    def find(self, name: str) -> Column | None:
        return self.sizes[name.lower()] if name.lower() in self.sizes else self.metadata.find(name)


@dataclass
class _WithSplits:
    """The splits that files and folders name are the column `split`, where there is no other."""

    named: pl.Series
    metadata: Metadata

    def find(self, name: str) -> Column | None:
        own = self.metadata.find(name)
        is_lacking = name.lower() == splits.COLUMN and (own is None or not as_series(own).count())
        return self.named.to_arrow() if is_lacking else own


def read_pairs(piece: Piece, options: ReadOptions, notes: Notes, *, lacks_images: bool) -> pa.Table:
    """The columns of `Samples`, and `item`: the sample's number in the piece.

    `lacks_images` says that this is a table of captions alone, in a pool that has images.
    """
    samples = piece.read(options, notes)
    named = splits.named_splits(piece, samples, options)
    splits.note_splits(piece, samples, named, notes)
    if named is not None:
        samples = replace(samples, metadata=_WithSplits(named, samples.metadata))
    if options.key:
        samples = with_keys_from(options.key, samples, piece.file.url, notes)
    pairs = _one_row_per_caption(samples)
    captions, reasons = one_array(pairs["caption"]), pairs["reason"].to_numpy().copy()

    def drop(rows: Array, reason: Reason) -> None:
        reasons[rows & (reasons == Reason.NONE)] = reason

    too_long = np.diff(string_buffers(captions)[1]) > limits.CAPTION_BYTES
    for key in pairs["key"].filter(too_long).to_pylist():
        limit = limits.show(limits.CAPTION_BYTES)
        problem = f"sample {quote(key)}: its caption is over the limit of {limit}"
        notes.damaged_sample(piece.file.url, f"{piece.file.url}, {problem}.")
    if too_long.any():
        reasons[too_long] = Reason.DAMAGED
        captions = pc.if_else(too_long, None, captions)
    if image_stats.PROBLEM in pairs.column_names:
        crashed = pairs[image_stats.PROBLEM].to_numpy() == Reason.DAMAGED
        for key in dict.fromkeys(pairs["key"].filter(crashed).to_pylist()):
            problem = f"sample {quote(key)}: the decoder crashed on its image"
            notes.damaged_sample(piece.file.url, f"{piece.file.url}, {problem}.")
        reasons[crashed] = Reason.DAMAGED
    if options.clean:
        pairs = pairs.append_column(CAPTION_HASH, hash_captions(captions))
        captions = cleaning.clean_all(captions)
        pairs = pairs.drop_columns("caption").append_column("caption", captions)
    drop(np.array(lacks_images), Reason.NO_IMAGE)
    if options.check_images and image_stats.PROBLEM in pairs.column_names:
        for reason in (Reason.BAD_IMAGE, Reason.HUGE_IMAGE):
            drop(pairs[image_stats.PROBLEM].to_numpy() == reason, reason)
        sizes = {name: one_array(samples.table[own]) for name, own in image_stats.SIZE.items()}
        samples = replace(samples, metadata=_Measured(sizes, samples.metadata))
    is_blank = pc.or_(pc.equal(captions, ""), pc.utf8_is_space(captions)).fill_null(True)
    drop(is_blank.to_numpy(zero_copy_only=False), Reason.EMPTY_CAPTION)
    if options.where and len(pairs):
        drop(~_satisfies(options.where, pairs, samples, piece.file.url, notes), Reason.WHERE)
    others = pairs.drop_columns(["caption", "reason"])
    for name in options.kept if len(pairs) else ():
        series = _field(name, pairs, samples, notes)
        if series is not None and series.dtype != pl.Null:
            others = others.append_column(kept.PREFIX + name, series.to_arrow())
            if name in options.categories:
                kept.check_categories(name, kept.categories(series.filter(reasons == 0), name))
    return others.append_column("caption", captions).append_column("reason", pa.array(reasons))


def _one_row_per_caption(samples: Samples) -> pa.Table:
    table = samples.table.append_column("item", pa.array(np.arange(len(samples.table))))
    if samples.is_sample is not None and not samples.is_sample.all():
        table = table.filter(samples.is_sample)
    lists = one_array(table["caption"])
    if not pa.types.is_large_list(lists.type):
        return table
    # An empty list still counts as a pair, with no caption.
    bounds = lists.offsets.to_numpy()
    lengths = np.diff(bounds)
    repeats = np.maximum(lengths, 1)
    owners = np.repeat(np.arange(len(table)), repeats)
    places = bounds[owners] + np.arange(len(owners)) - (np.cumsum(repeats) - repeats)[owners]
    captions = lists.values.take(pa.array(places, mask=lengths[owners] == 0))
    others = table.drop_columns("caption")
    others = others.take(owners) if len(owners) > len(table) else others
    return others.append_column("caption", captions)


def _satisfies(condition: str, pairs: pa.Table, samples: Samples, url: str, notes: Notes) -> Array:
    def find(name: str) -> pl.Series:
        if (series := _field(name, pairs, samples, notes)) is None:
            raise InputError(f"{url}: it has no column {quote(name)}, which --where needs.")
        return series

    return where.holds(condition, find, len(pairs), url)


def _field(name: str, pairs: pa.Table, samples: Samples, notes: Notes) -> pl.Series | None:
    column = None if name == "caption" else samples.metadata.find(name)
    if column is None and name.lower() == splits.COLUMN:
        column = [None] * len(samples.table)  # Other files of the pool may be in a split.
    series = None if column is None else as_series(column).gather(pairs["item"].to_numpy())
    if name in ("caption", "key") and (series is None or series.dtype == pl.Null):
        series = pl.Series(pairs[name])
    if series is not None and (series.dtype != pl.Null or not isinstance(column, list)):
        notes.where_fields.add(name)
    return series
