"""Kills, full disks, changes of mind and rival jobs: nothing is lost, and nothing is mixed."""

import os
import resource
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from equipoise.core.output.lock import exclusive
from equipoise.pipeline import CurateConfig, InputError, JobError, curate, open_run
from equipoise.pipeline.stages.read.scan import ScanPool
from equipoise.pipeline.stages.write.shards import WriteShards
from support import pools
from support.pools import digests, write

OPTIONS = {"threshold": 10, "size": 300, "shard_size": 60, "dedup": "caption", "rounds": 2}

# Runs a job that is killed just before the second file with a given suffix would be committed.
KILLED_JOB = """
import os, signal, sys
from equipoise.pipeline import CurateConfig, curate
suffix, seen, commit = sys.argv[1], [], os.replace
def replace(partial, path):
    seen.extend([path] * path.endswith(suffix))
    if len(seen) == (1 if suffix == "run.json" else 2):
        os.kill(os.getpid(), signal.SIGKILL)
    commit(partial, path)
os.replace = replace
curate(CurateConfig(**eval(sys.argv[2])))
"""


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    folder = tmp_path_factory.mktemp("clean")
    pool, keywords = pools.write_pool(folder)
    return curate(CurateConfig(pool=pool, keywords=keywords, out=folder / "run", **OPTIONS))


def again(clean, out, **changes):
    return curate(CurateConfig(**{**clean.options, **changes}, out=out))


def stamps(folder):
    files = (path for path in Path(folder).rglob("*") if path.is_file())
    return {str(path.relative_to(folder)): path.stat().st_mtime_ns for path in files}


@pytest.fixture
def finished(clean, tmp_path):
    return shutil.copytree(clean.path, tmp_path / "run")


@pytest.mark.slow
def test_a_job_killed_in_every_stage_in_turn_ends_with_the_same_bytes(clean, tmp_path):
    # With one worker, a kill finds no shard that is whole but not yet recorded.
    options, done = {**clean.options, "out": str(tmp_path), "engine": "inline"}, {}
    for suffix in (
        ".scan.json",
        ".dedup.json",
        ".match.json",
        ".pass.npz",
        ".sample.json",
        ".tar",
        ".report.json",
        "run.json",
    ):
        job = subprocess.run([sys.executable, "-c", KILLED_JOB, suffix, repr(options)], check=False)
        assert job.returncode == -signal.SIGKILL
        with pytest.raises(InputError, match="not finished"):
            open_run(tmp_path)
        now = stamps(tmp_path)
        committed = {
            name: now[name]
            for name in now
            if name.endswith((".npz", ".tar"))
            or (name[-5:] == ".json" and name[-13:].count(".") > 1)
        }
        # A shuffle's own files go once its result is committed.
        committed = {name: each for name, each in committed.items() if "/shuffle" not in name}
        assert done.items() < committed.items()
        done = committed
    run = again(clean, tmp_path)
    assert done.items() <= stamps(tmp_path).items()
    assert digests(tmp_path) == digests(clean.path)
    assert (run.counts, run.manifest["outcome"]) == (clean.counts, clean.manifest["outcome"])
    assert not list(tmp_path.rglob("*.partial"))


def test_the_same_command_on_a_finished_run_touches_nothing(clean, finished):
    before = stamps(finished)
    again(clean, finished)
    assert stamps(finished) == before


@pytest.mark.parametrize("was_finished", [True, False])
@pytest.mark.parametrize("left", [None, 0, 10_240])
def test_a_lost_or_cut_shard_is_written_again_and_no_other(clean, finished, left, was_finished):
    shard = finished / "shards/00000002.tar"
    shard.unlink() if left is None else os.truncate(shard, left)
    if not was_finished:
        (finished / "run.json").unlink()
    before = {name: stamp for name, stamp in stamps(finished).items() if name.endswith(".tar")}
    before.pop("shards/00000002.tar", None)
    again(clean, finished)
    assert digests(finished) == digests(clean.path)
    assert before.items() < stamps(finished).items()


@pytest.mark.parametrize(
    ("change", "redone"),
    [
        ({"shard_size": 200}, set()),
        ({"seed": 1}, {"sample"}),
        ({"threshold": 3}, {"balance", "sample"}),
        ({"ignore_case": True}, {"match", "balance", "sample"}),
        ({"where": "width > 5"}, {"scan", "dedup", "match", "balance", "sample"}),
    ],
)
def test_other_options_are_refused_or_redo_only_the_stages_they_affect(
    clean, finished, tmp_path, change, redone
):
    before = stamps(finished)
    with pytest.raises(
        InputError, match=f"another --{next(iter(change)).replace('_', '-')}.*--overwrite"
    ):
        again(clean, finished, **change)
    assert stamps(finished) == before
    again(clean, finished, **change, overwrite=True)
    fresh = {name for name, stamp in stamps(finished).items() if before.get(name) != stamp}
    assert {
        name[5:].split("-")[0]
        for name in fresh
        if name.count("/") == 2 and name.startswith("work/")
    } == {*redone, *(("subset", "samples") if redone else ()), "write"}
    assert len(os.listdir(finished / "work")) == len(os.listdir(f"{clean.path}/work"))
    assert digests(finished) == digests(again(clean, tmp_path / "fresh", **change).path)


def test_a_crash_that_empties_all_but_the_jobs_record_is_made_good(clean, finished):
    (finished / "run.json").unlink()
    for name in stamps(finished).keys() - {"work/job.json"}:
        if not name.endswith(".json") or name.startswith("shards/"):
            os.truncate(finished / name, 0)
    again(clean, finished)
    assert digests(finished) == digests(clean.path)


def test_a_tables_plain_copy_that_was_cut_is_not_read_as_fewer_rows(tmp_path, monkeypatch):
    table = write(tmp_path / "t.csv", ("caption\n" + "a dog\n" * 50).encode("utf-16"))
    scan_pool = ScanPool.run

    def cut(*arguments):
        (copy,) = (each for each in tmp_path.glob("run/work/plan-*/*") if each.suffix != ".json")
        os.truncate(copy, 20)
        return scan_pool(*arguments)

    monkeypatch.setattr(ScanPool, "run", cut)
    with pytest.raises(JobError, match="cut short"):
        pools.curate_in(tmp_path, table)


def test_overwrite_removes_only_what_a_run_wrote(clean, finished):
    mine = ["notes.txt", "shards/00000099.tar", "report/samples/mine.parquet", "work/mine/x"]
    for name in mine:
        write(finished / name, "mine")
    again(clean, finished, size=10, overwrite=True)
    assert all((finished / name).read_text() == "mine" for name in mine)
    assert sorted(os.listdir(finished / "shards")) == ["00000000.tar", "00000099.tar", "sizes.json"]


def test_an_overwrite_that_fails_leaves_the_old_run_whole(clean, finished):
    with pytest.raises(InputError, match="allows at most"):
        again(clean, finished, size=10**6, max_repeats=1, overwrite=True)
    assert open_run(finished).counts == clean.counts
    assert digests(finished) == digests(clean.path)
    assert again(clean, finished).counts == clean.counts


@pytest.mark.parametrize("name", ["report.html", "shards/00000000.tar", "run.json"])
def test_a_file_that_no_run_wrote_is_never_replaced(clean, tmp_path, name):
    write(tmp_path / name, "{}")
    with pytest.raises(InputError, match=name):
        again(clean, tmp_path, overwrite=True)
    assert (tmp_path / name).read_text() == "{}"


def test_input_is_never_written_over(clean, finished):
    for change in ({"pool": [finished]}, {"keywords": finished / "report/keywords.parquet"}):
        with pytest.raises(InputError, match="is input, and --out"):
            again(clean, finished, **change, overwrite=True)


def test_changed_input_is_refused_by_name(clean, tmp_path):
    pool, _ = pools.write_pool(tmp_path, shards=2)
    again(clean, tmp_path / "run", pool=pool)
    write(f"{pool}/00001.tar", pools.tar_bytes(pools.sample(5)))
    with pytest.raises(InputError, match=r"00001\.tar is new, changed or gone"):
        again(clean, tmp_path / "run", pool=pool)
    assert again(clean, tmp_path / "run", pool=pool, overwrite=True).counts["read"] == 11


@pytest.mark.parametrize("layout", ["tar", "cut tar", "gone tar", "folder", "table"])
def test_input_that_changes_between_scan_and_write_is_noticed(tmp_path, monkeypatch, layout):
    members = [("a.jpg", pools.jpeg(1)), ("a.txt", "dog")]
    files = {"folder": members, "table": [members[0], ("t.csv", "path,text\na.jpg,dog\n")]}
    paths = [
        write(tmp_path / "in" / name, content)
        for name, content in files.get(layout, [("0.tar", pools.tar_bytes(members))])
    ]
    write_shards = WriteShards.run

    def meddle(*arguments):
        content = paths[0].read_bytes()
        write(paths[0], content[:600] if layout == "cut tar" else content[::-1])
        if layout == "gone tar":
            paths[0].unlink()
        write_shards(*arguments)

    monkeypatch.setattr(WriteShards, "run", meddle)
    with pytest.raises(InputError, match="changed or vanished"):
        pools.curate_in(tmp_path, tmp_path / "in")
    assert not list(tmp_path.glob("run/shards/*"))


def test_a_second_job_on_the_folder_is_refused(clean, tmp_path):
    with exclusive(str(tmp_path)), pytest.raises(InputError, match="another job is writing here"):
        again(clean, tmp_path, overwrite=True)


def test_a_full_disk_is_a_clear_error_and_the_run_resumes(clean, tmp_path):
    # The system refuses to let any file grow past this, as it would on a full disk.
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (150_000, limits[1]))
    try:
        with pytest.raises(JobError, match=r"\.tar: the disk is full.*same command again"):
            again(clean, tmp_path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert not list(tmp_path.rglob("*.partial"))
    assert digests(again(clean, tmp_path).path) == digests(clean.path)
