"""A real Ray head with a job server and token authentication, on loopback."""

import os
import secrets
import subprocess
import sys
import tempfile
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

from support.s3 import free_port

BIN = Path(sys.executable).parent

# Its own process, because Ray reads its settings once. It ends when its input is closed.
_HEAD = """
import sys, ray
from ray.cluster_utils import Cluster
folder, port, agent_port = sys.argv[1], *map(int, sys.argv[2:])
head = dict(temp_dir=folder, num_cpus=2, include_dashboard=True, dashboard_host="127.0.0.1",
            dashboard_port=port, dashboard_agent_listen_port=agent_port)
# A GPU that torch cannot use as CUDA, as Ray reports on Apple Silicon.
head["num_gpus"] = 1
cluster = Cluster(initialize_head=True, head_node_args=head)
print("ready", flush=True)
sys.stdin.read()
cluster.shutdown()
"""


@dataclass
class JobCluster:
    url: str
    #: For a client: the token, and a temporary folder through which `auto` finds this Ray.
    environment: dict
    head: psutil.Process

    def listening_hosts(self):
        hosts = set()
        for process in (self.head, *self.head.children(recursive=True)):
            with suppress(psutil.NoSuchProcess):
                sockets = process.net_connections()
                hosts |= {each.laddr.ip for each in sockets if each.status == psutil.CONN_LISTEN}
        return hosts


@contextmanager
def job_cluster(unknown_to_nodes=()):
    """Inherits the settings that keep the tests on this machine, less `unknown_to_nodes`."""
    assert os.environ["RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"] == "0"
    # Short, because Ray puts sockets in it.
    with tempfile.TemporaryDirectory(prefix="eq", dir="/tmp") as folder:
        environment = {
            **os.environ,
            "PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}",
            "RAY_AUTH_MODE": "token",
            "RAY_AUTH_TOKEN": secrets.token_hex(32),
            "RAY_TMPDIR": folder,
        }
        on_nodes = {name: environment[name] for name in environment.keys() - set(unknown_to_nodes)}
        port = free_port()
        command = [sys.executable, "-c", _HEAD, f"{folder}/ray", str(port), str(free_port())]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        with subprocess.Popen(command, env=on_nodes, cwd=folder, **pipes) as process:
            head = psutil.Process(process.pid)
            try:
                assert "ready\n" in process.stdout, "Ray did not start"
                # Without this file, `auto` would take any Ray on the machine.
                assert Path(folder, "ray", "ray_current_cluster").exists()
                yield JobCluster(f"http://127.0.0.1:{port}", environment, head)
            finally:
                started = head.children(recursive=True)
                process.stdin.close()
                with suppress(subprocess.TimeoutExpired):
                    process.wait(20)
                for each in (head, *started):
                    with suppress(psutil.NoSuchProcess):
                        each.kill()
