"""Ray and S3 on three hosts. The head serves S3 with SeaweedFS, and the others offer a CPU each."""

import json
import re
import secrets
import socket
import subprocess
import sys
import threading
import time
from contextlib import contextmanager, suppress
from dataclasses import dataclass

from equipoise.core import kernel_cache
from support.hosts import HEAD, WORKERS, address, installed, three_hosts, wait_for

BUCKET = "s3://bucket"
_SEAWEED_PORT, _RELAY_PORT = 8333, 9000
# Ray declares a silent node dead after about 15 seconds, instead of a minute.
_HEALTH_CHECKS = {
    "health_check_initial_delay_ms": 0,
    "health_check_period_ms": 1000,
    "health_check_timeout_ms": 3000,
    "health_check_failure_threshold": 4,
}
_WITH_S3 = "import s3fs, sys; s3 = s3fs.S3FileSystem(); paths = sys.argv[1:]; "
# Every line that a job may log, before its summary.
_OUR_LINES = re.compile(
    r"Submitted job |Running entrypoint |compiling for this machine|[\w -]+: (waiting for|[\d,]+ )"
    r"|\w+ +[\d.]+ s$|encoding |training for |step \d|warning: (Node \S+|A worker) was lost"
)


@dataclass
class Request:
    time: float
    host: int
    # Such as "GET /bucket/pool/0.tar".
    line: str


class Relay:
    """Passes the hosts' requests on to SeaweedFS, and first shows each to `watch`."""

    def __init__(self, hosts):
        self.requests = []
        self.watch = lambda request: None
        self._server = hosts.within(HEAD, self._listen)

    def close(self):
        self._server.shutdown(socket.SHUT_RDWR)
        self._server.close()

    def _listen(self):
        server = socket.create_server((address(HEAD), _RELAY_PORT))
        # A new thread is in the network of the one that starts it.
        threading.Thread(target=self._accept, args=[server], daemon=True).start()
        return server

    def _accept(self, server):
        with suppress(OSError):
            while True:
                client, (ip, _) = server.accept()
                store = socket.create_connection((address(HEAD), _SEAWEED_PORT))
                for ends in ((client, store, int(ip[-1])), (store, client, None)):
                    ends[0].setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    threading.Thread(target=self._pass_on, args=ends, daemon=True).start()

    def _pass_on(self, source, sink, host):
        with source, suppress(OSError):
            while data := source.recv(1 << 16):
                if host and (found := re.match(rb"([A-Z]+ /\S*) HTTP/", data)):
                    self.requests.append(request := Request(time.time(), host, found[1].decode()))
                    self.watch(request)
                sink.sendall(data)
            sink.shutdown(socket.SHUT_WR)


@dataclass
class Cut:
    """The host that was cut off, and the request at which that happened."""

    host: int | None = None
    request: Request | None = None


class Cluster:
    """Submits commands from the head, and cuts hosts off while they run."""

    def __init__(self, hosts, relay):
        self.hosts, self.relay = hosts, relay
        self._lost, self._logged = [], []

    def join(self, host):
        """Start a node with one CPU on the host."""
        self._start_ray(host, f"--address={address(HEAD)}:6379", "--num-cpus=1")

    def submit(self, *command):
        """Run a command by `equipoise submit`, with all hosts up, and return its log."""
        while self._lost:
            self.hosts.halt(host := self._lost.pop())
            self.hosts.mend(host)
            self.join(host)
        submit = [sys.executable, "-m", "equipoise.cli", "submit", "--python", sys.executable]
        submit += ["--address", "http://127.0.0.1:8265", "--", *command]
        # The client has this environment's own Ray, whichever the nodes have.
        client = ["env", "--unset=PYTHONPATH", *submit]
        job = self.hosts.start(HEAD, *client, stdout=subprocess.PIPE, stderr=subprocess.PIPE)
        with job:
            self._logged = [(time.time(), line) for line in job.stderr]
            out, log = job.stdout.read(), "".join(line for _, line in self._logged)
        print(log)
        assert job.returncode == 0, out + log
        return log

    @contextmanager
    def cutting(self, pattern, choose=None):
        """Cut off the first worker whose request matches, or at anyone's the host `choose()`."""
        cut, once = Cut(), threading.Lock()

        def watch(request):
            is_due = re.match(pattern, request.line) and (choose or request.host in WORKERS)
            if is_due and once.acquire(blocking=False):
                cut.host, cut.request = choose() if choose else request.host, request
                self.hosts.cut(cut.host)
                self._lost.append(cut.host)

        self.relay.watch = watch
        try:
            yield cut
        finally:
            self.relay.watch = lambda request: None
        assert cut.host, f"no request matched {pattern}"

    def seconds_after_verdict(self, cut, pattern=None):
        """The time from Ray's declaring the host dead to the next request or log line that matches.

        By default that is the very request that was cut off.
        """
        pattern = pattern or re.escape(cut.request.line)
        ray = self.hosts.disk(HEAD) / "ray"
        log = (ray / (ray / "session_latest").readlink().name / "logs/gcs_server.out").read_text()
        stamp = re.findall(r"^\[([\d-]+ [\d:]+),.*Node is dead because", log, re.MULTILINE)[-1]
        verdict = time.mktime(time.strptime(stamp, "%Y-%m-%d %H:%M:%S"))
        assert verdict > cut.request.time
        events = [*self._logged, *((each.time, each.line) for each in self.relay.requests)]
        seconds = (
            min(at for at, line in events if at > verdict and re.match(pattern, line)) - verdict
        )
        print(f"went on {seconds:.0f} s after the verdict")
        return seconds

    def requests(self, pattern):
        return [each for each in self.relay.requests if re.match(pattern, each.line)]

    def upload(self, folder, name):
        self._with_s3("s3.put(*paths, recursive=True)", folder, f"{BUCKET}/{name}")
        return f"{BUCKET}/{name}"

    def download(self, name):
        folder = self.hosts.folder / f"download-{secrets.token_hex(4)}"
        self._with_s3("s3.get(*paths, recursive=True)", f"{BUCKET}/{name}", folder)
        return folder

    def _with_s3(self, code, *paths):
        self.hosts.run(HEAD, sys.executable, "-c", _WITH_S3 + code, *paths)

    def _start_ray(self, host, *options):
        start = [sys.executable, "-m", "ray.scripts.scripts", "start", "--disable-usage-stats"]
        start += [f"--node-ip-address={address(host)}", f"--object-store-memory={200 << 20}"]
        try:
            self.hosts.run(host, *start, *options)
        except AssertionError:
            # On a busy machine, a raylet may give up on its own agents while they start.
            self.hosts.run(host, *start, *options)
        # Or each node would spend a minute on compiling what the other tests have compiled.
        kernels = kernel_cache._cache_folder().parent
        self.hosts.run(host, "ln", "-sfn", kernels, "ray/session_latest/equipoise-kernels")


def foreign_lines(log):
    """The lines of a job's log that are not ours, if its summary was asked for as JSON."""
    before, summary, after = re.split(r"^([{[]$.*^[]}])$", log, maxsplit=1, flags=re.M | re.S)
    json.loads(summary)
    return [line for line in (before + after).splitlines() if line and not _OUR_LINES.match(line)]


@contextmanager
def cluster_of_hosts(**variables):
    """Start the hosts, SeaweedFS with an empty `BUCKET`, and Ray."""
    settings = {
        "RAY_AUTH_MODE": "token",
        "RAY_AUTH_TOKEN": secrets.token_hex(32),
        "AWS_ENDPOINT_URL": f"http://{address(HEAD)}:{_RELAY_PORT}",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_ACCESS_KEY_ID": "testing",
        "AWS_SECRET_ACCESS_KEY": "testing",
    }
    with three_hosts(**settings, **variables) as hosts:
        serve = [installed("seaweedfs/bin/weed"), "server", "-s3", "-dir=.", f"-ip={address(HEAD)}"]
        serve += ["-master.telemetry=false", "-master.volumeSizeLimitMB=256", "-volume.max=32"]
        serve += ["-volume.minFreeSpace=0", "-s3.localSocket=s3.sock", "-filer.localSocket=f.sock"]
        store = hosts.start(HEAD, *serve, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        cluster = Cluster(hosts, Relay(hosts))
        try:
            checks = f"--system-config={json.dumps(_HEALTH_CHECKS)}"
            cluster._start_ray(HEAD, "--head", "--num-cpus=0", checks)
            for host in WORKERS:
                cluster.join(host)
            wait_for(lambda: hosts.within(HEAD, _store_listens))
            cluster._with_s3("s3.mkdir(*paths)", BUCKET)
            yield cluster
        finally:
            cluster.relay.close()
            store.kill()
            store.wait()


def _store_listens():
    with socket.socket() as probe:
        return probe.connect_ex((address(HEAD), _SEAWEED_PORT)) == 0
