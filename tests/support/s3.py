"""moto's S3 server, as a process on loopback."""

import os
import re
import socket
import subprocess
import sys
import tempfile
import time
import uuid
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from unittest.mock import patch

from equipoise.core.files import remote


@dataclass
class Server:
    port: int
    log: Path

    def new_bucket(self):
        url = f"s3://test-{uuid.uuid4().hex[:12]}"
        remote.filesystem(url).mkdir(url)
        return url

    def requests(self):
        """The method and path of every request so far."""
        return re.findall(r"(GET|PUT|POST|HEAD|DELETE) (/\S*) HTTP", self.log.read_text())


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def wait_for_port(port, seconds=60):
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        with suppress(OSError), socket.create_connection(("127.0.0.1", port), timeout=1):
            return
        time.sleep(0.1)
    raise TimeoutError(f"nothing listens on port {port}")


@contextmanager
def server():
    port = free_port()
    settings = {
        "AWS_ENDPOINT_URL": f"http://127.0.0.1:{port}",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_ACCESS_KEY_ID": "testing",
        "AWS_SECRET_ACCESS_KEY": "testing",
        "AWS_EC2_METADATA_DISABLED": "true",
    }
    command = [sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", str(port)]
    with tempfile.NamedTemporaryFile() as log, patch.dict(os.environ, settings):
        process = subprocess.Popen(command, stdout=log, stderr=log)
        try:
            wait_for_port(port)
            yield Server(port, Path(log.name))
        finally:
            process.kill()
            process.wait()
