"""The reduce side of the shuffle: each shard collects its copies, and moves their bytes."""

import os
from contextlib import ExitStack
from dataclasses import asdict
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from equipoise.core.compiled import Array, offsets_of, one_array, string_buffers
from equipoise.core.errors import JobError
from equipoise.core.files import sections, storage
from equipoise.core.files.storage import FileInfo
from equipoise.core.output.work import WorkFolder, random_stream
from equipoise.pipeline.balancing.shuffling import spread_apart
from equipoise.pipeline.formats.archives import writer
from equipoise.pipeline.formats.archives.suspects import find_suspects
from equipoise.pipeline.formats.piece import with_offsets
from equipoise.pipeline.formats.sources.errors import noticing_change
from equipoise.pipeline.layout import SIZES, shard_file
from equipoise.pipeline.stages.read.plan import Plan
from equipoise.pipeline.stages.step import Context, Step
from equipoise.pipeline.stages.weigh.sample import Drawn
from equipoise.pipeline.stages.write.conversion import UNCONVERTED
from equipoise.pipeline.stages.write.findings import Findings
from equipoise.pipeline.stages.write.shuffle import ShardPlan, write_map_output
from equipoise.pipeline.stages.write.valid_json import repair_json

# Below the smallest usual limit on open files, which is 256.
_OPEN_FILES = 200


class WriteShards(Step):
    """Writes the shards that are not finished yet, or that have lost their size since."""

    name, phase = "write", "write"

    def run(self, context: Context, work: WorkFolder) -> None:
        if not (plan := context.get(ShardPlan)):
            return
        engine, shuffle, copies = context.engine, plan.shuffle, context[Drawn].copies
        urls = [f"{work.out}/{shard_file(number)}" for number in shuffle.shard_numbers]
        is_missing = np.isin(np.arange(len(urls)), work.pending("write", urls))
        feeding = [
            (number, pieces)
            for number, pieces in enumerate(context[Plan].partitions)
            if copies[number] and is_missing[shuffle.reducers_of(number)].any()
        ]
        engine.map("shuffle", write_map_output, feeding, context.pairs, plan)
        results = work.commit_each(
            engine, "write", _write_shard, urls, plan, writes=lambda at: [urls[at]]
        )
        findings = Findings()
        for reducer in np.argsort(shuffle.shard_numbers):  # In the order that a loader reads.
            findings.add(Findings(**results[reducer]))
        context.notes.warnings += findings.warnings()
        names = (os.path.basename(shard_file(number)) for number in range(len(urls)))
        sizes = dict(zip(names, shuffle.shard_sizes.tolist(), strict=True))
        storage.write_json(f"{work.out}/{SIZES}", sizes)
        plan.work.remove()


def _write_shard(reducer: int, url: str, plan: ShardPlan) -> dict[str, Any]:
    """Write one shard, and return its `Findings`."""
    findings = Findings()
    with storage.scratch_file() as scratch, storage.atomic_writer(url) as out:
        collected = [
            _collect(plan, partition, reducer, scratch)
            for partition in plan.shuffle.partitions_of(reducer)
        ]
        copies = pa.concat_tables(filter(None, collected))
        rng = random_stream(plan.seed, "order", reducer)
        copies = copies.take(
            spread_apart(copies["image"].to_numpy(), copies["turn"].to_numpy(), rng)
        )
        run = len(copies) if len(pc.unique(copies["url"])) <= _OPEN_FILES else _OPEN_FILES
        for start in range(0, len(copies), run):
            _move(copies.slice(start, run), scratch, out, plan.options.encoding, findings)
        writer.write_end(out)
    if plan.conversion:
        failed = copies.select(["key", UNCONVERTED]).drop_null()
        findings.note("conversion", zip(*failed.to_pydict().values(), strict=True))
    return asdict(findings)


def _collect(plan: ShardPlan, partition: int, reducer: int, scratch: IO[bytes]) -> pa.Table | None:
    """Read what a partition sent to this reducer, and append its payload to `scratch`."""
    if not len(plan.shuffle.places(partition, reducer)):
        return None
    url = plan.work.part(partition, "shuffle")
    start, payload, end = sections.section_bounds(
        url, 2 * plan.shuffle.reducers_of(partition).index(reducer), 2
    )
    table = sections.section_table(storage.read_bytes(url, start, payload))
    if table is None or not table["url"].null_count:
        return table
    members = one_array(table["members"])
    travelled = np.repeat(np.asarray(table["url"].is_null()), np.diff(members.offsets))
    offsets = members.values.field("offset").to_numpy() + travelled * scratch.tell()
    scratch.writelines(storage.read_chunks(url, payload, end))
    return table.set_column(0, "members", with_offsets(members, offsets))


def _move(
    copies: pa.Table, scratch: IO[bytes], out: IO[bytes], code_page: str | None, findings: Findings
) -> None:
    """Write each copy's members, then its caption as `txt`, and note what loaders would lose."""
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
            checked_json = repair_json(extensions, places, scratch, code_page)
            writer.write_members(out, names, *places)
        except writer.ShortReadError as error:
            raise JobError(f"The bytes of {names[error.args[0]]} could not be read.") from None
        except EOFError:
            raise JobError("The bytes of a sample's JSON could not be read.") from None
        broken_images = find_suspects(extensions, *places)

    def by_key(problems: dict[int, str]) -> list[tuple[str, str]]:
        return [(copies["key"][owner[at]].as_py(), cause) for at, cause in problems.items()]

    findings.note("image", by_key(broken_images))
    findings.note("json", by_key(checked_json.problems))
    findings.count_fields(checked_json.filled, owner)
    findings.count_members(extensions, offsets_of(counts + 1)[:-1])


def _source_files(copies: pa.Table) -> tuple[list[FileInfo], Array]:
    """List the distinct files, and the place of each copy's; -1 stands for the scratch file."""
    file_of = one_array(copies["url"]).dictionary_encode().indices.fill_null(-1).to_numpy()
    numbers, firsts = np.unique(file_of, return_index=True)
    rows = copies.select(["url", "size", "version"]).take(firsts[numbers >= 0]).to_pylist()
    return [FileInfo(os.fsdecode(row["url"]), row["size"], row["version"]) for row in rows], file_of
