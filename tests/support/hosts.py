"""Three hosts in network namespaces, each with its own disk.

They share a bridge of their own, and no route leads outside.
"""

import ctypes
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path

from support.needs import missing

HEAD, WORKERS = 1, (2, 3)
# Gives a host its name, its own disk at the path that all of them use, and the others' names.
_ENTER = """
hostname "host$1"; mount --bind "$0/$1" "$0/home"; mount --bind "$0/names" /etc/hosts
cd; shift; exec "$@"
"""


def address(host):
    return f"10.77.0.{host}"


def require_namespaces():
    if sys.platform != "linux" or os.geteuid() != 0:
        missing("making namespaces needs root on Linux")
    if not (shutil.which("ip") and shutil.which("unshare")):
        missing("making namespaces needs `ip` and `unshare`")
    if subprocess.run(["unshare", "--net", "--mount", "true"], check=False).returncode:
        missing("this machine does not let root make namespaces")


def installed(name):
    """The path of something that `make test-all` installs into the virtual environment."""
    if not (path := Path(sys.prefix, name)).exists():
        missing(f"{path} is missing; see `make test-all` in CONTRIBUTING.md")
    return path


def wait_for(condition, seconds=300):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.2)
    return found


def _ip(*words):
    return subprocess.run(["ip", *words], check=True, capture_output=True, text=True).stdout


class Hosts:
    """Runs commands on the hosts, and cuts their links."""

    def __init__(self, folder, variables):
        self.folder = folder
        self._name = f"equipoise-{folder.name}"
        kept = ("PATH", "LANG", "ONEDNN_MAX_CPU_ISA", "OMP_WAIT_POLICY", "RAY_worker_niceness")
        self.environment = {
            **{name: os.environ[name] for name in kept if name in os.environ},
            **dict.fromkeys(("HOME", "TMPDIR", "RAY_TMPDIR"), f"{folder}/home"),
            "RAY_USAGE_STATS_ENABLED": "0",
            "RAY_USAGE_STATS_REPORT_URL": "disabled",
            "AWS_EC2_METADATA_DISABLED": "true",
            "HF_HUB_OFFLINE": "1",
            **variables,
        }

    def disk(self, host):
        """Where this process finds the files that the host has in its home."""
        return self.folder / str(host)

    def start(self, host, *command, **options):
        enter = ["ip", "netns", "exec", f"{self._name}-{host}", "unshare", "--mount", "--uts"]
        enter += ["sh", "-ec", _ENTER, self.folder, host]
        command = list(map(str, [*enter, *command]))
        return subprocess.Popen(command, env=self.environment, text=True, **options)

    def run(self, host, *command):
        """Run a command to its end, and return its standard output."""
        # Files, since the servers that a command leaves running would hold a pipe open.
        with tempfile.TemporaryFile("w+") as out, tempfile.TemporaryFile("w+") as err:
            status = self.start(host, *command, stdout=out, stderr=err).wait()
            out.seek(0), err.seek(0)
            assert status == 0, out.read() + err.read()
            return out.read()

    def within(self, host, action):
        """Call `action` on a thread in the host's network. Sockets that it makes stay there."""

        def enter():
            with open(f"/run/netns/{self._name}-{host}") as namespace:
                assert ctypes.CDLL(None).setns(namespace.fileno(), 0) == 0
            return action()

        with ThreadPoolExecutor(1) as thread:
            return thread.submit(enter).result()

    def cut(self, host):
        """Drop the host's packets in silence, as a failed switch would."""
        _ip("-n", self._name, "link", "set", f"port{host}", "nomaster")

    def mend(self, host):
        _ip("-n", self._name, "link", "set", f"port{host}", "master", "bridge0")

    def attempts_to_leave(self, host):
        """Count the connections and packets that the host has had no route for."""
        names, counts = (
            line.split() for line in self.run(host, "grep", "^Ip:", "/proc/net/snmp").splitlines()
        )
        return int(counts[names.index("OutNoRoutes")])

    def processes(self, host):
        return [int(pid) for pid in _ip("netns", "pids", f"{self._name}-{host}").split()]

    def halt(self, host):
        """End every process on the host."""
        while pids := self.processes(host):
            for pid in pids:
                with suppress(ProcessLookupError):
                    os.kill(pid, signal.SIGKILL)
            time.sleep(0.1)

    def _create(self):
        (self.folder / "home").mkdir()
        names = [f"{address(host)} host{host}\n" for host in (HEAD, *WORKERS)]
        (self.folder / "names").write_text("".join(["127.0.0.1 localhost\n", *names]))
        _ip("netns", "add", self._name)
        _ip("-n", self._name, "link", "add", "bridge0", "up", "type", "bridge")
        for host in (HEAD, *WORKERS):
            own, mac = f"{self._name}-{host}", "02:00:00:00:00:0{}".format
            _ip("netns", "add", own)
            link = ["type", "veth", "peer", "name", "eth0", "address", mac(host), "netns", own]
            _ip("-n", self._name, "link", "add", f"port{host}", "master", "bridge0", "up", *link)
            _ip("-n", own, "address", "add", f"{address(host)}/24", "dev", "eth0")
            for device in ("eth0", "lo"):
                _ip("-n", own, "link", "set", device, "up")
            # Or a failed ARP request would tell the sender of a cut, which a router does not.
            for other in {HEAD, *WORKERS} - {host}:
                _ip(
                    "-n",
                    own,
                    "neighbour",
                    "add",
                    address(other),
                    "lladdr",
                    mac(other),
                    "dev",
                    "eth0",
                )
            self.disk(host).mkdir()
            (self.disk(host) / "ray_bootstrap_config.yaml").write_text("{}\n")

    def _remove(self):
        for host in (HEAD, *WORKERS):
            with suppress(subprocess.CalledProcessError):
                self.halt(host)
                _ip("netns", "delete", f"{self._name}-{host}")
        with suppress(subprocess.CalledProcessError):
            _ip("netns", "delete", self._name)


@contextmanager
def three_hosts(**variables):
    """Make the hosts, whose commands get these variables. Afterwards nothing of them is left."""
    require_namespaces()
    # Short, because Ray puts sockets in it.
    with tempfile.TemporaryDirectory(prefix="", dir="/tmp") as folder:
        hosts = Hosts(Path(folder), variables)
        try:
            hosts._create()
            yield hosts
        finally:
            hosts._remove()
