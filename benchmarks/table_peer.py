"""The job on captions as a polars script: match, balance, draw, and write the same tables."""

import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import polars as pl
import pyarrow as pa
from scipy.sparse import csr_matrix

from benchmarks import data, peers

_FILES_AT_ONCE = 5


def with_polars(files: list[str], out: Path) -> None:
    """On whole series of five files: a lazy query would build the automaton for every morsel."""
    keywords = pl.Series(data.keywords())
    patterns = " " + keywords + " "
    numbered = pl.Enum(patterns)

    def match(group: list[str]) -> pl.DataFrame:
        pairs = pl.concat(pl.read_parquet(file).with_columns(source=pl.lit(file)) for file in group)
        spaced = pairs.select(peers.spaced_column(pl.col("caption"))).to_series().rechunk()
        found = spaced.str.extract_many(patterns.implode(), overlapping=True)
        return pairs.with_columns(ids=found.cast(pl.List(numbered)).to_physical().list.unique())

    groups = [
        files[first : first + _FILES_AT_ONCE] for first in range(0, len(files), _FILES_AT_ONCE)
    ]
    with ThreadPoolExecutor(2) as threads:
        parts = list(threads.map(match, groups))
    lists = pl.concat(part["ids"] for part in parts)
    indptr = np.concatenate([[0], lists.list.len().to_numpy().cumsum(dtype=np.int64)])
    ids = lists.explode(empty_as_null=False).to_numpy()
    a = csr_matrix((np.ones(len(ids)), ids, indptr), shape=(len(lists), len(keywords)))
    weights = peers.balanced_weights(a)
    marks = np.floor(np.cumsum(weights) * np.count_nonzero(weights) + 0.5)
    copies = np.diff(marks, prepend=0).astype(np.int64)
    counts = pl.DataFrame(
        {"keyword": keywords, "count": a.sum(axis=0).A1, "curated_count": a.T @ copies}
    )
    counts.write_parquet(out / "keywords.parquet")

    def report(number: int) -> None:
        part = parts[number]
        rows = slice(start := sum(map(len, parts[:number])), start + len(part))
        ids = part["ids"].to_arrow()
        # Plain strings: polars writes lists of a 500,000-value Enum far more slowly.
        found = pa.LargeListArray.from_arrays(
            ids.offsets, keywords.gather(pl.Series(ids.values)).to_arrow()
        )
        part = part.with_columns(
            keywords=pl.Series(found), weight=weights[rows], copies=copies[rows]
        )
        fate = (
            pl.when(pl.col("weight") == 0)
            .then(pl.lit("no_match"))
            .when(pl.col("copies") == 0)
            .then(pl.lit("not_sampled"))
        )
        part = part.drop("ids").with_columns(dropped=fate)
        part.write_parquet(
            out / f"samples-{number:03d}.parquet", compression_level=1, statistics=False
        )

    with ThreadPoolExecutor(2) as threads:
        list(threads.map(report, range(len(parts))))
    uids = pl.concat(part["uid"] for part in parts).gather(
        np.repeat(np.arange(len(copies)), copies)
    )
    halves = uids.str.slice(0, 16), uids.str.slice(16)
    numbers = {
        str(at): each.str.to_integer(base=16, dtype=pl.UInt64) for at, each in enumerate(halves)
    }
    np.save(out / "subset.npy", pl.DataFrame(numbers).sort("0", "1").to_numpy(structured=True))


if __name__ == "__main__":
    with_polars(sys.argv[2:], Path(sys.argv[1]))
