"""What a run keeps in `work/`, and the uids that it sorts there."""

import os
from pathlib import Path

import numpy as np
import polars as pl
import pytest

from equipoise.pipeline import CurateConfig, curate
from equipoise.pipeline.balancing.block import Block
from equipoise.pipeline.balancing.packing import pack, unpack
from equipoise.pipeline.stages.write import pruning, subset
from support.pools import digests


def job(folder, uids, out="run", **options):
    if not (folder / "pool.parquet").exists():
        captions = ["a cat and a dog" if row % 7 else "a bird" for row in range(len(uids))]
        pl.DataFrame({"uid": uids, "caption": captions}).write_parquet(folder / "pool.parquet")
        (folder / "keywords.txt").write_text("cat\ndog\nbird\n")
    paths = {"pool": folder / "pool.parquet", "keywords": folder / "keywords.txt"}
    return curate(CurateConfig(**paths, out=folder / out, **options))


@pytest.mark.parametrize(("rows", "longest"), [(0, 1), (5, 1), (300, 1000)])
def test_a_packed_block_comes_back_whole(rows, longest):
    rng = np.random.default_rng(rows)
    indptr = np.concatenate([[0], rng.integers(longest, size=rows).cumsum()])
    block = Block(indptr, rng.integers(200_000, size=indptr[-1], dtype=np.int32), 200_000)
    packed = pack(block)
    assert bool(len(packed.rare)) == (rows == 300)
    again = unpack(packed, block.keywords)
    assert np.array_equal(again.indptr, indptr)
    assert np.array_equal(again.indices, block.indices)


def test_a_pruned_run_is_complete_and_is_never_matched_again(tmp_path, monkeypatch):
    uids = [f"{row:032x}" for row in range(2000)]
    whole = job(tmp_path, uids, "whole", threshold=9)
    monkeypatch.setattr(pruning, "_LEAST_BYTES", 0)
    run = job(tmp_path, uids, threshold=500)
    (matches,) = Path(run.path).glob("work/*/*.arrow")
    assert matches.parent.name.startswith("match-")
    written = matches.stat().st_mtime_ns
    assert job(tmp_path, uids, threshold=500).manifest == run.manifest
    job(tmp_path, uids, threshold=9, overwrite=True)
    assert matches.stat().st_mtime_ns == written
    assert digests(run.path) == digests(whole.path)


@pytest.mark.parametrize("random_bits", [12, 70, 128])
def test_the_subset_is_sorted_however_many_digits_the_uids_share(tmp_path, random_bits):
    rng = np.random.default_rng(random_bits)
    numbers = [int.from_bytes(rng.bytes(16)) >> 128 - random_bits for _ in range(3000)]
    run = job(tmp_path, [f"{number:032X}" for number in numbers], threshold=50)
    copies = run.samples().collect()["copies"]
    expected = sorted(n for n, count in zip(numbers, copies, strict=True) for _ in range(count))
    assert [high << 64 | low for high, low in run.subset().tolist()] == expected


def test_runs_are_merged_a_window_at_a_time(tmp_path, monkeypatch):
    monkeypatch.setattr(subset, "_ROWS_IN_MEMORY", 16)
    rng, runs = np.random.default_rng(0), []
    for number, size in enumerate([1, 200, 37]):
        rows = sorted(rng.integers([0, 0, 1], [5, 9, 4], (size, 3)).tolist())
        np.array(rows, "<u8").tofile(tmp_path / str(number))
        runs += [(high, low) for high, low, copies in rows for _ in range(copies)]
    subset._merge(0, [f"{tmp_path}/{n}" for n in range(3)], f"{tmp_path}/all.npy", len(runs))
    assert np.load(tmp_path / "all.npy").tolist() == sorted(runs)


def test_runs_that_do_not_overlap_are_each_read_once(tmp_path, monkeypatch):
    monkeypatch.setattr(subset, "_WINDOW_ROWS", 10)
    rows = np.ones((400, 3), "<u8")
    rows[:, 0] = np.arange(400)
    for number, run in enumerate(np.split(rows, 4)[::-1]):
        run.tofile(tmp_path / str(number))
    reads, pread = [], os.pread
    monkeypatch.setattr(os, "pread", lambda *arguments: reads.append(1) or pread(*arguments))
    subset._merge(0, [f"{tmp_path}/{n}" for n in range(4)], f"{tmp_path}/all.npy", 400)
    assert np.load(tmp_path / "all.npy")["f0"].tolist() == list(range(400))
    assert len(reads) == 40


def test_uids_of_the_right_length_need_not_be_hexadecimal(tmp_path):
    assert job(tmp_path, ["g" * 32, "h" * 32], method="none").subset() is None


def test_a_uid_that_is_not_hexadecimal_is_counted_as_none(tmp_path):
    run = job(tmp_path, ["a" * 32, "g" * 32, "é" * 16, "b" * 31, None], method="none")
    assert run.subset() is None
    assert any("only 1 of 5 samples have a uid" in each for each in run.manifest["warnings"])
