"""Files on a web server, read through fsspec's session but by HTTP's own rules.

fsspec takes every failure for a missing file, and any answer for the range that it asked for.
"""

import os
import re
import tempfile
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from html.parser import HTMLParser
from typing import IO, Any, TypeVar
from urllib.parse import quote, unquote, urldefrag, urljoin, urlsplit
from urllib.request import getproxies, proxy_bypass

import aiohttp
from aiohttp import ClientResponse
from fsspec.asyn import sync

from equipoise.core.errors import InputError
from equipoise.core.files.s3 import warn_of_guess
from equipoise.core.files.store import FileInfo, Listing, Store

T = TypeVar("T")

_TIMEOUT = aiohttp.ClientTimeout(total=None, sock_connect=30, sock_read=60)
_COPIES_KEPT = 2
# Whole files from servers that ignore ranges, by URL, size and version.
_copies: dict[tuple[str, int | None, str], IO[bytes]] = {}


class WebStore(Store):
    lists_cheaply = False

    def stat(self, url: str) -> FileInfo | None:
        return self._run(self._stat, url)

    def listing(self, folder: str, deep: bool, prefix: str = "") -> Listing:
        """The links of the folder's index page that lead one step down."""
        base, page = self._run(self._page, f"{folder}/")
        (links := _Links()).feed(page)
        targets = (unquote(urldefrag(urljoin(base, each)).url) for each in links if "?" not in each)
        steps = (re.fullmatch(re.escape(unquote(base)) + "([^/]+/?)", each) for each in targets)
        names = {re.sub("[%#?]", lambda mark: quote(mark[0]), step[1]) for step in steps if step}
        urls = [f"{folder}/{name}" for name in sorted(names)]
        folders = [url[:-1] for url in urls if url.endswith("/")]
        return Listing([], folders, [url for url in urls if not url.endswith("/")])

    def upload(self, path: str, url: str, partial: str, part_bytes: int) -> None:
        raise _read_only(url)

    def create(self, url: str, content: bytes) -> None:
        raise _read_only(url.rpartition("/")[0])

    def _read(self, url: str, start: int, end: int | None) -> bytes:
        return self._run(self._fetch, url, start, end)

    def _run(self, request: Callable[..., Awaitable[T]], *arguments: Any) -> T:
        result: T = sync(self.fs.loop, request, *arguments)
        return result

    @asynccontextmanager
    async def _ask(self, method: str, url: str, span: str = "") -> AsyncIterator[ClientResponse]:
        options: dict[str, Any] = {
            "timeout": _TIMEOUT,
            "allow_redirects": True,
            "proxy": _proxy(url),
        }
        options |= self.fs.kwargs
        # Sizes and ranges count the bytes as they are stored.
        options["auto_decompress"] = False
        options["headers"] = {**options.get("headers", {}), "Accept-Encoding": "identity"}
        options["headers"] |= {"Range": f"bytes={span}"} if span else {}
        session = await self.fs.set_session()
        async with session.request(method, self.fs.encode_url(url), **options) as answer:
            # Some servers, and all signed links, refuse a HEAD though they allow a GET.
            if method == "GET" or answer.status in (404, 410):
                await _check(answer, url)
            yield answer

    async def _stat(self, url: str) -> FileInfo | None:
        for method, span in (("HEAD", ""), ("GET", "0-0"), ("GET", "")):
            async with self._ask(method, url, span) as answer:
                if not answer.ok:
                    continue
                if answer.url.path.endswith("/"):
                    return None
                size = _size(answer)
                if size is None and (method, span) == ("GET", ""):
                    size = sum([len(chunk) async for chunk in answer.content.iter_any()])
                if size is not None:
                    return FileInfo(url, size, _version(answer))
        raise OSError("the server gives no size")

    async def _page(self, url: str) -> tuple[str, str]:
        async with self._ask("GET", url) as answer:
            is_index = answer.content_type == "text/html"
            return str(answer.url), await answer.text(errors="replace") if is_index else ""

    async def _fetch(self, url: str, start: int, end: int | None) -> bytes:
        parts: list[bytes] = []
        at = start
        # A server may send less of a range than it was asked for.
        while end is None or at < end:
            span = "" if (at, end) == (0, None) else f"{at}-{'' if end is None else end - 1}"
            async with self._ask("GET", url, span) as answer:
                if answer.status == 416:
                    break
                if answer.status != 206:
                    return await self._out_of_whole(url, answer, start, end)
                if not answer.headers.get("Content-Range", "").startswith(f"bytes {at}-"):
                    raise OSError(f"another range came than the one from byte {at:,}")
                parts.append(await answer.read())
                at += len(parts[-1])
                if not parts[-1] or at == _size(answer):
                    break
        return b"".join(parts)

    async def _out_of_whole(
        self, url: str, answer: ClientResponse, start: int, end: int | None
    ) -> bytes:
        """A server may ignore a range. Its file is then fetched once, not once for each range."""
        if (start, end) == (0, None):
            content = await answer.read()
            await self._check_whole(url, answer, len(content))
            return content
        if not start and end is not None and end <= (answer.content_length or 0):
            return await answer.content.readexactly(end)
        key = url, answer.content_length, _version(answer)
        # Without a version, nothing would show that the copy is stale.
        if not (copy := _version(answer) and _copies.get(key)):
            copy = tempfile.TemporaryFile()  # noqa: SIM115
            async for chunk in answer.content.iter_any():
                copy.write(chunk)
            copy.flush()
            await self._check_whole(url, answer, copy.tell())
            _copies[key] = copy
            for old in list(_copies)[:-_COPIES_KEPT]:
                _copies.pop(old).close()
        return os.pread(copy.fileno(), len(range(copy.tell())[start:end]), start)

    async def _check_whole(self, url: str, answer: ClientResponse, size: int) -> None:
        """aiohttp notices a cut, unless the connection's end is all that marks the body's."""
        if answer.content_length is None and "Transfer-Encoding" not in answer.headers:
            file = await self._stat(url)
            if file and file.size != size:
                raise OSError(f"{size:,} bytes came of {file.size:,}")


class _Links(HTMLParser, list[str]):
    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        self.extend(value for name, value in attrs if (tag, name) == ("a", "href") and value)


def _proxy(url: str) -> str | None:
    """As curl would choose it, from `https_proxy`, `no_proxy` and their like."""
    parts = urlsplit(url)
    return None if proxy_bypass(parts.netloc) else getproxies().get(parts.scheme)


async def _check(answer: ClientResponse, url: str) -> None:
    status = f"HTTP {answer.status} {answer.reason}"
    if answer.status in (404, 410):
        raise FileNotFoundError(url)
    # So a public bucket behind a web address answers for a missing file.
    if answer.status == 403 and b"<Code>AccessDenied</Code>" in await answer.read():
        warn_of_guess(str(answer.url.origin()))
        raise FileNotFoundError(url)
    if answer.status in (401, 403):
        raise PermissionError(status)
    if answer.status in (408, 425, 429) or answer.status >= 500:
        raise OSError(status)
    if answer.status not in (200, 203, 206, 416):
        raise InputError(f"{url}: the server answers {status}. Check the address.")


def _size(answer: ClientResponse) -> int | None:
    if answer.status != 206:
        return answer.content_length
    total = answer.headers.get("Content-Range", "").rpartition("/")[2]
    return int(total) if total.isdecimal() else None


def _version(answer: ClientResponse) -> str:
    return answer.headers.get("ETag") or answer.headers.get("Last-Modified", "")


def _read_only(url: str) -> InputError:
    return InputError(f"{url}: a web server can only be read. Write to a folder or a bucket.")
