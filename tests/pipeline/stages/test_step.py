"""The list of steps: its fingerprints, and what it takes to add one."""

import json
import re
import shutil
from pathlib import Path

import pytest

from equipoise.pipeline import CurateConfig, InputError, curation
from equipoise.pipeline.formats.piece import Notes
from equipoise.pipeline.job.inputs import gather_inputs
from equipoise.pipeline.job.job import Job
from equipoise.pipeline.stages.filter.dedup import DropDuplicates
from equipoise.pipeline.stages.step import name_folders
from support import pools

pytestmark = pytest.mark.usefixtures("no_charts")
CONTRIBUTING = Path(__file__).parents[3] / "CONTRIBUTING.md"


@pytest.fixture
def add_filter(monkeypatch):
    """Puts the filter that CONTRIBUTING.md walks through into the list of steps."""
    (code,) = re.findall(r"(?s)```python\n(.*?\(CaptionFilter\).*?)```", CONTRIBUTING.read_text())
    exec(code, names := {})

    def add(**changes):
        steps = list(curation.STEPS)
        place = next(at for at, step in enumerate(steps) if isinstance(step, DropDuplicates))
        steps.insert(place, type("Filter", (names["DropShortCaptions"],), changes)())
        monkeypatch.setattr(curation, "STEPS", steps)

    return add


def folder_names(tmp_path, **options):
    config = CurateConfig(pool=tmp_path / "pool", out=tmp_path / "run", **options)
    job = Job(config, gather_inputs(config, config.out, Notes()), config.out)
    return {step: work.name for step, work in name_folders(curation.STEPS, job).items()}


def test_the_filter_of_the_docs_drops_counts_and_explains_its_pairs(tmp_path, add_filter, cli):
    pool, _ = pools.write_pool(tmp_path, shards=20)
    captions = [pools.caption(number) for number in range(200)]
    short = [len(caption.split()) < 3 for caption in captions]
    add_filter()
    run = pools.curate_in(tmp_path, pool, dedup="caption", where="width != 7")

    dropped = pools.column(run, "dropped")
    assert dropped[7] == "where"
    assert [each == "short_caption" for each in dropped] == [*short[:7], False, *short[8:]]
    assert run.counts["dropped"]["short_caption"] == dropped.count("short_caption") > 20
    assert list(run.counts["dropped"])[:2] == ["where", "duplicate"]
    assert run.counts["selected"] + sum(run.counts["dropped"].values()) == 200
    assert min(len(sample["txt"].split()) for sample in pools.written(run)) == 3
    meaning = "its caption has fewer than three words"
    assert meaning in Path(run.path, "report.html").read_text()
    key = f"{dropped.index('short_caption'):06d}"
    assert meaning in cli("inspect", run.path, "--sample", key).out


def test_a_filter_that_leaves_nothing_says_so(tmp_path, add_filter):
    pool, _ = pools.write_pool(tmp_path, shards=1)
    add_filter(drops=lambda self, captions, config: captions.is_not_null())
    with pytest.raises(InputError, match="No pair is left to match: 10 dropped as short_caption"):
        pools.curate_in(tmp_path, pool)


def test_a_new_step_changes_the_fingerprints_after_it_and_only_if_it_applies(tmp_path, add_filter):
    pools.write_pool(tmp_path, shards=1)
    before = folder_names(tmp_path)
    add_filter(name="idle", applies=lambda self, job: False)
    assert folder_names(tmp_path) == before
    add_filter()
    kept = [step for step, name in folder_names(tmp_path).items() if before.get(step) == name]
    assert kept == ["plan", "metadata", "scan", "join"]


def test_two_steps_may_not_share_a_name(tmp_path, add_filter):
    pools.write_pool(tmp_path, shards=1)
    add_filter(name="dedup")
    with pytest.raises(ValueError, match="same name"):
        folder_names(tmp_path)


def test_slow_work_is_kept_when_a_step_that_it_does_not_build_on_changes(tmp_path):
    pool, _ = pools.write_pool(tmp_path, shards=1)
    table = pools.write(tmp_path / "side.csv", "key,score\n000001,1\n")
    options = {"language": "detect", "exclude": pool}
    before, after = folder_names(tmp_path, **options), folder_names(tmp_path, **options, join=table)
    kept = [step for step in before if before[step] == after[step]]
    assert kept == ["plan", "metadata", "scan", "guess", "exclude"]


def as_the_last_release_left_it(folder):
    """That release recorded no version of its work, and its folders had other fingerprints."""
    for name in ("run.json", "work/job.json"):
        record = json.loads((folder / name).read_text())
        del record["work_version"]
        text = re.sub(r'(?<=[a-z]-)[0-9a-f]{16}"', '0000000000000000"', json.dumps(record))
        (folder / name).write_text(text)
    for work in (folder / "work").glob("*-*"):
        shutil.move(work, work.with_name(f"{work.name.split('-')[0]}-{'0' * 16}"))


@pytest.fixture
def older_run(tmp_path):
    files = {"t.csv": "path,text\na.jpg,a dog\nb.jpg,a cat\n", "a.jpg": pools.jpeg(1)}
    pools.write_files(tmp_path / "in", files | {"b.jpg": pools.jpeg(2)})
    pools.curate_in(tmp_path, tmp_path / "in/t.csv")
    as_the_last_release_left_it(tmp_path / "run")
    return lambda **options: pools.curate_in(tmp_path, tmp_path / "in/t.csv", **options)


def test_a_finished_run_of_the_last_release_is_not_made_again(older_run, tmp_path):
    before = pools.digests(tmp_path / "run", skip=())
    older_run()
    assert pools.digests(tmp_path / "run", skip=()) == before
    with pytest.raises(InputError, match="another --seed"):
        older_run(seed=1)


def test_an_unfinished_run_of_the_last_release_is_done_anew(older_run, tmp_path):
    before = pools.digests(tmp_path / "run")
    (tmp_path / "run/run.json").unlink()
    assert pools.digests(older_run().path) == before
    assert not list(tmp_path.glob(f"run/work/*-{'0' * 16}"))


def test_an_image_that_changed_since_the_last_release_ran_is_noticed(older_run, tmp_path):
    pools.write(tmp_path / "in/a.jpg", pools.jpeg(300))
    with pytest.raises(InputError, match=r"a\.jpg is new, changed or gone"):
        older_run()
    assert pools.jpeg(300) in [each["jpg"] for each in pools.written(older_run(overwrite=True))]
