"""The map side of the shuffle: each partition sorts its copies into a section per reducer.

A section is a table of copies and where their members lie. Members of a plain local tar stay where
they are. All others are read once, in order, and travel in a payload beside the table, so that
a shard makes one large read per partition instead of one per sample.
"""

from collections.abc import Iterator
from dataclasses import astuple, dataclass
from typing import IO

import numpy as np
import polars as pl
import pyarrow as pa

from equipoise.core.compiled import Array, offsets_of, one_array, string_buffers
from equipoise.core.errors import InputError
from equipoise.core.files import remote, sections, storage
from equipoise.core.output.work import WorkFolder, random_stream
from equipoise.pipeline.balancing.shuffling import Shuffle
from equipoise.pipeline.formats.piece import MEMBERS, ReadOptions, with_offsets
from equipoise.pipeline.formats.sources.ranges import read_ranges, runs_within
from equipoise.pipeline.job.job import Job
from equipoise.pipeline.stages.pairs import Pairs
from equipoise.pipeline.stages.read.plan import Partition, Plan
from equipoise.pipeline.stages.step import Context, Step
from equipoise.pipeline.stages.weigh.sample import Drawn, read_copies
from equipoise.pipeline.stages.write.conversion import Conversion

MAX_SHARDS = 1_000_000
_KEY_CHARACTERS = 40


@dataclass(frozen=True)
class ShardPlan:
    """Which partitions feed which shards. The map outputs are stored in `work`."""

    work: WorkFolder
    shuffle: Shuffle
    draw: WorkFolder
    options: ReadOptions
    seed: int
    conversion: Conversion | None


class PlanShards(Step):
    """Deals the drawn samples out to shards. A pool without images gets none."""

    name, phase = "shuffle", "sample"
    options = ("shard_size", "no_shards")

    def depends_on(self, job: Job) -> object:
        return astuple(conversion) if (conversion := Conversion.of(job.config)) else None

    def run(self, context: Context, work: WorkFolder) -> None:
        config, plan, drawn = context.config, context[Plan], context[Drawn]
        conversion = Conversion.of(config)
        if conversion and not plan.has_images:
            context.notes.warnings.append("The pool has no images, so none were converted.")
        if config.no_shards or not plan.has_images:
            return
        if drawn.copies.sum() > MAX_SHARDS * config.shard_size:
            raise InputError(
                f"That would be over {MAX_SHARDS:,} shards. Raise --shard-size or lower --size."
            )
        shuffle = Shuffle.of(drawn.copies, config.shard_size, random_stream(config.seed, "shards"))
        context.put(ShardPlan(work, shuffle, drawn.work, plan.options, config.seed, conversion))


def write_map_output(partition: tuple[int, Partition], pairs: Pairs, plan: ShardPlan) -> None:
    """Write the map output of one numbered partition, unless it has been written before."""
    number, pieces = partition
    url = plan.work.part(number, "shuffle")
    plan.work.commit(
        f"shuffle-{number:08d}", lambda: _write(url, number, pieces, pairs, plan), [url]
    )


def _write(url: str, number: int, pieces: Partition, pool: Pairs, plan: ShardPlan) -> None:
    shuffle, copies = plan.shuffle, read_copies(plan.draw, number)
    rows = np.flatnonzero(copies)
    pairs, copies = pool.read(number).take(rows), copies[rows]
    # The pairs of one sample are neighbours, and share its image.
    places = np.column_stack([pairs["piece"].to_numpy(), pairs["item"].to_numpy()])
    is_first = np.diff(places, axis=0, prepend=-1).any(axis=1)
    sample_of = np.cumsum(is_first) - 1
    # A stream's name is part of its seed, so it stays as it is.
    shuffled = random_stream(plan.seed, "deal", number).permutation(int(is_first.sum()))
    line = np.argsort(shuffled[sample_of], kind="stable")
    line_bounds = offsets_of(copies[line])
    pool_rows = rows + pool.bounds[number]

    with storage.scratch_file() as scratch:
        samples = locate_members(pieces, pairs.filter(is_first), plan.options, scratch)
        samples = plan.conversion.apply(samples, scratch) if plan.conversion else samples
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
    """Find each sample's `members` and their file. With a null `url` they are in `scratch`."""
    tables = []
    piece_of = samples["piece"].to_numpy()
    for number, first, count in zip(
        *np.unique(piece_of, return_index=True, return_counts=True), strict=True
    ):
        piece, own = pieces[number], samples.slice(first, count)
        with piece.unchanged():
            in_place = piece.in_place(own)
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
    """Name each copy `<row in report/samples>_<copy>_<source key>`, in safe characters."""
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
