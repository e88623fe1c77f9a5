"""What holds for every store, and for the disk."""

import os
import re
import sys
from unittest.mock import Mock

import pytest
from fsspec.implementations.memory import MemoryFileSystem

from equipoise.core.files import remote, storage
from support import pools
from support.pools import curate_in, write

NAMES = ["a.tar", "b.txt", "x/a.tar", "x/y/c.tar", "xx/d.tar"]
PATTERNS = ["*.tar", "x*", "*/a.tar", "*/*/?.tar", "**/*.tar", "x/**", "**/y", "[ab].*", "z*/*"]


@pytest.mark.parametrize("store", ["s3", "memory", "web"])
def test_a_pattern_finds_in_a_store_what_it_finds_on_disk(store, tmp_path, request):
    if store == "web":
        root = request.getfixturevalue("web").url
    else:
        root = request.getfixturevalue("bucket") if store == "s3" else f"memory:/{tmp_path}"
    for name in NAMES:
        write(f"{tmp_path}/{name}", name)
        if store != "web":
            write(f"{root}/{name}", name)
    for pattern in PATTERNS:
        found = storage.glob(f"{root}/{pattern}")
        expected = [file.url for file in storage.glob(f"{tmp_path}/{pattern}")]
        assert [file.url.replace(root, str(tmp_path)) for file in found] == expected, pattern
        assert found == storage.stat_each([file.url for file in found])


def test_a_folder_that_fails_to_list_is_not_left_out(tmp_path, monkeypatch):
    urls = [write(f"memory:/{tmp_path}/{name}", "") for name in NAMES]
    ls, failures = MemoryFileSystem.ls, [OSError("reset")]

    def flaky(self, path, **options):
        if path.endswith("/y") and failures:
            raise failures.pop()
        return ls(self, path, **options)

    monkeypatch.setattr(MemoryFileSystem, "ls", flaky)
    monkeypatch.setattr(remote, "_FIRST_WAIT_SECONDS", 0)
    assert [file.url for file in storage.walk(f"memory:/{tmp_path}")] == urls
    assert not failures


class LikeAzure(MemoryFileSystem):
    """Names files as adlfs does: by container and path, without the account."""

    @classmethod
    def _strip_protocol(cls, path):
        return super()._strip_protocol(re.sub("^abfss?://([^@/]+)(@[^/]+)?", r"/\1", path))


@pytest.mark.parametrize("protocol", ["abfs", "abfss"])
def test_azure_urls_keep_their_account(tmp_path, monkeypatch, protocol):
    monkeypatch.setitem(sys.modules["fsspec.registry"]._registry, "abfs", LikeAzure)
    root = f"{protocol}://{protocol}-container@account.example"
    pool, keywords = pools.write_pool(root, shards=2)
    assert [file.url for file in storage.walk(pool)] == [f"{pool}/0000{n}.tar" for n in (0, 1)]
    assert curate_in(root, pool, keywords).counts["read"] == 20


def test_a_file_on_the_hub_is_known_by_its_blob(monkeypatch):
    """Hugging Face's own file system, with canned answers in the place of its API."""
    from huggingface_hub import HfApi, RepoFile

    blob = {"path": "pool/0.tar", "size": 5, "oid": "first"}
    monkeypatch.setattr(HfApi, "repo_info", Mock())
    for method in ("list_repo_tree", "get_paths_info"):
        monkeypatch.setattr(HfApi, method, lambda *_, **__: [RepoFile(**blob)])
    url = "hf://datasets/someone/pool/pool/0.tar"
    for blob["oid"] in ("first", "second"):
        expected = storage.FileInfo(url, 5, blob["oid"])
        assert [storage.stat(url)] == storage.walk(url.rpartition("/")[0]) == [expected]


def test_content_is_on_the_disk_before_its_name_and_its_name_before_we_go_on(tmp_path, monkeypatch):
    path, flushed = tmp_path / "new/file", []

    def fsync(descriptor):
        flushed.append((os.fstat(descriptor), path.exists()))

    monkeypatch.setattr(os, "fsync", fsync)
    write(path, "content")
    expected = [(tmp_path, False), (path, False), (path.parent, True)]
    assert [(status.st_ino, named) for status, named in flushed] == [
        (each.stat().st_ino, named) for each, named in expected
    ]
    assert flushed[1][0].st_size == len("content")
