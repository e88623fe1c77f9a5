import os

import pytest

from equipoise.core.execution.engine import InlineEngine
from equipoise.core.files import storage
from equipoise.core.output.stage import Stage


@pytest.fixture
def outputs(tmp_path):
    return [f"{tmp_path}/{number}.out" for number in range(4)]


def write_each(stage, outputs):
    """The numbers of the tasks that ran."""
    ran = []

    def task(number, url):
        ran.append(number)
        storage.write_bytes(url, b"content")

    stage.commit_each(InlineEngine(), "write", task, outputs, writes=lambda at: [outputs[at]])
    return ran


def test_an_output_counts_only_with_its_stage_and_its_size(tmp_path, outputs):
    stage = Stage(str(tmp_path), "first")
    assert write_each(stage, outputs) == [0, 1, 2, 3]
    os.truncate(outputs[0], 0)
    os.remove(outputs[1])
    os.truncate(stage.part(3, "write.json"), 0)
    assert stage.pending("write", outputs) == write_each(stage, outputs) == [0, 1, 3]
    assert stage.pending("write", outputs) == []
    assert stage.then("second").pending("write", outputs) == [0, 1, 2, 3]


def test_files_are_held_to_their_record_or_else_to_being_filled(tmp_path, outputs):
    stage = Stage(str(tmp_path), "stage")
    stage.commit("all", lambda: write_each(stage, outputs), writes=outputs)
    assert stage.is_intact("all", outputs)
    os.truncate(outputs[2], 3)
    assert (stage.is_intact("all", outputs), stage.is_intact("other", outputs)) == (False, True)
    os.truncate(outputs[2], 0)
    assert not stage.is_intact("other", outputs)
