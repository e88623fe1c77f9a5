"""`--dedup near` and `--exclude-near`: finds each image's better copies, as *links*.

    bands → buckets → candidates → the original's thumbnail is asked for and sent → links

`resolve_duplicates.py` then decides which images stay.
"""

from dataclasses import dataclass

import numpy as np
import polars as pl
import pyarrow as pa

from equipoise.core.compiled import one_array
from equipoise.core.execution.engine import Engine
from equipoise.core.output.exchange import Exchange
from equipoise.core.output.work import WorkFolder
from equipoise.pipeline.formats.piece import Notes
from equipoise.pipeline.job.job import Job
from equipoise.pipeline.similarity import bands
from equipoise.pipeline.similarity.likeness import are_alike
from equipoise.pipeline.similarity.signatures import (
    BANDS,
    BIT_WORDS,
    DIGIT_BITS,
    DIGITS,
    WORDS,
)
from equipoise.pipeline.stages.filter.exclusion import ExcludedSets
from equipoise.pipeline.stages.filter.near.ranking import Ranking, is_excluded
from equipoise.pipeline.stages.filter.near.resolve_duplicates import LINKS, drop_copies
from equipoise.pipeline.stages.pairs import ORIGINALS, REASONS, Pairs
from equipoise.pipeline.stages.step import Context, Step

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


class DropNearCopies(Step):
    """Drops near copies of the images of `--exclude-near`, and of better images in the pool."""

    name, phase = "near", "filter"

    def depends_on(self, job: Job) -> object:
        return job.config.dedup == "near"

    def applies(self, job: Job) -> bool:
        return job.config.dedup == "near" or bool(job.config.exclude_near)

    def run(self, context: Context, work: WorkFolder) -> None:
        excluded = context[ExcludedSets].sets[0].images if context.config.exclude_near else None
        merges_pool = context.config.dedup == "near"
        ranking = Ranking(work.inner("search"), context.pairs, excluded, merges_pool)
        context.put(search_ranking(context.engine, work, ranking, context.notes))


def search_ranking(engine: Engine, work: WorkFolder, ranking: Ranking, notes: Notes) -> Pairs:
    """Search the ranked images, and store in `work` which of the pool's pairs are dropped."""
    scratch, sizes = ranking.work, np.diff(ranking.bounds)
    count = int(sizes.sum())
    # In a padded pool, nearly every image has a second thumbnail.
    records = 2 * count * BANDS
    buckets, size = max(2, -(-records // _RECORDS_PER_BUCKET)), records * _RECORD_BYTES
    search = _Search(
        ranking,
        3 if count < _SMALL_POOL else 4,
        Exchange.between(scratch, "records", senders=sizes, receivers=buckets, size=size),
        Exchange.between(scratch, "candidates", senders=buckets, receivers=sizes),
        Exchange.between(scratch, "requests", senders=sizes, receivers=sizes),
        Exchange.between(scratch, "thumbnails", senders=sizes, receivers=sizes),
    )

    def run() -> int:
        undecoded = search.records.fill(engine, "bands", _send_bands, search, also=ranking.file)
        search.candidates.fill(engine, "near", _search_bucket, search)
        search.requests.fill(engine, "ask", _ask, search, also=lambda at: scratch.part(at, "tried"))
        search.thumbnails.fill(engine, "answer", _answer, search)
        scratch.commit_range(
            engine, "confirm", _confirm, len(sizes), search, writes=scratch.parts("links")
        )
        drop_copies(engine, ranking, search.requests, work)
        return sum(undecoded)

    writes = work.parts(REASONS, ORIGINALS)
    written = [url for number in ranking.pool.partitions for url in writes(number)]
    if undecoded := work.commit("near", run, written):
        notes.warnings.append(
            f"{undecoded:,} images do not decode, and were compared only byte for byte. "
            "--check-images drops those of the pool."
        )
    scratch.remove()
    return ranking.pool.after_copies(work)


def _send_bands(number: int, search: _Search) -> int:
    """Send each image's bands to their buckets, and count the images that do not decode.

    Of equal thumbnails only the best is sent, so that no placeholder can swamp a bucket.
    """
    images = search.ranking.rank(number)
    sent = images.filter(pl.col("rank") == pl.col("leader")).select("rank", "signatures")
    sent = sent.explode("signatures", empty_as_null=False)
    words = sent["signatures"].to_numpy().reshape(-1, WORDS)
    keys = (words[:, :BANDS] | np.arange(BANDS) << DIGITS * DIGIT_BITS).ravel()
    columns = {"rank": sent["rank"].to_numpy(), "low": words[:, BANDS], "high": words[:, -1]}
    table = pa.table({"band": keys, **{name: each.repeat(BANDS) for name, each in columns.items()}})
    mixed = bands.prefixes(keys, search.digits) * 0x9E3779B1 >> 16
    search.records.send(number, table, mixed % len(search.records.exits))
    return int((images["pixels"] == 0).sum())


def _search_bucket(bucket: int, search: _Search) -> None:
    """Find the candidate copies in one bucket, and send each to its own partition."""
    found = _CANDIDATES.to_frame()
    if records := search.records.receive(bucket):
        keys, ranks, *bits = (each.to_numpy() for each in records.columns)
        del records
        close = bands.candidates(keys, ranks, np.stack(bits, axis=1), search.digits)
        found = pl.DataFrame(close, _CANDIDATES, orient="row")
        # An image's two thumbnails may be close to each other.
        found = found.filter(~is_excluded(pl.col("copy")), pl.col("copy") != pl.col("original"))
        if not search.ranking.merges_pool:
            found = found.filter(is_excluded(pl.col("original")))
    found = _likeliest(found)
    search.candidates.send(bucket, found.to_arrow(), search.ranking.partition_of(found["copy"]))


def _likeliest(candidates: pl.DataFrame) -> pl.DataFrame:
    """Keep a few originals for each copy: the best ranked, and the closest."""
    is_early = pl.int_range(pl.len()).over("copy") < _CANDIDATES_TRIED
    ordered = candidates.unique().sort("copy", "distance", "original").with_columns(close=is_early)
    return ordered.sort("copy", "original").filter(is_early | pl.col("close")).drop("close")


def _ask(number: int, search: _Search) -> None:
    """Ask the originals' partitions for the thumbnails that the candidates need."""
    tried = _likeliest(pl.DataFrame(search.candidates.receive(number) or _CANDIDATES.to_frame()))
    search.ranking.store(number, "tried", tried)
    wanted = tried.select(pl.col("original").unique().sort(), asker=pl.lit(number, pl.Int32))
    wanted = wanted.head(len(tried))
    search.requests.send(number, wanted.to_arrow(), search.ranking.partition_of(wanted["original"]))


def _answer(number: int, search: _Search) -> None:
    """Send the thumbnails that were asked for."""
    table, askers = pa.table({}), np.zeros(0, np.int32)
    if requests := search.requests.receive(number):
        images = search.ranking.find(number, pl.Series(requests["original"]))
        thumbnails = search.ranking.thumbnails(number, images["sample"])
        table = images.select(original="rank", original_key="key", original_file="file").to_arrow()
        table = table.append_column("thumbnail", thumbnails)
        askers = requests["asker"].to_numpy()
    search.thumbnails.send(number, table, askers)


def _confirm(number: int, search: _Search) -> None:
    """Compare the thumbnails, and store the candidates that really are alike as links."""
    ranking, links = search.ranking, LINKS.to_frame()
    if answers := search.thumbnails.receive(number):
        originals = pl.DataFrame(answers.drop_columns("thumbnail")).with_row_index("answer")
        tried = ranking.load(number, "tried").join(originals, "original", maintain_order="left")
        samples, places = np.unique(
            ranking.find(number, tried["copy"])["sample"], return_inverse=True
        )
        ours, theirs = ranking.thumbnails(number, samples), one_array(answers["thumbnail"])
        both = np.stack([places, tried["answer"]], axis=1)
        batches = np.split(both, range(_BATCH, len(both), _BATCH))
        alike = [are_alike(ours.take(each[:, 0]), theirs.take(each[:, 1])) for each in batches]
        links = tried.filter(np.concatenate(alike)).select(*LINKS)
    ranking.store(number, "links", links)
