"""As much of the Hugging Face hub as its client needs to download, on loopback."""

import hashlib
import json
import re
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote, urlsplit

from huggingface_hub import constants, hf_hub_url

_WHEN = "2024-01-01T00:00:00.000Z"
_ROUTES = {
    "info": r"/api/models/(?P<name>[^/]+/[^/]+)(/revision/(?P<ref>.+))?",
    "tree": r"/api/models/(?P<name>[^/]+/[^/]+)/tree/(?P<ref>.+)",
    "commits": r"/api/models/(?P<name>[^/]+/[^/]+)/commits/(?P<ref>.+)",
    "discussions": r"/api/models/(?P<name>[^/]+/[^/]+)/discussions",
    "file": r"/(?P<name>[^/]+/[^/]+)/resolve/(?P<ref>[^/]+)/(?P<file>.+)",
}


class Hub:
    def __init__(self):
        self.refs, self.files, self.parents, self.pull_requests = {}, {}, {}, {}
        # The path of every request, and the name of every file that was sent.
        self.requests, self.downloads = [], []

    def publish(self, name, folder, ref="main"):
        """Commits the files of `folder` on top of main, and returns the commit."""
        commit = hashlib.sha1(str(len(self.files)).encode()).hexdigest()
        found = (each for each in folder.rglob("*") if each.is_file())
        self.files[commit] = {str(each.relative_to(folder)): each.read_bytes() for each in found}
        refs = self.refs.setdefault(name, {})
        self.parents[commit] = refs.get("main")
        refs |= {ref: commit, commit: commit}
        return commit

    def propose(self, name, folder, author, title):
        requests = self.pull_requests.setdefault(name, [])
        request = {"num": len(requests) + 1, "title": title, "author": {"name": author}}
        requests.append(request | {"status": "open", "isPullRequest": True, "createdAt": _WHEN})
        return self.publish(name, folder, f"refs/pr/{len(requests)}")

    def answer(self, path):
        """The status, the headers and the body."""
        matches = ((route, re.fullmatch(pattern, path)) for route, pattern in _ROUTES.items())
        route, parts = next(((route, m.groupdict()) for route, m in matches if m), (None, {}))
        if (name := parts.get("name")) not in self.refs:
            return 404, {"X-Error-Code": "RepoNotFound"}, b""
        if not (commit := self.refs[name].get(parts.get("ref") or "main")):
            return 404, {"X-Error-Code": "RevisionNotFound"}, b""
        files = self.files[commit]
        tags = {each: hashlib.sha1(content).hexdigest() for each, content in files.items()}
        if route == "file":
            if (file := parts["file"]) not in files:
                return 404, {"X-Error-Code": "EntryNotFound"}, b""
            return 200, {"X-Repo-Commit": commit, "ETag": f'"{tags[file]}"'}, files[file]
        requests = self.pull_requests.get(name, [])
        commit_fields = {"authors": [], "date": _WHEN, "title": "", "message": ""}
        answers = {
            "info": {"id": name, "sha": commit},
            "tree": [
                {"type": "file", "path": each, "size": len(files[each]), "oid": tags[each]}
                for each in files
            ],
            "commits": [{"id": each, **commit_fields} for each in (commit, self.parents[commit])],
            "discussions": {
                "count": len(requests),
                "start": 0,
                "discussions": [r | {"repo": {"name": name, "type": "model"}} for r in requests],
            },
        }
        return 200, {}, json.dumps(answers[route]).encode()


@contextmanager
def serving(monkeypatch, cache):
    """Points this process's hub client at a new, empty hub, and at a cache of its own."""
    hub = Hub()

    class Handler(BaseHTTPRequestHandler):
        def do_HEAD(self):
            hub.requests.append(path := unquote(urlsplit(self.path).path))
            status, headers, body = hub.answer(path)
            self.send_response(status)
            for header in (headers | {"Content-Length": len(body)}).items():
                self.send_header(*header)
            self.end_headers()
            return body

        def do_GET(self):
            body = self.do_HEAD()
            if found := re.fullmatch(_ROUTES["file"], self.path):
                hub.downloads.append(found["file"])
            self.wfile.write(body)

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}"
        # The client has the hub's address in two places, both set when it is imported.
        files = constants.HUGGINGFACE_CO_URL_TEMPLATE.replace(constants.ENDPOINT, url)
        monkeypatch.setattr(constants, "HUGGINGFACE_CO_URL_TEMPLATE", files)
        monkeypatch.setattr(constants, "ENDPOINT", url)
        assert hf_hub_url("a/b", "c").startswith(url)
        use_hub(monkeypatch, cache)
        try:
            yield hub
        finally:
            server.shutdown()


def use_hub(monkeypatch, cache):
    """Lets this process's hub client go online, which it otherwise may not in a test."""
    monkeypatch.setattr(constants, "HF_HUB_CACHE", str(cache))
    monkeypatch.setattr(constants, "HF_HUB_OFFLINE", False)
