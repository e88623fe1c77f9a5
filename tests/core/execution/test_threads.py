import threading
import time
from contextlib import nullcontext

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


@pytest.mark.parametrize(
    ("options", "needs_ray", "is_connected", "expected"),
    [
        ({}, False, False, ThreadEngine),
        ({"engine": "inline"}, True, True, InlineEngine),
        ({}, True, False, None),
        ({}, False, True, None),
        ({"address": "auto"}, False, False, None),
        ({"engine": "ray"}, False, False, None),
    ],
)
def test_a_job_that_encodes_or_trains_takes_any_cluster_however_small_it_is(
    monkeypatch, options, needs_ray, is_connected, expected
):
    monkeypatch.setattr(start, "start_ray", lambda *_, **__: nullcontext())
    monkeypatch.setattr(start, "is_connected", lambda: is_connected)
    with start.start_worker_engine(EngineOptions(**options), needs_ray=needs_ray) as engine:
        assert (engine and type(engine)) is expected


def test_threads_share_one_actor_and_take_an_item_only_when_one_is_free():
    together, taken = threading.Barrier(3, timeout=60), []

    class Actor:
        def run(self, item):
            together.wait()
            return self

    with start_threads(3) as engine:
        items = (taken.append(number) or number for number in range(30))
        served = engine.on_actors(engine.plan_workers("cpu", 3), Actor, items)
        first = next(served)
        assert len(taken) == 3
        results = dict([first, *served])
    assert sorted(results) == list(range(30))
    assert len(set(results.values())) == 1


def test_tasks_that_need_the_gpu_run_one_at_a_time():
    gpu = threading.Lock()

    def task(_):
        was_free = gpu.acquire(blocking=False)
        time.sleep(0.01)
        gpu.release()
        return was_free

    with start_threads(3) as engine:
        assert all(engine.stream("gpu", task, range(6), total=6, gpus=1))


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
