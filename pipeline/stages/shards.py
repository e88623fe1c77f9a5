"""The reduce side of the shuffle: each shard collects its copies, and moves their bytes."""

import os
from contextlib import ExitStack
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from equipoise.core.compiled import Array, offsets_of, one_array, string_buffers
from equipoise.core.errors import InputError, JobError, quote
from equipoise.core.execution.engine import Engine
from equipoise.core.files import sections, storage
from equipoise.core.files.storage import FileInfo
from equipoise.core.output.work import WorkFolder, random_stream
from equipoise.pipeline.balancing.shuffling import Shuffle, spread_apart
from equipoise.pipeline.formats.archives import writer
from equipoise.pipeline.formats.archives.suspects import find_suspects
from equipoise.pipeline.formats.piece import Notes, with_offsets
from equipoise.pipeline.formats.sources.errors import noticing_change
from equipoise.pipeline.layout import SIZES, shard_file
from equipoise.pipeline.stages.plan import Plan
from equipoise.pipeline.stages.sample import Drawn
from equipoise.pipeline.stages.scan import Scan
from equipoise.pipeline.stages.shuffle import write_map_output

MAX_SHARDS = 1_000_000
# Below the smallest usual limit on open files, which is 256.
_OPEN_FILES = 200


def plan_shuffle(drawn: Drawn, shard_size: int, seed: int) -> Shuffle:
    if drawn.copies.sum() > MAX_SHARDS * shard_size:
        raise InputError(
            f"That would be over {MAX_SHARDS:,} shards. Raise --shard-size or lower --size."
        )
    return Shuffle.of(drawn.copies, shard_size, random_stream(seed, "shards"))


def write_shards(
    engine: Engine,
    stage: WorkFolder,
    plan: Plan,
    scan: Scan,
    drawn: Drawn,
    shuffle: Shuffle,
    seed: int,
    notes: Notes,
) -> None:
    """Writes those that this stage has not finished, or that have lost their size since."""
    urls = [f"{stage.out}/{shard_file(number)}" for number in shuffle.shard_numbers]
    is_missing = np.isin(np.arange(len(urls)), stage.pending("write", urls))
    mapped = stage.inner("shuffle")
    feeding = [
        (number, partition)
        for number, partition in enumerate(plan.partitions)
        if drawn.copies[number] and is_missing[shuffle.reducers_of(number)].any()
    ]
    engine.map(
        "shuffle", write_map_output, feeding, mapped, scan, plan.options, drawn.stage, shuffle, seed
    )
    suspects = stage.commit_each(
        engine, "write", _write_shard, urls, mapped, shuffle, seed, writes=lambda at: [urls[at]]
    )
    notes.warnings += _warning_of_suspects(list(filter(None, suspects)))
    names = (os.path.basename(shard_file(number)) for number in range(len(urls)))
    storage.write_json(
        f"{stage.out}/{SIZES}", dict(zip(names, shuffle.shard_sizes.tolist(), strict=True))
    )
    mapped.remove()


def _warning_of_suspects(found: list[Any]) -> list[str]:
    if not found:
        return []
    name, problem = min(each["first"] for each in found)
    row, _, key = name.rpartition(".")[0].split("_", 2)
    return [
        f"{sum(each['count'] for each in found):,} of the written images are not whole images. "
        f"That of sample {quote(key)} (row {int(row):,} of report/samples) is {problem}. "
        "--check-images drops them."
    ]


def _write_shard(reducer: int, url: str, stage: WorkFolder, shuffle: Shuffle, seed: int) -> Any:
    """Returns how many of its images look broken, if any do, and the first of them."""
    with storage.scratch_file() as scratch, storage.atomic_writer(url) as out:
        collected = [
            _collect(stage, shuffle, partition, reducer, scratch)
            for partition in shuffle.partitions_of(reducer)
        ]
        copies = pa.concat_tables(filter(None, collected))
        rng = random_stream(seed, "order", reducer)
        copies = copies.take(
            spread_apart(copies["image"].to_numpy(), copies["turn"].to_numpy(), rng)
        )
        run = len(copies) if len(pc.unique(copies["url"])) <= _OPEN_FILES else _OPEN_FILES
        suspects = []
        for start in range(0, len(copies), run):
            suspects += _move(copies.slice(start, run), scratch, out)
        writer.write_end(out)
    return {"count": len(suspects), "first": list(min(suspects))} if suspects else None


def _collect(
    stage: WorkFolder, shuffle: Shuffle, partition: int, reducer: int, scratch: IO[bytes]
) -> pa.Table | None:
    """The partition's table for this reducer, with its payload appended to `scratch`."""
    if not len(shuffle.places(partition, reducer)):
        return None
    url = stage.part(partition, "shuffle")
    start, payload, end = sections.section_bounds(
        url, 2 * shuffle.reducers_of(partition).index(reducer), 2
    )
    table = sections.section_table(storage.read_bytes(url, start, payload))
    if table is None or not table["url"].null_count:
        return table
    members = one_array(table["members"])
    travelled = np.repeat(np.asarray(table["url"].is_null()), np.diff(members.offsets))
    offsets = members.values.field("offset").to_numpy() + travelled * scratch.tell()
    scratch.writelines(storage.read_chunks(url, payload, end))
    return table.set_column(0, "members", with_offsets(members, offsets))


def _move(copies: pa.Table, scratch: IO[bytes], out: IO[bytes]) -> list[tuple[str, str]]:
    """Each copy's members, then its caption as `txt`. Returns the images that look unsound."""
    members = one_array(copies["members"])
    extensions, offsets, sizes = members.flatten().flatten()
    captions, caption_bounds = string_buffers(one_array(copies["caption"]))
    caption_offsets = scratch.tell() + caption_bounds[:-1] - caption_bounds[0]
    scratch.write(captions[caption_bounds[0] : caption_bounds[-1]].data)
    scratch.flush()

    counts = np.diff(members.offsets)
    after = offsets_of(counts)[1:]
    owner = np.repeat(np.arange(len(copies)), counts + 1)
    extension_of = np.insert(np.arange(len(extensions)), after, len(extensions))
    extensions = pa.concat_arrays([extensions, pa.array(["txt"], extensions.type)]).take(
        extension_of
    )
    dot = pa.scalar(".", extensions.type)
    names = one_array(pc.binary_join_element_wise(copies["key"].take(owner), extensions, dot))

    files, file_of = _source_files(copies)
    with noticing_change(*files), ExitStack() as opened:
        descriptors = [opened.enter_context(open(file.url, "rb", 0)).fileno() for file in files]
        sources = np.array([*descriptors, scratch.fileno()])[file_of]
        places = (
            np.insert(np.repeat(sources, counts), after, scratch.fileno()),
            np.insert(offsets.to_numpy(), after, caption_offsets),
            np.insert(sizes.to_numpy(), after, np.diff(caption_bounds)),
        )
        try:
            writer.write_members(out, names, *places)
        except writer.ShortReadError as error:
            raise JobError(f"The bytes of {names[error.args[0]]} could not be read.") from None
        found = find_suspects(extensions, *places)
    return [(names[member].as_py(), problem) for member, problem in found.items()]


def _source_files(copies: pa.Table) -> tuple[list[FileInfo], Array]:
    """The distinct files, and each copy's; -1 stands for the scratch file."""
    file_of = one_array(copies["url"]).dictionary_encode().indices.fill_null(-1).to_numpy()
    numbers, firsts = np.unique(file_of, return_index=True)
    rows = copies.select(["url", "size", "version"]).take(firsts[numbers >= 0]).to_pylist()
    return [FileInfo(os.fsdecode(row["url"]), row["size"], row["version"]) for row in rows], file_of
