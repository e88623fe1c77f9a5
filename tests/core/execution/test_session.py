import json
import os
import re
import select
import socket
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from equipoise.core.errors import InputError
from equipoise.core.execution import ray_internals, start
from equipoise.core.execution.options import EngineOptions
from equipoise.core.execution.session import named_cluster, ray_session
from equipoise.core.execution.threads import ThreadEngine
from support.commands import argv
from support.hosts import HEAD, installed, three_hosts

ROOT = Path(__file__).parents[3]
# Reports on an embedded Ray from inside, after importing Ray first, as a user's script may.
SCRIPT = """
import json, os, psutil, ray
from equipoise.core.execution.session import ray_session
before = dict(os.environ)
if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, [max(os.sched_getaffinity(0))])
with ray_session():
    look = ray.remote(lambda: [os.path.expanduser("~"), os.environ["MY_KEY"]])
    task_sees = ray.get(look.remote())
    family = [psutil.Process(), *psutil.Process().children(recursive=True)]
    sockets = [each for process in family for each in process.net_connections()]
    heads = [each.environ() for each in family[1:] if "dashboard.py" in str(each.cmdline())]
    report = {
        "version": ray.__version__,
        "cpus": ray.cluster_resources()["CPU"],
        "token": [len(each["RAY_AUTH_TOKEN"]) for each in heads],
        "task_sees": task_sees,
        "listening": sum(each.status == "LISTEN" for each in sockets),
        "addresses": [end.ip for each in sockets for end in (each.laddr, each.raddr) if end],
        "stops_probes": [open(env["HOME"] + "/ray_bootstrap_config.yaml").read() for env in heads],
        "statistics": [each["RAY_USAGE_STATS_ENABLED"] for each in heads],
    }
print(json.dumps({**report, "restored": all(os.environ[name] == before[name] for name in before)}))
"""


@pytest.mark.slow
def test_embedded_ray_stays_on_loopback_and_out_of_the_home_by_itself(tmp_path):
    bare = {
        name: value
        for name, value in os.environ.items()
        if not name.startswith(("RAY_", "GLOO_", "XDG_"))
    }
    environment = {**bare, "HOME": str(tmp_path), "MY_KEY": "secret"}
    command = [sys.executable, "-c", SCRIPT]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    assert_confined(json.loads(done.stdout), tmp_path)
    assert list(tmp_path.iterdir()) == []


@pytest.mark.slow
def test_the_oldest_ray_stays_on_loopback_on_a_host_with_another_address():
    """To check another version, install it in a folder and name that in EQUIPOISE_OTHER_RAY."""
    other = os.environ.get("EQUIPOISE_OTHER_RAY")
    with three_hosts(PYTHONPATH=other or str(installed("oldest-ray")), MY_KEY="secret") as hosts:
        # Only Equipoise's own settings are left. No route leads out of the host in any case.
        (hosts.disk(HEAD) / ray_internals.NO_PROBES_FILE).unlink()
        bare = ["env", *(f"--unset={name}" for name in ray_internals.LOOPBACK_VARIABLES)]
        report = json.loads(hosts.run(HEAD, *bare, sys.executable, "-c", SCRIPT))
        assert_confined(report, hosts.environment["HOME"])
        assert hosts.attempts_to_leave(HEAD) == 0
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    minor = report["version"].rpartition(".")[0]
    assert other or f"ray[default]>={minor}" in project["dependencies"]


@pytest.mark.slow
def test_training_on_a_private_ray_calls_no_dashboard_and_logs_only_our_lines():
    features = ROOT / "tests/fixtures/features-v1"
    command = argv("train", features, "--out", "model", "--steps", 20, "--engine", "ray", "--json")
    with (
        three_hosts() as hosts,
        hosts.within(HEAD, lambda: socket.create_server(("127.0.0.1", 8265))) as dashboards_port,
    ):
        job = hosts.start(HEAD, *command, stdout=subprocess.PIPE, stderr=subprocess.PIPE)
        out, log = job.communicate()
        assert job.returncode == 0, log
        assert select.select([dashboards_port], [], [], 0)[0] == []
        assert hosts.attempts_to_leave(HEAD) == 0
    assert json.loads(out)["checkpoints"][-1] == 20
    assert [
        line for line in log.splitlines() if not re.match("warning: There|training|step", line)
    ] == []


def assert_confined(report, home):
    assert report["task_sees"] == [str(home), "secret"]
    assert report["listening"] >= 3
    assert {ip.removeprefix("::ffff:") for ip in report["addresses"]} <= {"127.0.0.1", "::1"}
    assert (report["stops_probes"], report["statistics"]) == (["{}\n"], ["0"])
    assert report["token"] == [64]
    assert report["restored"]
    # The script binds itself to one core, as Slurm would.
    assert report["cpus"] == 1 or sys.platform != "linux"


@pytest.mark.parametrize("version", ["2.53.0", "2.62.0", "3.0.0.dev0", "2.61.0rc1"])
def test_an_unchecked_ray_is_never_started_and_the_job_runs_here(version, monkeypatch, caplog):
    monkeypatch.setattr("ray.__version__", version)
    monkeypatch.setattr("ray.init", lambda **_: pytest.fail("Ray was started"))
    with start.start_engine(EngineOptions(engine="ray"), 0) as engine:
        assert type(engine) is ThreadEngine
        assert engine.map("negate", abs, [-1, 2]) == [1, 2]
    assert (
        f"one process, on at most one GPU. Equipoise cannot be sure that Ray {version}"
        in caplog.text
    )
    with pytest.raises(InputError, match=r"Install a Ray from 2\.54 to"), ray_session():
        pass


def test_a_cluster_is_named_by_the_option_or_else_by_rays_variable(monkeypatch):
    assert named_cluster(None) is None
    monkeypatch.setenv("RAY_ADDRESS", "127.0.0.1:6379")
    assert [named_cluster(each) for each in (None, "auto", "local")] == [
        "127.0.0.1:6379",
        "auto",
        None,
    ]
