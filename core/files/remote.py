"""Requests to stores: which store a URL means, which errors pass, and how they are retried."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

from equipoise.core.errors import AccessError, InputError, JobError
from equipoise.core.files.local import DISK_FULL
from equipoise.core.files.s3 import S3Store, error_code
from equipoise.core.files.store import HubStore, ObjectStore, Store

T = TypeVar("T")

TRANSFER_BYTES = 16 << 20
ATTEMPTS = 6
_FIRST_WAIT_SECONDS = 0.5
_AT_ONCE = 16
_STORES: dict[str, type[Store]] = {
    **dict.fromkeys(("s3", "s3a"), S3Store),
    **dict.fromkeys(("gs", "gcs", "az", "abfs", "abfss"), ObjectStore),
    "hf": HubStore,
}
_FINAL_ERRORS = (
    *(FileNotFoundError, FileExistsError, PermissionError, IsADirectoryError, NotADirectoryError),
    *(ValueError, NotImplementedError, JobError),
)


def filesystem(url: str) -> Any:
    import fsspec

    # AWS clients would probe the instance metadata address; users of instance roles opt in.
    os.environ.setdefault("AWS_EC2_METADATA_DISABLED", "true")
    # Azure's client takes both spellings, but fsspec finds it under only one.
    known = f"abfs{url[5:]}" if url.startswith("abfss://") else url
    try:
        return fsspec.core.url_to_fs(known, use_listings_cache=False)[0]
    except (ImportError, ValueError) as error:
        advice = " Install the extra `s3`." if url.startswith("s3") else ""
        raise InputError(f"{url}: {str(error).rstrip('.')}.{advice}") from error


def kind_of(url: str) -> type[Store]:
    protocol = url.partition("://")[0]
    if protocol in ("http", "https"):
        from equipoise.core.files.web import WebStore  # aiohttp is slow to import.

        return WebStore
    return _STORES.get(protocol, Store)


def call(url: str, action: Callable[[Store], T]) -> T:
    """Run `action` on the URL's store, retrying passing errors with back-off."""
    import tenacity

    def attempt() -> T:
        store = kind_of(url)(filesystem(url))
        try:
            return action(store)
        except Exception as error:
            if _lacks_credentials(error) or error_code(error) in ("ExpiredToken", "400"):
                # A client looks for credentials only when it is made.
                store.fs.clear_instance_cache()
            raise

    retrying = tenacity.Retrying(
        retry=tenacity.retry_if_exception(_may_pass),
        wait=tenacity.wait_random_exponential(multiplier=_FIRST_WAIT_SECONDS, max=15),
        stop=_has_tried_enough,
        reraise=True,
    )
    try:
        return retrying(attempt)
    except PermissionError as error:
        advice = "Check the credentials and what they allow."
        if kind_of(url) is S3Store:
            advice += " A requester-pays bucket needs FSSPEC_S3_REQUESTER_PAYS=true."
        raise AccessError(f"{url}: access denied ({error}). {advice}") from error
    except Exception as error:
        if _lacks_credentials(error):
            raise InputError(
                f"{url}: no credentials found. Set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY or "
                "AWS_PROFILE, AWS_EC2_METADATA_DISABLED=false to use an instance role, or "
                "FSSPEC_S3_ANON=true for a public bucket."
            ) from error
        if _may_pass(error):
            cause = str(error) or type(error).__name__
            raise JobError(f"{url}: still failing after {ATTEMPTS} attempts: {cause}") from error
        raise


def concurrently(request: Callable[[str], T], urls: Sequence[str]) -> list[T]:
    """`request(url)` for each, in order. Those to a store wait for it together."""
    if len(urls) < 2 or "://" not in urls[0]:
        return list(map(request, urls))
    with ThreadPoolExecutor(_AT_ONCE) as threads:
        return list(threads.map(request, urls))


def _has_tried_enough(state: Any) -> bool:
    """Credentials that can come only from files and variables are not worth a long wait."""
    asks_service = os.environ["AWS_EC2_METADATA_DISABLED"].lower() != "true"
    is_hopeless = _lacks_credentials(state.outcome.exception()) and not asks_service
    return bool(state.attempt_number >= (2 if is_hopeless else ATTEMPTS))


def _lacks_credentials(error: BaseException) -> bool:
    """A metadata service that misses one answer looks the same as having none."""
    return type(error).__name__ in ("NoCredentialsError", "PartialCredentialsError")


def _may_pass(error: BaseException) -> bool:
    return error_code(error) == "ExpiredToken" or (
        isinstance(error, Exception)
        and not isinstance(error, _FINAL_ERRORS)
        and getattr(error, "errno", None) not in DISK_FULL
    )
