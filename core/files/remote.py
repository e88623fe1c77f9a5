"""Requests to fsspec file systems: which errors pass, and how an upload is made atomic."""

import errno
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

from equipoise.core.errors import InputError, JobError

T = TypeVar("T")

TRANSFER_BYTES = 16 << 20
ATTEMPTS = 6
_AT_ONCE = 16
# These stores show an object only once its upload is complete.
OBJECT_STORES = {"s3", "s3a", "gs", "gcs", "az", "abfs"}
_FINAL_ERRORS = (FileNotFoundError, FileExistsError, PermissionError, IsADirectoryError, ValueError)
DISK_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def filesystem(url: str) -> Any:
    import fsspec

    # AWS clients would probe the instance metadata address; users of instance roles opt in.
    os.environ.setdefault("AWS_EC2_METADATA_DISABLED", "true")
    try:
        return fsspec.core.url_to_fs(url, use_listings_cache=False)[0]
    except (ImportError, ValueError) as error:
        raise InputError(f"{url}: {error}. For s3://, install the extra `s3`.") from error


def call(url: str, action: Callable[[Any], T]) -> T:
    """Run `action` on the URL's file system, retrying passing errors with back-off."""
    import tenacity

    store = filesystem(url)
    retrying = tenacity.Retrying(
        retry=tenacity.retry_if_exception(_may_pass),
        wait=tenacity.wait_random_exponential(multiplier=0.25, max=15),
        stop=tenacity.stop_after_attempt(ATTEMPTS),
        reraise=True,
    )
    try:
        return retrying(action, store)
    except PermissionError as error:
        raise InputError(f"{url}: access denied ({error}). Check the credentials.") from error
    except Exception as error:
        if _lacks_credentials(error):
            raise InputError(
                f"{url}: no credentials found. Set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY or "
                "AWS_PROFILE, or AWS_EC2_METADATA_DISABLED=false to use an instance role."
            ) from error
        if _may_pass(error):
            raise JobError(f"{url}: still failing after {ATTEMPTS} attempts: {error}") from error
        raise


def concurrently(request: Callable[[str], T], urls: Sequence[str]) -> list[T]:
    """`request(url)` for each, in order. Those to a store wait for it together."""
    if len(urls) < 2 or "://" not in urls[0]:
        return list(map(request, urls))
    with ThreadPoolExecutor(_AT_ONCE) as threads:
        return list(threads.map(request, urls))


def _lacks_credentials(error: BaseException) -> bool:
    return type(error).__name__ in ("NoCredentialsError", "PartialCredentialsError")


def _may_pass(error: BaseException) -> bool:
    return (
        isinstance(error, Exception)
        and not isinstance(error, (*_FINAL_ERRORS, NotImplementedError))
        and not _lacks_credentials(error)
        and getattr(error, "errno", None) not in DISK_FULL
    )


def upload(store: Any, path: str, url: str, partial: str) -> None:
    protocol = url.split("://")[0]
    if protocol in OBJECT_STORES:
        multipart = {"chunksize": TRANSFER_BYTES} if protocol.startswith("s3") else {}
        store.put_file(path, url, **multipart)
    else:
        store.makedirs(url.rsplit("/", 1)[0], exist_ok=True)
        store.put_file(path, partial)
        store.mv(partial, url)
