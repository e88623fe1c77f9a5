import threading
import time

import pytest

from equipoise.core.execution import start
from equipoise.core.execution.engine import InlineEngine
from equipoise.core.execution.options import EngineOptions
from equipoise.core.execution.threads import ThreadEngine, start_threads
from support import pools


def test_tasks_overlap_and_their_results_keep_their_order():
    together = threading.Barrier(3, timeout=60)
    with start_threads(3) as engine:
        found = engine.map("meet", lambda n, add: (together.wait(), n + add)[1], range(30), 1)
    assert found == list(range(1, 31))


def test_after_a_failure_no_task_is_left_running_and_few_were_started():
    started, ended = [], []

    def task(number):
        started.append(number)
        time.sleep(0.05 * number)
        ended.append(number)
        return 1 / number

    with start_threads(2) as engine:
        with pytest.raises(ZeroDivisionError):
            engine.map("divide", task, range(100))
        assert sorted(ended) == sorted(started)
    assert len(started) <= 5


@pytest.mark.parametrize(
    ("options", "effort", "expected"),
    [
        ({}, 10**10, ThreadEngine),
        ({"engine": "inline"}, 10**15, InlineEngine),
        ({}, 10**11, None),
        ({"address": "auto"}, 1, None),
        ({"engine": "ray"}, 1, None),
    ],
)
def test_auto_takes_ray_for_a_cluster_or_a_long_job(monkeypatch, options, effort, expected):
    monkeypatch.setattr(start, "start_ray", lambda *_, **__: None)
    if (chosen := start.start_engine(EngineOptions(**options), effort)) is None:
        assert expected is None
    else:
        with chosen as engine:
            assert type(engine) is expected


@pytest.mark.usefixtures("no_charts")
def test_threads_give_the_bytes_of_one_worker(tmp_path):
    pool, _ = pools.write_pool(tmp_path, shards=100, samples=3)
    options = {
        "keywords": None,
        "dedup": "pair",
        "language": "detect",
        "size": 300,
        "shard_size": 40,
    }
    one = pools.curate_in(tmp_path / "one", pool, engine="inline", **options)
    many = pools.curate_in(tmp_path / "many", pool, workers=6, **options)
    assert pools.digests(one.path) == pools.digests(many.path)
