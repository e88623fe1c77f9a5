"""Pools on web servers that do no more than HTTP asks of them."""

import os
import random

import pytest

from equipoise.core.files import remote, storage
from equipoise.pipeline import InputError, JobError
from support import hostile, pools
from support.hostile import Answer, when
from support.pools import curate_in, digests, write

CONTENT = random.Random(0).randbytes(10_000)
PATHLESS = ("work/", "run.json", "report.html", "report/samples")


@pytest.fixture
def url(web, tmp_path):
    write(tmp_path / "file", CONTENT)
    return f"{web.url}/file"


@pytest.mark.parametrize(
    "habits",
    [
        [],
        [hostile.serving_ranges()],
        [hostile.serving_ranges(most=700)],
        [hostile.giving_no_length],
        [when(lambda each: each.method == "HEAD", lambda *_, **__: Answer(403))],
    ],
    ids=["no ranges", "ranges", "short ranges", "no length", "no HEAD"],
)
def test_every_range_has_the_files_own_bytes(web, url, habits):
    web.habits = habits
    assert storage.stat(url).size == len(CONTENT)
    for start, end in [
        (0, None),
        (0, 2),
        (3000, 6000),
        (9000, 20_000),
        (9990, None),
        (10**5, 10**6),
    ]:
        assert storage.read_bytes(url, start, end) == CONTENT[start:end]


def test_a_file_is_not_fetched_again_for_each_range_that_is_ignored(web, url, tmp_path):
    assert storage.read_bytes(url, 10, 20) == CONTENT[10:20]
    web.habits = [hostile.cutting_the_body]
    assert storage.read_bytes(url, 9000, 9010) == CONTENT[9000:9010]
    web.habits = []
    os.utime(write(tmp_path / "file", CONTENT[::-1]), (0, 0))
    assert storage.read_bytes(url, 10, 20) == CONTENT[::-1][10:20]


@pytest.mark.parametrize("framing", [[], [hostile.giving_no_length]])
def test_a_cut_download_is_fetched_again(web, url, framing):
    web.habits = [when(lambda _: True, hostile.cutting_the_body, times=1), *framing]
    assert storage.read_bytes(url) == CONTENT


def test_a_file_that_ends_early_is_an_error_where_its_size_was_known(url):
    with pytest.raises(JobError, match="cut short"):
        list(storage.read_chunks(url, 0, len(CONTENT) + 1))


def test_a_failure_or_a_refusal_does_not_mean_missing(web, url):
    assert storage.stat(f"{url}.gone") is None
    web.habits = [when(lambda _: True, hostile.unavailable, times=4)]
    assert storage.stat(url).size == len(CONTENT)
    web.habits = [hostile.unavailable]
    with pytest.raises(JobError, match=r"still failing.*503"):
        storage.stat(url)
    web.habits = [lambda *_, **__: Answer(403)]
    with pytest.raises(InputError, match="access denied"):
        storage.stat(url)


def test_a_proxy_that_the_environment_names_is_used(web, monkeypatch):
    web.habits = [lambda request, onward: Answer(200, request.target.encode())]
    monkeypatch.setenv("http_proxy", web.url)
    monkeypatch.setenv("no_proxy", "")
    assert storage.read_bytes(url := f"{web.url}/file") == url.encode()


def test_the_time_of_the_last_change_is_a_version(url, tmp_path):
    before = storage.stat(url)
    os.utime(tmp_path / "file", (0, 0))
    assert storage.stat(url).version not in ("", before.version)


def test_an_index_page_lists_only_what_lies_below_it(web, tmp_path):
    for name in ("a b.tar", "50%.tar", "deep/c.tar"):
        write(tmp_path / "pool" / name, name)
    links = ["?C=N", "../", "/", "#top", "./a%20b.tar", "/pool/50%25.tar", "deep/", "mailto:a@b"]
    write(tmp_path / "pool/index.html", "".join(f'<a href="{each}">.</a>' for each in links))
    found = storage.walk(f"{web.url}/pool")
    assert [storage.read_bytes(each.url) for each in found] == [
        b"50%.tar",
        b"a b.tar",
        b"deep/c.tar",
    ]


@pytest.mark.parametrize("name", ["pool", "pool/*.tar", "pool/{00000..00019}.tar"])
@pytest.mark.slow
def test_a_pool_on_the_web_gives_the_run_of_a_local_one(web, tmp_path, monkeypatch, name):
    monkeypatch.setattr(remote, "TRANSFER_BYTES", 8000)
    pool, keywords = pools.write_pool(tmp_path, shards=20, samples=3)
    local = curate_in(tmp_path / "local", pool, keywords)
    web.habits = [when(lambda each: each.path.endswith("7.tar"), hostile.unavailable, times=4)]
    run = curate_in(tmp_path, f"{web.url}/{name}", f"{web.url}/keywords.txt")
    assert run.counts["read"] == 60
    assert digests(run.path, PATHLESS) == digests(local.path, PATHLESS)


def test_a_range_is_read_from_a_public_bucket_that_says_403_for_404(web, tmp_path, caplog):
    _, keywords = pools.write_pool(tmp_path, shards=2, samples=3)
    web.habits = [hostile.listing_only()]
    assert curate_in(tmp_path, f"{web.url}/pool/0000{{0..1}}.tar", keywords).counts["read"] == 6
    assert "counts as missing" in caplog.text


def test_a_web_server_is_no_output(web, tmp_path):
    with pytest.raises(InputError, match="can only be read"):
        curate_in(tmp_path, *pools.write_pool(tmp_path, shards=1), out=f"{web.url}/run")
    assert {each.method for each in web.requests} <= {"GET", "HEAD"}
