import os

import pytest

from equipoise.core.execution.engine import InlineEngine
from equipoise.core.files import storage
from equipoise.core.output.work import WorkFolder


@pytest.fixture
def outputs(tmp_path):
    return [f"{tmp_path}/{number}.out" for number in range(4)]


def write_each(work, outputs):
    """The numbers of the tasks that ran."""
    ran = []

    def task(number, url):
        ran.append(number)
        storage.write_bytes(url, b"content")

    work.commit_each(InlineEngine(), "write", task, outputs, writes=lambda at: [outputs[at]])
    return ran


def test_an_output_counts_only_with_its_stage_and_its_size(tmp_path, outputs):
    work = WorkFolder(str(tmp_path), "first")
    assert write_each(work, outputs) == [0, 1, 2, 3]
    os.truncate(outputs[0], 0)
    os.remove(outputs[1])
    os.truncate(work.part(3, "write.json"), 0)
    assert work.pending("write", outputs) == write_each(work, outputs) == [0, 1, 3]
    assert work.pending("write", outputs) == []
    assert work.then("second").pending("write", outputs) == [0, 1, 2, 3]


def test_files_are_held_to_their_record_or_else_to_being_filled(tmp_path, outputs):
    work = WorkFolder(str(tmp_path), "work")
    work.commit("all", lambda: write_each(work, outputs), writes=outputs)
    assert work.is_intact("all", outputs)
    os.truncate(outputs[2], 3)
    assert (work.is_intact("all", outputs), work.is_intact("other", outputs)) == (False, True)
    os.truncate(outputs[2], 0)
    assert not work.is_intact("other", outputs)
