"""S3 and its look-alikes, where s3fs would hide a failure or need more permissions than we do."""

from collections.abc import Callable, Iterator
from functools import cache
from typing import Any, TypeVar

from equipoise.core.files.store import FileInfo, Listing, Store
from equipoise.core.progress import log

T = TypeVar("T")

_NO_CONDITIONS = ("NotImplemented", "501", "InvalidArgument", "InvalidRequest", "400")


def error_code(error: BaseException) -> str:
    """S3's own name for an error. The answer to a HEAD has no body, and so only a status."""
    response = getattr(error.__cause__, "response", None)
    return str(response.get("Error", {}).get("Code")) if isinstance(response, dict) else ""


class S3Store(Store):
    removes_at_once = 1000

    def stat(self, url: str) -> FileInfo | None:
        if not self._place(url)["Key"]:
            return None
        head = self._telling_missing(url, lambda: self._ask("head_object", url))
        return FileInfo(url, head["ContentLength"], head.get("ETag", ""))

    def listing(self, folder: str, deep: bool, prefix: str = "") -> Listing:
        found, key = Listing([], [], []), self._place(folder)["Key"]
        root = key and f"{key}/"
        for page in self._pages(folder, root + prefix, **({} if deep else {"Delimiter": "/"})):
            found.files.extend(
                FileInfo(f"{folder}/{each['Key'][len(root) :]}", each["Size"], each.get("ETag", ""))
                for each in page.get("Contents", [])
                if not each["Key"].endswith("/")
            )
            found.folders.extend(
                f"{folder}/{each['Prefix'][len(root) : -1]}"
                for each in page.get("CommonPrefixes", [])
            )
        return found

    def upload(self, path: str, url: str, partial: str, part_bytes: int) -> None:
        try:
            self.fs.put_file(path, url, chunksize=part_bytes)
        except FileNotFoundError as error:
            # So S3 answers the repeat of a request that ended an upload, but whose answer was lost.
            if error_code(error) == "NoSuchUpload":
                raise OSError(str(error)) from error
            raise

    def create(self, url: str, content: bytes) -> None:
        try:
            self.fs.pipe_file(url, content, mode="create")
        except OSError as error:
            if error_code(error) in ("PreconditionFailed", "412"):
                raise FileExistsError(url) from error
            if error_code(error) in _NO_CONDITIONS:
                raise NotImplementedError(str(error)) from error
            raise

    def remove(self, urls: list[str]) -> None:
        """S3 names the keys that it failed to delete inside an answer of success."""
        by_key = {self._place(url)["Key"]: url for url in urls}
        if len(urls) > 1:
            batch = {"Objects": [{"Key": key} for key in by_key], "Quiet": True}
            try:
                failed = self._ask("delete_objects", urls[0], Delete=batch).get("Errors", [])
                urls = [by_key[each["Key"]] for each in failed]
            except OSError as error:
                if error_code(error) not in _NO_CONDITIONS:
                    raise
        # One at a time, each failure is an error of its own kind.
        for url in urls:
            self._ask("delete_object", url)

    def _read(self, url: str, start: int, end: int | None) -> bytes:
        # To fetch in parallel s3fs would first ask for the size, which doubles a small read.
        span = {"max_concurrency": 1} if (start, end) == (0, None) else {"start": start, "end": end}
        try:
            return bytes(self._telling_missing(url, lambda: self.fs.cat_file(url, **span)))
        except OSError as error:
            if error_code(error) != "InvalidRange":
                raise
            return b""

    def _telling_missing(self, url: str, request: Callable[[], T]) -> T:
        """S3 says 403 for a missing key to those who may not list the whole bucket."""
        try:
            return request()
        except PermissionError as error:
            if error_code(error) in ("403", "AccessDenied") and self._is_missing(url):
                raise FileNotFoundError(url) from error
            raise

    def _is_missing(self, url: str) -> bool:
        place = self._place(url)
        # A policy for `pool/*` lets us look for a file in `pool`, and into `pool` itself.
        for prefix in (place["Key"], f"{place['Key']}/"):
            try:
                page = next(self._pages(url, prefix, MaxKeys=1))
            except PermissionError as error:
                if error_code(error) == "403":
                    raise OSError("a listing was refused, and the reason was lost") from error
                if error_code(error) != "AccessDenied":  # The credentials themselves are bad.
                    raise
            else:
                return all(each["Key"] != place["Key"] for each in page.get("Contents", []))
        warn_of_guess(f"s3://{place['Bucket']}")
        return True

    def _pages(self, url: str, prefix: str, **options: Any) -> Iterator[dict[str, Any]]:
        while True:
            yield (page := self._ask("list_objects_v2", url, Prefix=prefix, **options))
            if not page.get("IsTruncated"):
                return
            options["ContinuationToken"] = page["NextContinuationToken"]

    def _ask(self, operation: str, url: str, **options: Any) -> dict[str, Any]:
        """s3fs adds the user's settings, and leaves out what the operation does not take."""
        return dict(self.fs.call_s3(operation, **self._place(url), **options))

    def _place(self, url: str) -> dict[str, str]:
        bucket, key, _ = self.fs.split_path(url)
        return {"Bucket": bucket, "Key": key}


@cache
def warn_of_guess(bucket: str) -> None:
    log.warning(
        "%s may not be listed, so a file that is forbidden there counts as missing. "
        "Allow s3:ListBucket to tell them apart.",
        bucket,
    )
