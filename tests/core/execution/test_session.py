import json
import os
import subprocess
import sys

import pytest

from equipoise.core.execution.session import named_cluster

# Reports on an embedded Ray from inside, after importing Ray first, as a user's script may.
SCRIPT = """
import json, os, psutil, ray
from equipoise.core.execution.session import ray_session
before = dict(os.environ)
with ray_session(cpus=1):
    look = ray.remote(lambda: [os.path.expanduser("~"), os.environ["MY_KEY"]])
    task_sees = ray.get(look.remote())
    family = [psutil.Process(), *psutil.Process().children(recursive=True)]
    sockets = [each for process in family for each in process.net_connections()]
    heads = [each.environ() for each in family[1:] if "dashboard.py" in str(each.cmdline())]
    report = {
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
    report = json.loads(done.stdout.splitlines()[-1])
    assert report["task_sees"] == [str(tmp_path), "secret"]
    assert report["listening"] >= 3
    assert {ip.removeprefix("::ffff:") for ip in report["addresses"]} <= {"127.0.0.1", "::1"}
    assert (report["stops_probes"], report["statistics"]) == (["{}\n"], ["0"])
    assert report["restored"]
    assert list(tmp_path.iterdir()) == []


def test_a_cluster_is_named_by_the_option_or_else_by_rays_variable(monkeypatch):
    assert named_cluster(None) is None
    monkeypatch.setenv("RAY_ADDRESS", "127.0.0.1:6379")
    assert [named_cluster(each) for each in (None, "auto", "local")] == [
        "127.0.0.1:6379",
        "auto",
        None,
    ]
