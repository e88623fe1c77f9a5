from contextlib import nullcontext, suppress

import pytest

from equipoise.pipeline import InputError
from equipoise.training import load_model, open_features
from equipoise.training.features import FEATURES
from equipoise.training.model import MODEL
from support.pools import write


def names(folder):
    return {str(path.relative_to(folder)) for path in folder.rglob("*") if path.is_file()}


def claim(folder, job, overwrite=False, layout=MODEL):
    with layout.claim(str(folder), job, overwrite):
        pass


def test_overwrite_is_needed_for_another_job_and_removes_only_our_files(tmp_path):
    claim(tmp_path, {"seed": 0, "batch_size": 8})
    (tmp_path / "checkpoints").mkdir()
    theirs = {"notes.txt", "checkpoints/best.safetensors"}
    ours = {"model.json", "checkpoints/00000010.safetensors"}
    for name in {*theirs, *ours, f".model.safetensors.{'0' * 32}.partial"}:
        (tmp_path / name).write_text("{}")
    claim(tmp_path, {"seed": 0, "batch_size": 8}, overwrite=True)
    with pytest.raises(InputError, match=r"other batch size\. .*--overwrite"):
        claim(tmp_path, {"seed": 0, "batch_size": 16})
    assert names(tmp_path) == {"job.json", *theirs, *ours}
    claim(tmp_path, {"seed": 0, "batch_size": 16}, overwrite=True)
    assert names(tmp_path) == {"job.json", *theirs}


@pytest.mark.parametrize("name", ["model.safetensors", "job.json"])
def test_someone_elses_file_of_the_same_name_is_never_replaced(tmp_path, name):
    (tmp_path / name).write_text("[1]")
    with pytest.raises(InputError, match="never replaced"):
        claim(tmp_path, {}, overwrite=True)
    assert (tmp_path / name).read_text() == "[1]"


def test_a_folder_has_one_job_at_a_time(tmp_path):
    with MODEL.claim(str(tmp_path), {}, False), pytest.raises(InputError, match="another job"):
        claim(tmp_path, {})


def test_folders_that_cannot_be_opened_say_why(tmp_path):
    with pytest.raises(InputError, match=r"no model\.json"):
        load_model(tmp_path)
    claim(tmp_path, {}, layout=FEATURES)
    with pytest.raises(InputError, match="not finished"):
        open_features(tmp_path)
    (tmp_path / "model.json").write_text('{"format_version": 99}')
    with pytest.raises(InputError, match=r"format version 99.*Upgrade"):
        load_model(tmp_path)


@pytest.mark.parametrize(
    ("error", "left", "is_protected"),
    [
        (InputError, "notes.txt", False),
        (InputError, "work/resume.safetensors", True),
        (KeyboardInterrupt, "notes.txt", True),
    ],
)
def test_only_a_job_refused_without_results_gives_way(tmp_path, error, left, is_protected):
    with suppress(error), MODEL.claim(str(tmp_path), {"seed": 0}, False):
        write(tmp_path / left, "x")
        raise error
    with pytest.raises(InputError, match="--overwrite") if is_protected else nullcontext():
        claim(tmp_path, {"seed": 1})
    assert left in names(tmp_path)
