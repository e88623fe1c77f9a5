"""A proxy on loopback that gives a real server the bad habits which its protocol allows.

A habit is called as `habit(request, onward)`, and returns an answer: its own, or that of
`onward(request)`, changed as it likes. The first habit of a proxy is the outermost.
"""

import http.client
import os
import random
import re
import threading
from collections import Counter
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from http.server import BaseHTTPRequestHandler, SimpleHTTPRequestHandler, ThreadingHTTPServer
from unittest.mock import patch
from urllib.parse import parse_qs, unquote, urlsplit

from s3fs import S3FileSystem

from equipoise.core.files import remote


@dataclass
class Request:
    method: str
    target: str
    headers: dict
    body: bytes

    @property
    def path(self):
        return unquote(urlsplit(self.target).path)

    @property
    def query(self):
        return {name: each[0] for name, each in parse_qs(urlsplit(self.target).query, True).items()}

    def without(self, header):
        return replace(self, headers={k: v for k, v in self.headers.items() if k != header})


@dataclass
class Answer:
    """With no status, the connection is closed in its place. A length of None is left out."""

    status: int | None
    body: bytes = b""
    headers: dict = field(default_factory=dict)


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def answer(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        headers = {name.lower(): value for name, value in self.headers.items()}
        answer = self.server.answer(Request(self.command, self.path, headers, body))
        headers = {"content-length": len(answer.body), **answer.headers}
        is_whole = self.command == "HEAD" or str(headers["content-length"]) == str(len(answer.body))
        self.close_connection = not (answer.status and is_whole)
        if answer.status:
            self.send_response_only(answer.status)
            for name in headers.keys() - {"connection", "transfer-encoding"}:
                if headers[name] is not None:
                    self.send_header(name, headers[name])
            self.end_headers()
            self.wfile.write(b"" if self.command == "HEAD" else answer.body)

    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = answer  # noqa: N815


class _Server(ThreadingHTTPServer):
    request_queue_size = 128

    def finish_request(self, *arguments):
        with suppress(ConnectionError):  # A client may leave once it has the bytes it wants.
            super().finish_request(*arguments)

    @contextmanager
    def running(self):
        threading.Thread(target=self.serve_forever, args=[0.01], daemon=True).start()
        with self:
            try:
                yield self
            finally:
                self.shutdown()


class Proxy(_Server):
    def __init__(self, upstream_port):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.upstream_port, self.habits, self.requests = upstream_port, [], []

    def answer(self, request):
        self.requests.append(request)
        wrap = lambda onward, habit: partial(habit, onward=onward)  # noqa: E731
        return reduce(wrap, reversed(self.habits), self._forward)(request)

    def _forward(self, request):
        upstream = http.client.HTTPConnection("127.0.0.1", self.upstream_port)
        headers = request.without("expect").without("content-length").headers
        upstream.request(request.method, request.target, request.body, headers)
        with upstream.getresponse() as answer:
            headers = {name.lower(): value for name, value in answer.getheaders()}
            return Answer(answer.status, answer.read(), headers)


@contextmanager
def before_s3(server):
    """S3 clients go through the proxy inside the block, and leave retrying to Equipoise."""
    with Proxy(server.port).running() as proxy, _impatient():
        settings = {"AWS_ENDPOINT_URL": proxy.url, "AWS_MAX_ATTEMPTS": "1"}
        with patch.dict(os.environ, settings):
            S3FileSystem.clear_instance_cache()
            try:
                yield proxy
            finally:
                S3FileSystem.clear_instance_cache()


@contextmanager
def before_folder(folder):
    """Behind it is `python -m http.server`, which knows neither ranges nor ETags."""

    class Quiet(SimpleHTTPRequestHandler):
        def log_message(self, *arguments):
            pass

    plain = _Server(("127.0.0.1", 0), partial(Quiet, directory=folder))
    with plain.running(), Proxy(plain.server_port).running() as proxy, _impatient():
        yield proxy


def _impatient():
    return patch.object(remote, "_FIRST_WAIT_SECONDS", 0.001)


def refusal(status, code):
    return Answer(status, f"<Error><Code>{code}</Code><Message>{code}</Message></Error>".encode())


def unavailable(request, onward):
    return refusal(503, "ServiceUnavailable")


def losing_the_answer(request, onward):
    onward(request)
    return Answer(None)


def cutting_the_body(request, onward):
    answer = onward(request)
    return replace(answer, body=answer.body[: len(answer.body) // 2])


def ignoring_ranges(request, onward):
    return onward(request.without("range"))


def giving_no_length(request, onward):
    answer = onward(request)
    return replace(answer, headers={**answer.headers, "content-length": None})


def serving_ranges(most=1 << 40):
    """Of at most so many bytes, whatever was asked for."""

    def habit(request, onward):
        answer = onward(request.without("range"))
        asked = re.fullmatch(r"bytes=(\d+)-(\d*)", request.headers.get("range", ""))
        if not asked or answer.status != 200:
            return answer
        start, size = int(asked[1]), len(answer.body)
        if not (part := answer.body[start : int(asked[2] or size) + 1][:most]):
            return refusal(416, "InvalidRange")
        span = f"bytes {start}-{start + len(part) - 1}/{size}"
        kept = {name: value for name, value in answer.headers.items() if "checksum" not in name}
        return Answer(206, part, {**kept, "content-length": len(part), "content-range": span})

    return habit


def keeping(pattern, status=403, code="AccessDenied"):
    """Fails to delete the keys that match: in a batch, inside an answer of success."""

    def habit(request, onward):
        if request.method == "DELETE" and re.search(pattern, request.path):
            return refusal(status, code)
        if "delete" not in request.query:
            return onward(request)
        keys = re.findall("<Key>(.*?)</Key>", request.body.decode())
        kept = [key for key in keys if re.search(pattern, key)]
        for key in set(keys) - set(kept):
            onward(Request("DELETE", f"{request.path}/{key}", request.headers, b""))
        errors = "".join(f"<Error><Key>{key}</Key><Code>{code}</Code></Error>" for key in kept)
        return Answer(200, f"<DeleteResult>{errors}</DeleteResult>".encode())

    return habit


def listing_only(*prefixes):
    """A policy under which, as on AWS, a missing key is forbidden rather than not found."""

    def habit(request, onward):
        is_listing = request.method in ("GET", "HEAD") and not request.path.split("/", 2)[2:]
        if is_listing and not request.query.get("prefix", "").startswith(prefixes):
            return refusal(403, "AccessDenied")
        answer = onward(request)
        return refusal(403, "AccessDenied") if answer.status == 404 else answer

    return habit


def when(condition, habit, times=float("inf")):
    """Has the habit for the first so many requests that meet the condition."""
    met = []

    def conditional(request, onward):
        if not condition(request):
            return onward(request)
        met.append(request)
        return habit(request, onward) if len(met) <= times else onward(request)

    return conditional


class Schedule:
    """Faults drawn by the seed, the request and its repeats, and so not by the order of threads."""

    def __init__(self, seed, share, faults):
        self.seed, self.share, self.faults = seed, share, faults
        self.struck, self._seen = Counter(), Counter()

    def __call__(self, request, onward):
        # Buckets, stages and partial files have other names in each run.
        place = re.sub("[0-9a-f]{12,}", "", request.target)
        self._seen[key := (request.method, place, request.headers.get("range"))] += 1
        draw = random.Random(f"{self.seed} {key} {self._seen[key]}")
        if draw.random() >= self.share:
            return onward(request)
        self.struck[fault := draw.choice(self.faults)] += 1
        return fault(request, onward)
