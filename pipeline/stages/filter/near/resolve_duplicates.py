"""Which near copies stay: an image goes only if it is linked to a better one that stays.

So nothing is dropped for being like an image that was itself dropped, and a chain of slightly
different ones is thinned, not merged. Each partition decides what it can, and tells those that
asked for its images, round by round.
"""

from dataclasses import dataclass
from functools import partial
from itertools import groupby
from operator import itemgetter

import numpy as np
import polars as pl

from equipoise.core.compiled import offsets_of
from equipoise.core.execution.engine import Engine
from equipoise.core.output.exchange import Exchange
from equipoise.core.output.work import WorkFolder
from equipoise.pipeline.reasons import Reason
from equipoise.pipeline.stages.filter.near.ranking import Ranking, is_excluded
from equipoise.pipeline.stages.pairs import ORIGINALS, REASONS

LINKS = pl.Schema(
    {"copy": pl.Int64, "original": pl.Int64, "original_key": pl.String, "original_file": pl.Binary}
)
# An image that is undecided by then stays. Only a chain through so many partitions leaves any.
_MOST_ROUNDS = 16


@dataclass(frozen=True)
class _Round:
    number: int
    # Which partitions asked for which images, and so want to hear whether those stay.
    requests: Exchange
    # The verdicts of the round before, and of this one.
    heard: Exchange | None
    told: Exchange


def drop_copies(engine: Engine, ranking: Ranking, requests: Exchange, work: WorkFolder) -> None:
    """Decide which linked images go, and store their pairs' reasons in `work`."""
    scratch, sizes, heard = ranking.work, np.diff(ranking.bounds), None
    for round in range(_MOST_ROUNDS):
        told = Exchange.between(scratch, f"verdicts-{round}", senders=sizes, receivers=sizes)
        links = partial(scratch.part, kind=f"links-{round}")
        undecided = told.fill(
            engine, "decide", _decide, ranking, _Round(round, requests, heard, told), also=links
        )
        if not any(undecided):
            break
        heard = told
    count, writes = len(ranking.pool.partitions), work.parts(REASONS, ORIGINALS)
    scratch.commit_range(engine, "drop", _drop, count, ranking, round, work, writes=writes)


def _decide(number: int, ranking: Ranking, turn: _Round) -> int:
    """Settle what one partition can, tell the others, and count the links that must wait.

    A link is `final` once its copy has been dropped for it, and is removed once it cannot be.
    """
    round, heard = turn.number, turn.heard
    links = ranking.load(number, f"links-{round - 1}" if round else "links")
    links = links if round else links.with_columns(final=False)
    verdicts = pl.DataFrame(heard.receive(number) if heard else None)
    stays: dict[int, bool | None] = dict(verdicts.rows())
    done, waiting = links.filter("final"), links.filter(~pl.col("final"))
    is_local = ranking.partition_of(waiting["original"]) == number
    final, still_open = _settle(waiting, is_local.tolist(), stays)
    gone, undecided = waiting[final].with_columns(final=pl.col("final") | True), waiting[still_open]
    ranking.store(number, f"links-{round}", pl.concat([done, gone, undecided]))

    asked = pl.DataFrame(turn.requests.receive(number), {"original": pl.Int64, "asker": pl.Int32})
    original = pl.col("original")
    asked = asked.filter(~original.is_in(undecided["copy"].implode()))
    asked = asked.filter(original.is_in(waiting["copy"].implode())) if round else asked
    news = asked.select(original, stays=~original.is_in(gone["copy"].implode()))
    turn.told.send(number, news.to_arrow(), asked["asker"].to_numpy())
    return len(undecided)


def _settle(
    links: pl.DataFrame, is_local: list[bool], stays: dict[int, bool | None]
) -> tuple[list[int], list[int]]:
    """Find the links that drop their copy, and those that must wait for another partition.

    The links are in the order of rank. So an original in this partition has had its turn, and stays
    unless that turn decided otherwise.
    """
    final, still_open = [], []
    rows = zip(links["copy"], range(len(links)), links["original"], is_local, strict=True)
    for copy, own in groupby(rows, itemgetter(0)):
        known = {
            at: stays.get(original, local or is_excluded(original) or None)
            for _, at, original, local in own
        }
        if True in known.values():
            final.append(next(at for at in known if known[at]))
            stays[copy] = False
        elif waits := [at for at in known if known[at] is None]:
            still_open += waits
            stays[copy] = None
    return final, still_open


def _drop(number: int, ranking: Ranking, round: int, work: WorkFolder) -> None:
    at = number + ranking.first_of_pool
    images, links = ranking.load(at, "ranks"), ranking.load(at, f"links-{round}").filter("final")
    if ranking.merges_pool:
        leaders = images.filter(pl.col("rank") == pl.col("leader"))
        to_self = leaders.select(
            copy="rank", original="rank", original_key="key", original_file="file"
        )
        links = pl.concat([links.select(*LINKS), to_self]).unique("copy", keep="first")
    original = pl.col("original")
    is_one_sample = (pl.col("file") == pl.col("original_file")).fill_null(False)
    gone = images.join(links, left_on="leader", right_on="copy").filter(
        is_excluded(original) | ((pl.col("rank") != original) & ~is_one_sample)
    )
    counts = gone["pairs"].to_numpy()
    owners = np.repeat(np.arange(len(gone)), counts)
    dropped = gone[owners].select(
        "original_key",
        row=pl.col("row") + pl.Series(np.arange(len(owners)) - offsets_of(counts)[owners]),
        reason=pl.when(is_excluded(original))
        .then(int(Reason.EXCLUDED))
        .otherwise(int(Reason.DUPLICATE)),
        original=ranking.own_row(original),
    )
    is_in = ranking.pool.remaining(number)
    ranking.pool.write_copies(work, number, dropped.filter(is_in[dropped["row"].to_numpy()]))
