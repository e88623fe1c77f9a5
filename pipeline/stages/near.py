"""`--dedup near` and `--exclude-near`: finds each image's better copies, as *links*.

    bands → buckets → candidates → the original's thumbnail is asked for and sent → links

`keepers.py` then decides which images stay.
"""

from dataclasses import dataclass

import numpy as np
import polars as pl
import pyarrow as pa

from equipoise.core.compiled import (
    binary_as_rows,
    rows_as_binary,
)
from equipoise.core.execution.engine import Engine
from equipoise.core.output.exchange import Exchange
from equipoise.core.output.work import WorkFolder
from equipoise.pipeline.formats.piece import Notes
from equipoise.pipeline.similarity import bands
from equipoise.pipeline.similarity.likeness import are_alike
from equipoise.pipeline.similarity.signatures import (
    BANDS,
    BIT_WORDS,
    DIGIT_BITS,
    DIGITS,
    WORDS,
)
from equipoise.pipeline.stages.exclusion import ExcludedSet
from equipoise.pipeline.stages.filters import Filters
from equipoise.pipeline.stages.keepers import LINKS, drop_copies
from equipoise.pipeline.stages.ranking import Ranking, is_excluded
from equipoise.pipeline.stages.scan import Scan

_RECORDS_PER_BUCKET = 3_000_000
_RECORD_BYTES = 8 * (2 + BIT_WORDS)
# A smaller pool can afford to compare images that share one digit less.
_SMALL_POOL = 1_000_000
_CANDIDATES_TRIED = 4
_BATCH = 16_384
_CANDIDATES = pl.Schema(dict.fromkeys(("copy", "original", "distance"), pl.Int64))


@dataclass(frozen=True)
class _Search:
    ranking: Ranking
    digits: int
    records: Exchange
    candidates: Exchange
    requests: Exchange
    thumbnails: Exchange


def drop_near_copies(
    engine: Engine,
    stage: WorkFolder,
    scan: Scan,
    earlier: Filters,
    sets: list[ExcludedSet],
    dedup: str,
    notes: Notes,
) -> Filters:
    excluded = next((each.scan for each in sets if each.plan.options.sketch_images), None)
    if not (excluded or dedup == "near"):
        return earlier
    ranking = Ranking(stage.inner("search"), scan, earlier, excluded, dedup == "near")
    return search_ranking(engine, stage, ranking, notes)


def search_ranking(engine: Engine, stage: WorkFolder, ranking: Ranking, notes: Notes) -> Filters:
    filters, work, sizes = Filters(stage), ranking.stage, np.diff(ranking.bounds)
    count = int(sizes.sum())
    buckets = max(2, -(-count * BANDS // _RECORDS_PER_BUCKET))
    size = count * BANDS * _RECORD_BYTES
    search = _Search(
        ranking,
        3 if count < _SMALL_POOL else 4,
        Exchange.between(work, "records", senders=sizes, receivers=buckets, size=size),
        Exchange.between(work, "candidates", senders=buckets, receivers=sizes),
        Exchange.between(work, "requests", senders=sizes, receivers=sizes),
        Exchange.between(work, "thumbnails", senders=sizes, receivers=sizes),
    )

    def run() -> int:
        undecoded = search.records.fill(engine, "bands", _send_bands, search, also=ranking.file)
        search.candidates.fill(engine, "near", _search_bucket, search)
        search.requests.fill(engine, "ask", _ask, search, also=lambda at: work.part(at, "tried"))
        search.thumbnails.fill(engine, "answer", _answer, search)
        work.commit_each(
            engine, "confirm", _confirm, sizes, search, writes=lambda at: [work.part(at, "links")]
        )
        drop_copies(engine, ranking, search.requests, filters)
        return sum(undecoded)

    if undecoded := stage.commit("near", run, list(map(filters.file, ranking.pool.partitions))):
        notes.warnings.append(
            f"{undecoded:,} images do not decode, and were compared only byte for byte. "
            "--check-images drops those of the pool."
        )
    work.remove()
    return filters


def _send_bands(number: int, _: int, search: _Search) -> int:
    """Of equal thumbnails only the best is sent, so that no placeholder can swamp a bucket."""
    images = search.ranking.rank(number)
    sent = images.filter(pl.col("rank") == pl.col("leader"))
    words = sent["signature"].to_numpy().reshape(-1, WORDS)
    keys = (words[:, :BANDS] | np.arange(BANDS) << DIGITS * DIGIT_BITS).ravel()
    columns = {"rank": sent["rank"].to_numpy(), "low": words[:, BANDS], "high": words[:, -1]}
    table = pa.table({"band": keys, **{name: each.repeat(BANDS) for name, each in columns.items()}})
    mixed = bands.prefixes(keys, search.digits) * 0x9E3779B1 >> 16
    search.records.send(number, table, mixed % len(search.records.exits))
    return int((images["pixels"] == 0).sum())


def _search_bucket(bucket: int, _: int, search: _Search) -> None:
    found = _CANDIDATES.to_frame()
    if records := search.records.receive(bucket):
        keys, ranks, *bits = (each.to_numpy() for each in records.columns)
        del records
        close = bands.candidates(keys, ranks, np.stack(bits, axis=1), search.digits)
        found = pl.DataFrame(close, _CANDIDATES, orient="row").filter(~is_excluded(pl.col("copy")))
        if not search.ranking.merges_pool:
            found = found.filter(is_excluded(pl.col("original")))
    found = _likeliest(found)
    search.candidates.send(bucket, found.to_arrow(), search.ranking.partition_of(found["copy"]))


def _likeliest(candidates: pl.DataFrame) -> pl.DataFrame:
    """For each copy, the best few originals and the closest few."""
    is_early = pl.int_range(pl.len()).over("copy") < _CANDIDATES_TRIED
    ordered = candidates.unique().sort("copy", "distance", "original").with_columns(close=is_early)
    return ordered.sort("copy", "original").filter(is_early | pl.col("close")).drop("close")


def _ask(number: int, _: int, search: _Search) -> None:
    tried = _likeliest(pl.DataFrame(search.candidates.receive(number) or _CANDIDATES.to_frame()))
    search.ranking.store(number, "tried", tried)
    wanted = tried.select(pl.col("original").unique().sort(), asker=pl.lit(number, pl.Int32))
    wanted = wanted.head(len(tried))
    search.requests.send(number, wanted.to_arrow(), search.ranking.partition_of(wanted["original"]))


def _answer(number: int, _: int, search: _Search) -> None:
    table, askers = pa.table({}), np.zeros(0, np.int32)
    if requests := search.requests.receive(number):
        images = search.ranking.find(number, pl.Series(requests["original"]))
        thumbnails = search.ranking.thumbnails(number, images["sample"])
        table = images.select(original="rank", original_key="key", original_file="file").to_arrow()
        table = table.append_column("thumbnail", rows_as_binary(thumbnails))
        askers = requests["asker"].to_numpy()
    search.thumbnails.send(number, table, askers)


def _confirm(number: int, _: int, search: _Search) -> None:
    ranking, links = search.ranking, LINKS.to_frame()
    if answers := search.thumbnails.receive(number):
        originals = pl.DataFrame(answers.drop_columns("thumbnail")).with_row_index("answer")
        tried = ranking.load(number, "tried").join(originals, "original", maintain_order="left")
        samples, places = np.unique(
            ranking.find(number, tried["copy"])["sample"], return_inverse=True
        )
        ours, theirs = ranking.thumbnails(number, samples), binary_as_rows(answers["thumbnail"])
        both = np.stack([places, tried["answer"]], axis=1)
        batches = np.split(both, range(_BATCH, len(both), _BATCH))
        alike = [are_alike(ours[each[:, 0]], theirs[each[:, 1]]) for each in batches]
        links = tried.filter(np.concatenate(alike)).select(*LINKS)
    ranking.store(number, "links", links)
