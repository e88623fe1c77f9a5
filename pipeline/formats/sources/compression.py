"""gzip, zstd, xz and bzip2, known by their first bytes and undone as streams."""

import bz2
import gzip
import io
import lzma
import re
import sys
import zlib
from collections.abc import Iterator
from typing import IO

from equipoise.pipeline import limits

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

MAGIC_BYTES = 10
SUFFIXES = r"\.(?:gz|gzip|zst|zstd|xz|bz2)"
_SUFFIX = re.compile(rf"(?i){SUFFIXES}$")
_MAGIC = re.compile(
    rb"(?s)(?P<gzip>\x1f\x8b)"
    # A parallel compressor opens with a frame to skip.
    rb"|(?P<zstd>\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18)"
    rb"|(?P<xz>\xfd7zXZ\x00)"
    rb"|(?P<bzip2>BZh[1-9](?:1AY&SY|\x17rE8P\x90))"
)
# What `zstd --long=31` needs.
_ZSTD_WINDOW_BITS = 31


class CompressionError(ValueError):
    """Compressed data that is broken, cut or past a limit."""


def codec_of(start: bytes) -> str | None:
    found = _MAGIC.match(start)
    return found.lastgroup if found else None


def plain_name(name: str) -> str:
    return _SUFFIX.sub("", name)


def chunks(codec: str, compressed: IO[bytes], size: int = 1 << 20) -> Iterator[bytes]:
    """Broken data raises after all that could be recovered."""
    try:
        with _stream(codec, compressed) as stream:
            while chunk := stream.read1(size):
                yield chunk
    except (EOFError, OSError, zlib.error, lzma.LZMAError, zstd.ZstdError) as error:
        if getattr(error, "errno", None):
            raise  # The system's complaint, not the codec's.
        raise CompressionError(f"broken or cut {codec} data ({error})") from error


def _stream(codec: str, compressed: IO[bytes]) -> io.BufferedIOBase:
    if codec == "zstd":
        window = {int(zstd.DecompressionParameter.window_log_max): _ZSTD_WINDOW_BITS}
        return zstd.ZstdFile(compressed, options=window)
    if codec == "gzip":
        return gzip.GzipFile(fileobj=compressed)
    return lzma.LZMAFile(compressed) if codec == "xz" else bz2.BZ2File(compressed)


def check_expansion(stored: int, expanded: int) -> None:
    if expanded > _allowance(stored):
        raise CompressionError(
            f"decompresses to over {limits.EXPANSION_RATIO} times its size, the limit. "
            "If it is sound, decompress it first"
        )


def _allowance(stored: int) -> int:
    return max(limits.EXPANSION_FLOOR_BYTES, limits.EXPANSION_RATIO * stored)


def inflated(member: bytes, limit: int) -> bytes:
    """A member's bytes, decompressed if they are compressed."""
    if (codec := codec_of(member)) is None:
        return member
    plain, limit = bytearray(), min(limit, _allowance(len(member)))
    for chunk in chunks(codec, io.BytesIO(member)):
        plain += chunk
        if len(plain) > limit:
            raise CompressionError(f"over the limit of {limits.show(limit)} once decompressed")
    return bytes(plain)
