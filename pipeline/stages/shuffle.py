"""The map side of the shuffle: each partition sorts its copies into a section per reducer.

A section is a table of copies and where their members lie. Members of a plain local tar stay where
they are. All others are read once, in order, and travel in a payload beside the table, so that
a shard makes one large read per partition instead of one per sample.
"""

from collections.abc import Iterator
from typing import IO, Any

import numpy as np
import polars as pl
import pyarrow as pa

from equipoise.core.compiled import Array, offsets_of, one_array, string_buffers
from equipoise.core.files import remote, sections, storage
from equipoise.core.output.work import WorkFolder, random_stream
from equipoise.pipeline.balancing.shuffling import Shuffle
from equipoise.pipeline.formats.piece import MEMBERS, ReadOptions, with_offsets
from equipoise.pipeline.formats.sources.ranges import read_ranges, runs_within
from equipoise.pipeline.stages.checking import checked, with_members
from equipoise.pipeline.stages.plan import Partition
from equipoise.pipeline.stages.sample import read_draw
from equipoise.pipeline.stages.scan import Scan

_KEY_CHARACTERS = 40


def write_map_output(
    job: tuple[int, Partition], stage: WorkFolder, scan: Scan, options: ReadOptions, *shared: Any
) -> None:
    number, url = job[0], stage.part(job[0], "shuffle")

    def write() -> None:
        with checked(*job, scan, options) as pieces:
            _write(url, number, pieces, scan, options, *shared)

    stage.commit(f"shuffle-{number:08d}", write, writes=[url])


def _write(
    url: str,
    number: int,
    pieces: Partition,
    scan: Scan,
    options: ReadOptions,
    drawn: WorkFolder,
    shuffle: Shuffle,
    seed: int,
) -> None:
    copies = read_draw(drawn, number)[0]
    rows = np.flatnonzero(copies)
    pairs, copies = with_members(scan, number).take(rows), copies[rows]
    # The pairs of one sample are neighbours, and share its image.
    places = np.column_stack([pairs["piece"].to_numpy(), pairs["item"].to_numpy()])
    is_first = np.diff(places, axis=0, prepend=-1).any(axis=1)
    sample_of = np.cumsum(is_first) - 1
    # A stream's name is part of its seed, so it stays as it is.
    shuffled = random_stream(seed, "deal", number).permutation(int(is_first.sum()))
    line = np.argsort(shuffled[sample_of], kind="stable")
    line_bounds = offsets_of(copies[line])
    pool_rows = rows + scan.bounds[number]

    with storage.scratch_file() as scratch:
        samples = locate_members(pieces, pairs.filter(is_first), options, scratch)
        samples = samples.append_column("image", pa.array(pool_rows[is_first]))

        def map_output() -> Iterator[sections.Buffers]:
            for reducer in shuffle.reducers_of(number):
                sent = shuffle.places(number, reducer)
                place = np.searchsorted(line_bounds, sent, "right") - 1
                pair, copy = line[place], sent - line_bounds[place]
                table = (
                    samples.take(sample_of[pair])
                    .append_column(
                        "key", _output_keys(pool_rows[pair], copy, pairs["key"].take(pair))
                    )
                    .append_column("caption", pairs["caption"].take(pair))
                    .append_column("turn", pa.array((copy + 0.5) / copies[pair]))
                )
                yield from _with_payload(table, scratch)

        sections.write_sections(url, 2 * len(shuffle.reducers_of(number)), map_output())


def locate_members(
    pieces: Partition, samples: pa.Table, options: ReadOptions, scratch: IO[bytes]
) -> pa.Table:
    """For each sample, its `members` and their file. With a null `url` they are in `scratch`."""
    tables = []
    piece_of = samples["piece"].to_numpy()
    for number, first, count in zip(
        *np.unique(piece_of, return_index=True, return_counts=True), strict=True
    ):
        piece, own = pieces[number], samples.slice(first, count)
        with piece.unchanged():
            in_place = piece.in_place()
            members = own["members"] if in_place else piece.unpack(own, options, scratch)
        url = piece.file.url.encode(errors="surrogateescape") if in_place else None
        columns = {
            "members": members.cast(MEMBERS),
            "url": pa.repeat(pa.scalar(url, pa.binary()), count),
            "size": pa.repeat(piece.file.size, count),
            "version": pa.repeat(piece.file.version, count),
        }
        tables.append(pa.table(columns))
    scratch.flush()
    return pa.concat_tables(tables).combine_chunks()


def _output_keys(rows: Array, copies: Array, source_keys: pa.ChunkedArray) -> pa.Array:
    """`<row in report/samples>_<copy>_<source key>`, in characters that are safe as a name."""
    frame = pl.DataFrame({"row": rows, "copy": copies, "key": pl.Series(source_keys)})
    safe = pl.col("key").str.tail(_KEY_CHARACTERS).str.replace_all("[^A-Za-z0-9_-]", "-")
    key = pl.concat_str(pl.col("row").cast(pl.String).str.zfill(12), "copy", safe, separator="_")
    return frame.select(key).to_series().to_arrow()


def _with_payload(table: pa.Table, scratch: IO[bytes]) -> tuple[sections.Buffers, sections.Buffers]:
    if not table["url"].null_count:
        return sections.table_section(table), []
    members = one_array(table["members"])
    offsets, sizes = (members.values.field(name).to_numpy() for name in ("offset", "size"))
    travels = np.repeat(np.asarray(table["url"].is_null()), np.diff(members.offsets))
    moved = np.where(travels, offsets_of(sizes * travels)[:-1], offsets)
    table = table.set_column(0, "members", with_offsets(members, moved))
    offsets, sizes = offsets[travels], sizes[travels]
    payload = (
        string_buffers(read_ranges(scratch.fileno(), offsets[run], sizes[run]))[0].data
        for run in runs_within(sizes, remote.TRANSFER_BYTES)
    )
    return sections.table_section(table), payload
