"""S3 under the policies, failures and dialects that AWS and its look-alikes document."""

import os
from unittest.mock import patch

import fsspec
import pytest

from equipoise.core.files import remote, storage
from equipoise.core.output import lock
from equipoise.pipeline import InputError, JobError
from support import hostile, pools
from support.hostile import refusal, when
from support.pools import curate_in, write


def refusing(condition, status, code):
    return when(condition, lambda *_, **__: refusal(status, code))


@pytest.mark.parametrize("habit", [hostile.ignoring_ranges, hostile.cutting_the_body])
def test_a_read_of_the_wrong_length_never_comes_through(proxy, bucket, habit):
    url = write(f"{bucket}/x", content := bytes(range(200)))
    for start, end in [(10, 20), (150, 400), (300, 400)]:
        proxy.habits = [when(lambda each: each.method == "GET", habit, times=1)]
        assert storage.read_bytes(url, start, end) == content[start:end]
    proxy.habits = [hostile.serving_ranges(most=5)]
    with pytest.raises(JobError, match="5 bytes came for the range from 10 to 20"):
        storage.read_bytes(url, 10, 20)


def test_a_delete_that_fails_inside_a_success_is_tried_again(proxy, bucket):
    urls = [write(f"{bucket}/{name}", "") for name in ("a", "b[1]", "c")]
    proxy.habits = [when(lambda _: True, hostile.keeping("c$", 500, "InternalError"), times=3)]
    storage.remove(*urls)
    assert storage.walk(bucket) == []


def test_a_store_without_batch_deletes_loses_its_files_one_by_one(proxy, bucket):
    proxy.habits = [refusing(lambda each: "delete" in each.query, 501, "NotImplemented")]
    storage.remove(*(write(f"{bucket}/{name}", "") for name in "ab"))
    assert storage.walk(bucket) == []


@pytest.mark.slow
def test_overwrite_never_finishes_over_a_shard_that_it_could_not_delete(proxy, bucket, tmp_path):
    pool, keywords = pools.write_pool(tmp_path, shards=1)
    curate_in(bucket, pool, keywords)
    proxy.habits = [hostile.keeping(r"0\.tar")]
    with pytest.raises(InputError, match=r"access denied"):
        curate_in(bucket, pool, keywords, where="width > 5", overwrite=True)
    assert not storage.exists(f"{bucket}/run/run.json")
    proxy.habits = []
    run = curate_in(bucket, pool, keywords, where="width > 5", overwrite=True)
    assert min(int(sample["key"][-6:]) for sample in pools.written(run)) > 5


@pytest.mark.slow
def test_a_job_needs_no_more_than_its_own_prefixes(proxy, bucket, caplog):
    pool, _ = pools.write_pool(bucket, shards=2)
    keywords = write(f"{bucket}/lists/keywords.txt", "\n".join(pools.WORDS))
    proxy.habits = [hostile.listing_only("pool/", "run/")]
    assert curate_in(bucket, pool, keywords).counts["read"] == 20
    assert len(storage.glob(f"{pool}/*1.tar")) == 1
    assert "counts as missing" not in caplog.text


def test_named_files_need_no_listing_but_folders_say_that_they_do(proxy, bucket, tmp_path, caplog):
    pool, keywords = pools.write_pool(bucket, shards=18, samples=1)
    proxy.habits = [hostile.listing_only()]
    assert curate_in(tmp_path, f"{pool}/{{00000..00017}}.tar", keywords).counts["read"] == 18
    assert "counts as missing" in caplog.text
    assert storage.stat(f"{pool}/00018.tar") is None
    with pytest.raises(InputError, match=r"access denied.*had to be listed"):
        curate_in(tmp_path, pool, keywords)


@pytest.mark.parametrize(
    "habit",
    [
        refusing(lambda each: each.path.endswith("/x"), 403, "AccessDenied"),
        refusing(lambda _: True, 403, "InvalidAccessKeyId"),
    ],
    ids=["a forbidden file", "bad credentials"],
)
def test_what_is_refused_is_not_taken_for_missing(proxy, bucket, habit):
    url = write(f"{bucket}/x", "{}")
    proxy.habits = [habit]
    for request in (storage.stat, storage.read_json):
        with pytest.raises(InputError, match="access denied"):
            request(url)


def test_a_listing_goes_on_over_pages_and_faults(proxy, bucket):
    def two_a_page(request, onward):
        request.target += "&max-keys=2"
        return onward(request)

    urls = [write(f"{bucket}/pool/{folder}/{name}.tar", "") for folder in "abc" for name in "xyz"]
    proxy.habits = [when(lambda each: "/b/" in each.query["prefix"], hostile.unavailable, 2)]
    proxy.habits += [two_a_page]
    assert [file.url for file in storage.glob(f"{bucket}/pool/*/*.tar")] == urls


@pytest.mark.parametrize(
    "habit",
    [
        refusing(lambda each: "if-none-match" in each.headers, 501, "NotImplemented"),
        lambda request, onward: onward(request.without("if-none-match")),
    ],
    ids=["refused", "ignored"],
)
def test_a_store_without_conditional_writes_has_one_job_at_a_time(
    proxy, bucket, monkeypatch, habit
):
    monkeypatch.setattr(lock, "RENEW_SECONDS", 0.1)
    proxy.habits = [habit]
    with lock.exclusive(bucket), pytest.raises(InputError, match="another job"):
        lock.exclusive(bucket).__enter__()
    assert storage.walk(bucket) == []


def test_an_upload_in_parts_whose_last_answer_was_lost_is_made_again(proxy, bucket, monkeypatch):
    monkeypatch.setattr(remote, "TRANSFER_BYTES", 5 << 20)
    proxy.habits = [
        when(lambda x: x.method == "POST" and "uploadId" in x.query, hostile.losing_the_answer, 1),
        when(
            lambda x: "uploadId" in x.query and x.method != "PUT" and storage.exists(f"{bucket}/x"),
            lambda *_, **__: refusal(404, "NoSuchUpload"),
            times=2,
        ),
    ]
    assert storage.stat(write(f"{bucket}/x", bytes(10 << 20))).size == 10 << 20
    assert sum("uploads" in each.query for each in proxy.requests) == 2


def test_a_lock_whose_answer_was_lost_is_still_ours(proxy, bucket):
    proxy.habits = [when(lambda each: each.method == "PUT", hostile.losing_the_answer, times=1)]
    with lock.exclusive(bucket):
        assert storage.read_json(f"{bucket}/.lock")["pid"] == os.getpid()


@pytest.fixture
def no_keys(proxy, bucket, monkeypatch, tmp_path):
    """The URL of a public file, for a user who has no credentials yet."""
    remote.filesystem(bucket).pipe_file(f"{bucket}/x", b"open", ACL="public-read")
    monkeypatch.delenv("AWS_ACCESS_KEY_ID")
    monkeypatch.delenv("AWS_SECRET_ACCESS_KEY")
    monkeypatch.setenv("AWS_SHARED_CREDENTIALS_FILE", str(tmp_path / "credentials"))
    remote.filesystem(bucket).clear_instance_cache()
    return f"{bucket}/x"


def test_credentials_are_looked_for_again_after_a_miss(no_keys, tmp_path, monkeypatch):
    keys = "[default]\naws_access_key_id = late\naws_secret_access_key = late\n"
    monkeypatch.setattr("tenacity.nap.time.sleep", lambda _: write(tmp_path / "credentials", keys))
    assert storage.read_bytes(no_keys) == b"open"


def advised(variable):
    """fsspec's settings, as it reads them from the variable when it is imported."""
    fsspec.config.set_conf_env(settings := {}, {variable: "true"})
    return patch.dict(fsspec.config.conf, settings)


def test_a_public_bucket_opens_as_the_message_says(no_keys):
    with pytest.raises(InputError, match="FSSPEC_S3_ANON=true"):
        storage.read_bytes(no_keys)
    with advised("FSSPEC_S3_ANON"):
        assert storage.read_bytes(no_keys) == b"open"


@pytest.mark.slow
def test_a_requester_pays_bucket_opens_as_the_message_says(proxy, bucket):
    pool, keywords = pools.write_pool(bucket, shards=1)
    proxy.habits = [refusing(lambda x: "x-amz-request-payer" not in x.headers, 403, "AccessDenied")]
    with pytest.raises(InputError, match="FSSPEC_S3_REQUESTER_PAYS=true"):
        curate_in(bucket, pool, keywords)
    with advised("FSSPEC_S3_REQUESTER_PAYS"):
        assert curate_in(bucket, pool, keywords).counts["read"] == 10


@pytest.mark.slow
def test_a_browser_is_told_that_a_report_is_a_page(bucket):
    url = write(f"{bucket}/report.html", "<p>")
    assert remote.filesystem(url).info(url)["ContentType"] == "text/html"
