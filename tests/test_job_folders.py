"""What every command that reads a pool does with the folder of an earlier job."""

import json

import pytest

from equipoise.pipeline import CurateConfig, InputError, ScoreConfig, curate, score
from equipoise.training import EmbedConfig, TrainConfig, embed, train
from support import pairs
from support.pairs import BUILTIN
from support.pools import curate_plainly, write, write_files, written

PAIRS = 24
JOBS = {
    "curate": lambda pool, **given: curate(CurateConfig(pool=pool, method="none", **given)),
    "score": lambda pool, **given: score(ScoreConfig(pool=pool, **BUILTIN, **given)),
    "embed": lambda pool, **given: embed(EmbedConfig(shards=pool, **BUILTIN, **given)),
    "train": lambda pool, **given: train(TrainConfig(source=pool, steps=2, **BUILTIN, **given)),
}
COMMANDS = ["curate", *(pytest.param(name, marks=pytest.mark.slow) for name in list(JOBS)[1:])]

pytestmark = pytest.mark.usefixtures("no_charts")


def picture(version, number):
    return pairs.picture(6 * number + pairs.COLOURS.index(version))


@pytest.fixture
def table(tmp_path):
    """Its paths fit the folders `red` and `blue`, and `imgs` in either."""
    folders = {
        f"{version}/{below}": version for version in ("red", "blue") for below in ("", "imgs/")
    }
    write_files(
        tmp_path,
        {
            f"{at}{n}.png": picture(version, n)
            for at, version in folders.items()
            for n in range(PAIRS)
        },
    )
    rows = "".join(f"{n}.png,a dog number {n},\n" for n in range(PAIRS))
    return write(tmp_path / "tables/t.csv", "image,text,blank\n" + rows)


def stored(out):
    return {
        path: path.read_bytes()
        for path in out.rglob("*")
        if path.suffix in (".tar", ".parquet", ".safetensors")
        and "work" not in path.parts[len(out.parts) :]
    }


@pytest.mark.parametrize("image_root", [None, "imgs"])
@pytest.mark.parametrize("command", COMMANDS)
def test_images_from_another_working_folder_are_other_input(
    tmp_path, monkeypatch, table, command, image_root
):
    given = {"out": tmp_path / "out", "image_root": image_root, "engine": "inline"}
    monkeypatch.chdir(tmp_path / "red")
    JOBS[command](table, **given)
    red = stored(tmp_path / "out")
    JOBS[command](table, **given)
    monkeypatch.chdir(tmp_path / "blue")
    with pytest.raises(InputError, match=r"(blue|another folder).*--overwrite"):
        JOBS[command](table, **given)
    assert stored(tmp_path / "out") == red
    result = JOBS[command](table, **given, overwrite=True)
    assert stored(tmp_path / "out") != red
    if command == "curate":
        assert {each["png"] for each in written(result)} == {
            picture("blue", n) for n in range(PAIRS)
        }


def test_a_working_folder_that_decides_nothing_may_change(tmp_path, monkeypatch, table):
    table = table.rename(tmp_path / "red/t.csv")
    first = curate_plainly(tmp_path, table)
    monkeypatch.chdir(tmp_path / "blue")
    assert curate_plainly(tmp_path, table).manifest == first.manifest


def test_images_that_are_found_only_from_another_folder_are_noticed(tmp_path, monkeypatch, table):
    assert not curate_plainly(tmp_path, table).shards
    monkeypatch.chdir(tmp_path / "blue")
    assert len(written(curate_plainly(tmp_path, table, overwrite=True))) == PAIRS


@pytest.mark.slow
@pytest.mark.parametrize("image_root", [None, "imgs"])
def test_a_run_without_shards_keeps_its_own_working_folder(
    tmp_path, monkeypatch, table, image_root
):
    monkeypatch.chdir(tmp_path / "red")
    run = curate_plainly(tmp_path, table, no_shards=True, image_root=image_root)
    red = JOBS["embed"](run.path, out=tmp_path / "first")
    monkeypatch.chdir(tmp_path / "blue")
    for out in ("first", "second"):
        assert JOBS["embed"](run.path, out=tmp_path / out).digest == red.digest


@pytest.mark.parametrize("caption", ["txet", "blank"])
@pytest.mark.parametrize("command", COMMANDS)
def test_a_refused_job_is_corrected_without_overwrite(tmp_path, table, command, caption):
    given = {"out": tmp_path / "out", "image_root": tmp_path / "red", "engine": "inline"}
    for _ in range(2):
        with pytest.raises(InputError, match="caption"):
            JOBS[command](table, caption=caption, **given)
    JOBS[command](table, caption="text", **given)
    assert not any(
        "refused" in json.loads(each.read_text()) for each in tmp_path.rglob("*job.json")
    )
    with pytest.raises(InputError, match="--overwrite"):
        JOBS[command](table, caption=caption, **given)
