"""The same bytes in this process, on an embedded Ray, and on a cluster that loses nodes."""

import functools
import logging
import os
import threading
import time
from contextlib import contextmanager
from pathlib import Path
from unittest.mock import patch

import pytest

from equipoise.core.execution import engine, nodes, ray_engine
from equipoise.core.execution.reach import check_every_node_reaches
from equipoise.core.execution.workers import Workers
from equipoise.pipeline import CurateConfig, InputError, curate
from equipoise.pipeline.stages.match import joint
from support import pools
from support.hosts import wait_for
from support.pools import digests


@pytest.fixture(scope="module", autouse=True)
def a_task_per_block():
    """Or one task would take this whole small joint, and there would be no tree to reduce."""
    with patch.object(joint, "_LEAST_ROWS", 1):
        yield


@pytest.fixture(scope="module")
def inline(tmp_path_factory):
    folder = tmp_path_factory.mktemp("inline")
    options = {"method": "pooled", "threshold": 10, "size": 500, "shard_size": 50, "max_repeats": 4}
    return pools.curate_in(
        folder,
        *pools.write_pool(folder, shards=160, samples=3),
        dedup="pair",
        engine="inline",
        **options,
    )


def on_ray(inline, out, **changes):
    return curate(CurateConfig(**{**inline.options, **changes}, out=out, engine="ray"))


@pytest.fixture(scope="module")
def cluster():
    import ray
    from ray.cluster_utils import Cluster

    # A dead node is noticed within a second, not after the default half minute.
    checks = {
        "health_check_initial_delay_ms": 0,
        "health_check_period_ms": 500,
        "health_check_failure_threshold": 3,
    }
    head = {
        "num_cpus": 0,
        "include_dashboard": False,
        "object_store_memory": 200 << 20,
        "_system_config": checks,
    }
    cluster = Cluster(initialize_head=True, head_node_args=head)
    try:
        for _ in range(2):
            cluster.add_node(num_cpus=1, num_gpus=1, object_store_memory=200 << 20)
        ray.init(address=cluster.address)
        yield cluster
    finally:
        ray.shutdown()
        cluster.shutdown()


@pytest.mark.parametrize("workers", [pytest.param(1, marks=pytest.mark.slow), 2])
@pytest.mark.slow
def test_any_number_of_workers_gives_the_bytes_of_an_inline_run(cluster, inline, tmp_path, workers):
    assert inline.manifest["outputs"]["samples"] > engine.FAN_IN
    assert digests(on_ray(inline, tmp_path, workers=workers).path) == digests(inline.path)


def test_tasks_in_flight_are_bounded(cluster, monkeypatch):
    import ray

    waited_on, wait = [], ray.wait
    monkeypatch.setattr(
        ray, "wait", lambda refs, **options: waited_on.append(len(refs)) or wait(refs, **options)
    )
    assert ray_engine.RayEngine().sum("test", lambda item: (item, 1), range(100)) == (4950, 100)
    assert max(waited_on) <= 8


def test_results_stream_in_order_and_items_are_taken_as_needed(cluster):
    taken = []
    items = (taken.append(number) or number for number in range(100))
    results = ray_engine.RayEngine().stream("test", pow, items, 2, total=100)
    assert next(results) == 0
    assert len(taken) < 100
    assert list(results) == [number**2 for number in range(1, 100)]


def test_an_actor_serves_many_items_on_either_engine(cluster):
    class Counter:
        def __init__(self, start):
            self.count = start

        def run(self, item):
            self.count += 1
            return self.count

    for each in (engine.InlineEngine(), ray_engine.RayEngine()):
        served = each.on_actors(each.plan_workers("cpu", 1), Counter, "abc", 10)
        assert list(served) == [("a", 11), ("b", 12), ("c", 13)]


@pytest.mark.slow
def test_an_actor_has_several_items_in_flight_and_all_are_run_again_if_it_dies(cluster, tmp_path):
    class Pairing:
        def __init__(self):
            self.together = threading.Barrier(2, timeout=60)

        def run(self, item):
            self.together.wait()
            if item in (2, 3) and not (tmp_path / "died").exists():
                self.together.wait()
                (tmp_path / "died").touch()
                os._exit(1)
            return os.getpid()

    workers = Workers(1, "cpu", 1, in_flight=2)
    served = list(ray_engine.RayEngine().on_actors(workers, Pairing, range(6)))
    assert sorted(item for item, _ in served) == list(range(6))
    assert len({pid for _, pid in served}) == 2


@pytest.mark.slow
def test_a_worker_ends_with_its_gpu_task_and_so_frees_its_cuda_context(cluster):
    def pids(gpus):
        engine = ray_engine.RayEngine(at_once=1)
        return set(engine.stream("test", lambda _: os.getpid(), range(4), total=4, gpus=gpus))

    assert len(pids(gpus=1)) == 4 > len(pids(gpus=0))


@pytest.mark.parametrize("gpus", [0, pytest.param(1, marks=pytest.mark.slow)])
def test_each_node_that_works_is_asked(cluster, gpus):
    import ray

    def node_id(_):
        return ray.get_runtime_context().get_node_id()

    answers = ray_engine.RayEngine().ask_nodes("test", node_id, None, gpus=gpus)
    assert sorted(answers) == sorted(node.node_id for node in cluster.worker_nodes)


def test_a_job_says_when_it_waits_for_nodes(cluster, monkeypatch, caplog):
    monkeypatch.setattr(nodes, "_SECONDS_BETWEEN_LINES", 0.01)
    caplog.set_level(logging.INFO, "equipoise")
    with (
        nodes.explaining_waits("fits", {"CPU": 1}, 2),
        nodes.explaining_waits("big", {"CPU": 1}, 3),
    ):
        wait_for(lambda: len(caplog.messages) > 2)
    assert set(caplog.messages) == {
        "big: waiting for nodes to join, since the cluster has room for 2 CPU worker(s) "
        "and the job needs 3"
    }


def test_bad_input_in_a_task_reaches_the_user_as_its_message(cluster, inline, tmp_path):
    bad = pools.write(tmp_path / "bad.tar", b"x" * 600)
    with pytest.raises(InputError) as caught:
        on_ray(inline, tmp_path / "run", pool=[*inline.options["pool"], bad])
    assert str(caught.value).startswith(f"{bad}, byte 0: this is not a tar header")


def test_a_node_that_cannot_reach_the_input_or_the_output_is_named(cluster, tmp_path):
    # `/proc/self` leads somewhere else in each process, as a local path does on each node.
    with pools.write(tmp_path / "input", "x").open() as file, pytest.MonkeyPatch.context() as patch:
        private = f"/proc/self/fd/{os.dup2(file.fileno(), 987)}"
        with pytest.raises(
            InputError, match=f"Node 127.0.0.1 .* cannot find the input {private}; 2 of 2"
        ):
            check_every_node_reaches([private], str(tmp_path))
        os.close(987)
        patch.chdir(tmp_path)
        with pytest.raises(InputError, match="does not see the output folder"):
            check_every_node_reaches([], "/proc/self/cwd/out")


@pytest.mark.slow
def test_losing_a_node_in_match_balance_and_write_changes_nothing(
    cluster, inline, tmp_path, monkeypatch
):
    import ray

    def stall_once(mark, task, item, *shared):
        """Holds up the last task, after earlier ones have left results on the same nodes."""
        if not os.path.exists(mark):
            Path(f"{mark}.new").write_text(ray.get_runtime_context().get_node_id())
            os.rename(f"{mark}.new", mark)
            time.sleep(600)
        return task(item, *shared)

    def remove_the_stalled_node(mark):
        while not mark.exists():
            time.sleep(0.05)
        (node,) = (each for each in cluster.worker_nodes if each.node_id == mark.read_text())
        cluster.remove_node(node, allow_graceful=False)
        cluster.add_node(num_cpus=1, object_store_memory=200 << 20)
        struck.append(mark.name)

    open_window, struck = ray_engine.RayEngine._window, []

    @contextmanager
    def disturbed_window(self, label, total, gpus=0):
        with open_window(self, label, total, gpus) as window:
            submit, submitted = window.submit, []

            def disturb(amount, task, *arguments):
                submitted.extend([task] * amount)
                if (
                    label not in ("match", "balance", "write")
                    or label in struck
                    or len(submitted) < total
                ):
                    return submit(amount, task, *arguments)
                mark = tmp_path / label
                result = submit(amount, functools.partial(stall_once, str(mark), task), *arguments)
                remove_the_stalled_node(mark)
                return result

            window.submit = disturb
            yield window

    monkeypatch.setattr(ray_engine.RayEngine, "_window", disturbed_window)
    run = on_ray(inline, tmp_path / "run")
    assert struck == ["match", "balance", "write"]
    assert sum(not node["Alive"] for node in ray.nodes()) == 3
    assert digests(run.path) == digests(inline.path)
