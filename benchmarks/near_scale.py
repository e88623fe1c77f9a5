"""The search of `--dedup near` on made-up signatures, and on ten times as many."""

import numpy as np
import polars as pl
import pyarrow as pa

from benchmarks import jobs
from benchmarks.harness import Row, median_seconds, peak_gigabytes, require
from equipoise.core.compiled import rows_as_binary
from equipoise.core.execution.session import ray_session
from equipoise.core.execution.start import start_ray
from equipoise.core.output.work import WorkFolder
from equipoise.pipeline.formats.piece import Notes
from equipoise.pipeline.similarity.signatures import BANDS, DIGIT_BITS, WORDS
from equipoise.pipeline.similarity.thumbnails import THUMBNAIL_BYTES
from equipoise.pipeline.stages.filter.near.ranking import Ranking
from equipoise.pipeline.stages.filter.near.search import search_ranking
from equipoise.pipeline.stages.pairs import Pairs
from equipoise.pipeline.stages.read.sketches import Sketches

PARTITION = 31_250
# Of 20 images, one is the placeholder, and one a copy of an image in another partition.
_PERIOD = 20


def _pictures(rows: np.ndarray) -> np.ndarray:
    """Equal numbers stand for the same picture."""
    earlier = np.maximum(rows // _PERIOD // 3, 1) * _PERIOD + 2
    return np.select([rows % _PERIOD == 0, rows % _PERIOD == 1], [0, earlier], rows)


def _noise(pictures: np.ndarray, words: int) -> np.ndarray:
    """SplitMix64, so that any task can make any picture's numbers."""
    value = (pictures[:, None] * words + np.arange(1, words + 1)).view("u8") * 0x9E3779B97F4A7C15
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        value = (value ^ value >> shift) * factor
    return value


class _MadeUpSketches(Sketches):
    def thumbnails(self, partition: int, samples: np.ndarray) -> pa.Array:
        rows = partition * PARTITION + samples.astype(np.int64)
        words = _noise(_pictures(rows), THUMBNAIL_BYTES // 8)
        # A copy differs in one bit, or it would be confirmed without being lined up.
        words[:, 0] ^= rows % _PERIOD == 1
        return rows_as_binary(words)


class _MadeUpRanking(Ranking):
    def _sketches(self, side: Pairs) -> Sketches:
        return _MadeUpSketches(side.scan)


def _write(number: int, scan: WorkFolder) -> None:
    rows = np.arange(PARTITION)
    words = _noise(_pictures(number * PARTITION + rows), WORDS).view(np.int64)
    # Real photos' first four digits collide as often as 14 or 15 random bits do.
    masks = (0b00111, 0b01111) * 4
    words[:, :BANDS] &= sum(mask << DIGIT_BITS * digit for digit, mask in enumerate(masks))
    sketches = pl.DataFrame({"row": rows, "signatures": words}).with_columns(
        pl.col("signatures").repeat_by(1), pairs=1, pixels=65_536, file=pl.lit(None, pl.Binary)
    )
    scan.write(number, sketches.to_arrow(), "signatures")
    pairs = pl.DataFrame({"key": rows.astype(str), "reason": np.zeros(PARTITION, np.uint8)})
    scan.write(number, pairs.to_arrow())


def _peak(_: int) -> float:
    return peak_gigabytes("self")


def measure(millions: int = 20) -> list[Row]:
    jobs.clear("signatures")
    scan, found = WorkFolder(str(jobs.out("signatures")), "scan"), {}
    counts = {"small": millions * 10**5, "large": millions * 10**6}
    with ray_session(cpus=2), start_ray(None) as engine:

        def search(name: str, count: int) -> None:
            pairs = Pairs(scan, np.arange(0, count + 1, PARTITION))
            own = WorkFolder(str(jobs.out(name)), "near")
            ranking = _MadeUpRanking(own.inner("search"), pairs, None, True)
            found[name] = search_ranking(engine, own, ranking, Notes())

        engine.map("writing", _write, range(counts["large"] // PARTITION), scan)
        jobs.clear("warm-up")
        search("warm-up", 2 * PARTITION)
        rivals = {name: lambda name=name: search(name, counts[name]) for name in counts}
        seconds = median_seconds(rivals, 1, jobs.clear)
        peak = max(engine.map("memory", _peak, range(200)))
    for name, count in counts.items():
        dropped = sum(len(found[name].originals(number)) for number in range(count // PARTITION))
        distinct = len(np.unique(_pictures(np.arange(count))))
        require(dropped == count - distinct, "all copies went, and nothing else")
    for name in (*counts, "signatures"):
        jobs.clear(name)
    work, detail = (
        f"Searching {millions}M images",
        f"{seconds['large']:.0f} s, {seconds['small']:.1f} s",
    )
    return [
        Row(f"{work}, time", "a tenth of them", seconds["large"] / seconds["small"], "×", detail),
        Row(f"{work}, a worker's peak memory", "", peak, " GB"),
    ]
