"""Builds a list for each language from the pool: one shuffle counts words, and one phrases."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.compute as pc

from equipoise.core.compiled import Array, one_array
from equipoise.core.errors import InputError
from equipoise.core.execution.engine import Engine, Item, T
from equipoise.core.files import arrow
from equipoise.core.output.exchange import Exchange, bucket_of
from equipoise.core.output.work import WorkFolder
from equipoise.pipeline.stages.match.captions import Captions
from equipoise.pipeline.vocabulary import phrases, selection
from equipoise.pipeline.vocabulary.concepts import is_word
from equipoise.pipeline.vocabulary.config import DEFAULT_LIST_SIZE, USUAL_MIN_COUNT
from equipoise.pipeline.vocabulary.words import number_words

_PARTITIONS_PER_BUCKET, _GROUPED_AT_ONCE = 2, 1_500_000
# Phrases are counted in evenly spaced captions that hold about this many of a language's words.
_PHRASE_SAMPLE = 20_000_000
_LEAST_PHRASE_COUNT = 3
_COUNTED = pl.Schema({"language": pl.String, "keyword": pl.String, "count": pl.Int64})


def build_lists(
    engine: Engine,
    work: WorkFolder,
    captions: Captions,
    min_count: int | None = None,
    size: int = DEFAULT_LIST_SIZE,
) -> dict[str, pl.Series]:
    """Build each language's list of its commonest words and phrases, up to `size` of them."""
    tallies, buckets = _shuffle(engine, work, "words", captions, _send_words, _sum_words, size)
    tally = sum(
        map(Counter, ({(code, c): n for code, c, n in each} for each in tallies)), Counter()
    )
    if not tally:
        raise InputError("The captions have no words to make a keyword list of. Check --caption.")
    occurrences = {code: [tally[code, c] for c in range(USUAL_MIN_COUNT + 1)] for code, _ in tally}
    least = {code: min_count or selection.least_count(each) for code, each in occurrences.items()}
    totals = {code: sum(each) for code, each in occurrences.items()}

    def by_language(values: dict[str, int]) -> pl.Expr:
        return pl.col("language").replace_strict(values, return_dtype=pl.Int64)

    words = _commonest(buckets, size, pl.col("count") >= by_language(least))
    known = words.with_columns(
        total=by_language(totals),
        step=-(-by_language(totals) // _PHRASE_SAMPLE),
        least=by_language(least).clip(_LEAST_PHRASE_COUNT),
    )
    _, buckets = _shuffle(engine, work, "phrases", captions, _send_pairs, _sum_pairs, known)
    found = _commonest(buckets, size, pl.lit(True))
    lists = {
        code: selection.make_list(own["keyword"], found.filter(language=code)["keyword"], size)
        for (code,), own in words.partition_by("language", as_dict=True).items()
    }
    if not any(map(len, lists.values())):
        advice = "Lower --min-count." if min_count else "Check --caption."
        raise InputError(f"No word of two letters or more is common enough for a list. {advice}")
    return {code: own for code, own in lists.items() if len(own)}


def _shuffle(
    engine: Engine,
    work: WorkFolder,
    name: str,
    captions: Captions,
    send: Callable[[int, Captions, Exchange, Item], None],
    reduce: Callable[[int, str, Exchange, Item], T],
    shared: Item,
) -> tuple[list[T], list[str]]:
    """Send counts to buckets and add them up. Returns each bucket's result and its table's URL."""
    count = -(-len(captions.pairs.partitions) // _PARTITIONS_PER_BUCKET)
    exchange = Exchange.between(work, name, senders=captions.pairs.sizes, receivers=count)
    urls = [work.part(bucket, f"{name}.arrow") for bucket in range(count)]

    def run() -> list[T]:
        exchange.fill(engine, name, send, captions, exchange, shared)
        return work.commit_each(
            engine, f"sum-{name}", reduce, urls, exchange, shared, writes=lambda at: [urls[at]]
        )

    results = work.commit(name, run, writes=urls)
    exchange.remove()
    return results, urls


def _commonest(urls: Iterable[str], size: int, is_wanted: pl.Expr) -> pl.DataFrame:
    kept, sorted_rows = pl.DataFrame(schema=_COUNTED), size
    for url in urls:
        kept = pl.concat([kept, pl.DataFrame(arrow.read_table(url)).filter(is_wanted)])
        if len(kept) > 2 * sorted_rows:
            kept = selection.commonest(kept, size)
            sorted_rows = len(kept)
    return selection.commonest(kept, size)


def _summed(counted: pl.DataFrame) -> pl.DataFrame:
    return counted.group_by(pl.exclude("count"), maintain_order=True).agg(pl.col("count").sum())


def _send_words(number: int, captions: Captions, exchange: Exchange, size: int) -> None:
    found, buckets = [pl.DataFrame(schema=_COUNTED).to_arrow()], [np.zeros(0, np.int64)]
    for code, texts in captions.by_language(number):
        for tokens, ids in number_words(texts):
            counts = np.bincount(ids, minlength=len(tokens))
            own = pl.DataFrame({"language": code, "keyword": tokens, "count": counts})
            found.append(own.filter(is_word(pl.col("keyword"))).to_arrow())
            words = one_array(found[-1]["keyword"]).cast(pa.large_string())
            buckets.append(bucket_of(words, len(exchange.exits)))
    exchange.send(number, pa.concat_tables(found), np.concatenate(buckets))


def _sum_words(bucket: int, url: str, exchange: Exchange, size: int) -> list[tuple[Any, ...]]:
    """Add up one bucket's word counts, and store the commonest words.

    Returns what `least_count` needs: a language, a count, and the occurrences of such words.
    """
    kept, tallies = pl.DataFrame(schema=_COUNTED), []
    level = pl.col("count").clip(0, USUAL_MIN_COUNT).alias("level")
    for part in _in_parts(exchange.receive(bucket) or kept.to_arrow(), len(exchange.exits)):
        words = _summed(pl.DataFrame(part))
        kept = selection.commonest(pl.concat([kept, words]), size)
        tallies.append(_summed(words.select("language", level, "count")))
    arrow.write_table(url, kept.to_arrow())
    return _summed(pl.concat(tallies)).rows()


def _in_parts(words: pa.Table, buckets: int) -> Iterator[pa.Table]:
    """Split a bucket's words by hash, since grouping takes several times the memory of its rows."""
    parts = len(words) // _GROUPED_AT_ONCE + 1
    chunks = (each.cast(pa.large_string()) for each in words["keyword"].chunks)
    finer = [bucket_of(each, buckets * parts) // buckets for each in chunks]
    part_of = np.concatenate([np.zeros(0, np.int64), *finer])
    return (words.filter(part_of == part) for part in range(parts))


def _send_pairs(number: int, captions: Captions, exchange: Exchange, known: pl.DataFrame) -> None:
    """Count the pairs of adjacent known words in a partition, and send them to buckets."""
    keys, counts = [np.zeros(0, np.int64)], [np.zeros(0, np.int64)]
    lists = known.with_row_index().partition_by("language", as_dict=True)
    steps = {code: own["step"][0] for (code,), own in lists.items()}
    for code, texts in captions.by_language(number, steps):
        own = lists[code,]
        for tokens, ids in number_words(texts):
            places = pc.index_in(tokens, own["keyword"].to_arrow().cast(tokens.type))
            words = pc.add(places, own["index"][0]).fill_null(phrases.OTHER).to_numpy().copy()
            words[pc.equal(tokens, "-").to_numpy(zero_copy_only=False)] = phrases.HYPHEN
            distinct, times = np.unique(phrases.pair_keys(words[ids]), return_counts=True)
            keys.append(distinct)
            counts.append(times)
    table = pa.table({"key": np.concatenate(keys), "count": np.concatenate(counts)})
    first, second, _hyphen = phrases.parts_of(table["key"].to_numpy())
    exchange.send(number, table, (first + second) % len(exchange.exits))


def _sum_pairs(bucket: int, url: str, exchange: Exchange, known: pl.DataFrame) -> None:
    """Add up one bucket's pairs of words, and store those that go together as phrases."""
    pairs = _summed(pl.DataFrame(exchange.receive(bucket), {"key": pl.Int64, "count": pl.Int64}))
    pairs = pairs.filter(pl.col("count") >= _LEAST_PHRASE_COUNT)
    keys, counts = pairs["key"].to_numpy(), pairs["count"].to_numpy()
    first, second, _ = phrases.parts_of(keys)

    def of(column: str, words: Array = first) -> Array:
        return known[column].to_numpy()[words]

    shares = (
        each / of("total") for each in (counts * of("step"), of("count"), of("count", second))
    )
    kept = (counts >= of("least")) & (phrases.association(*shares) >= phrases.LEAST_ASSOCIATION)
    found = {
        "language": known["language"].gather(first[kept]),
        "keyword": phrases.spelled_out(keys[kept], known["keyword"]),
        "count": counts[kept],
    }
    arrow.write_table(url, pl.DataFrame(found).drop_nulls().to_arrow())
