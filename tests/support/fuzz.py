"""Feeds the compiled parsers and the matcher hostile bytes.

    NUMBA_BOUNDSCHECK=1 PYTHONPATH=tests python -m support.fuzz SEED ROUNDS

Kernels with bounds checks have a cache of their own.
"""

import io
import random
import sys
import tarfile
import tempfile

import numba
import pyarrow as pa

from equipoise.pipeline import KeywordIndex
from equipoise.pipeline.formats.archives.grouping import group
from equipoise.pipeline.formats.archives.headers import list_members
from equipoise.pipeline.formats.tables import records
from support.pools import tar_bytes
from support.rules import check_against_plain_python, random_text

FIELDS = [(0, 100), (124, 12), (156, 1), (157, 100), (257, 8), (345, 155)]
NASTY = [b"\0", b"7", b"\x80", b"\xff", b" ", b"x", b"L", b"K", b"g", b"1", b"2", b"5", b"S", b"9"]


def listing_of(content):
    with tempfile.TemporaryFile() as file:
        file.write(content)
        file.flush()
        return list_members(file.fileno())


def mutate(rng, content):
    """Mends the checksum of a changed header, or nothing would get past it."""
    content, block = bytearray(content), 512 * rng.randrange(8)
    start, size = rng.choice([*FIELDS, (0, 512)])
    for _ in range(rng.randint(1, 3)):
        at = block + start + rng.randrange(size)
        run = (rng.choice(NASTY) * rng.choice([1, 1, size]))[: block + start + size - at]
        content[at : at + len(run)] = run
    if content[block + 257 : block + 260] == b"ust":
        content[block + 148 : block + 156] = b" " * 8
        content[block + 148 : block + 155] = b"%06o\0" % sum(content[block : block + 512])
    return bytes(content[: rng.choice([None, rng.randrange(len(content))])])


def fuzz_tar(rng):
    name = lambda: "n" + random_text(rng, rng.choice([2, 40])).replace("\0", "") + ".jpg"  # noqa: E731
    members = [(name(), rng.randbytes(rng.randrange(700))) for _ in range(4)]
    content = tar_bytes(members, rng.choice([tarfile.PAX_FORMAT, tarfile.GNU_FORMAT]))
    listing = listing_of(content)
    with tarfile.open(fileobj=io.BytesIO(content)) as tar:
        expected = [(member.name, member.offset_data, member.size) for member in tar]
    assert list(zip(listing.names, listing.offsets, listing.sizes, strict=True)) == expected
    for _ in range(20):
        listing = listing_of(mutated := mutate(rng, content))
        assert (listing.offsets + listing.sizes <= len(mutated)).all()
        group(listing.names)


def fuzz_matcher(rng):
    def invalid_utf8(count):
        pieces = [
            b"\xff",
            b"\xc3",
            b"\xe2\x80",
            b"\xf0\x90",
            b"\xf7\xbf\xbf\xbf",
            b"\x80",
            b"a'",
            b",",
        ]
        texts = [
            b"".join(rng.choices(pieces, k=rng.randrange(rng.choice([9, 300]))))
            for _ in range(count)
        ]
        return pa.array(texts, pa.large_binary()).view(pa.large_string())

    rule, ignore_case = rng.choice(["words", "metaclip", "substring"]), rng.random() < 0.5
    check_against_plain_python(rng, rule, ignore_case)
    index = KeywordIndex([",", "a", "ΐ" * 9], rule, ignore_case)
    index.match(["ΐ" * rng.randrange(9000), "," * rng.randrange(9000), *[","] * 70])
    if rule != "words":  # Its NFC step is a library's, and takes valid text only.
        index.match(invalid_utf8(70)).check_format()


def fuzz_splitter(rng):
    for _ in range(20):
        text = bytes(rng.choices(b'a ,\t""\r\n', k=rng.randrange(40)))
        syntax = records.Syntax(
            rng.choice([",", "\t", " ", ""]), rng.random() < 0.8, rng.choice("\n\r")
        )
        whole, cut = records.split(text, syntax), rng.randrange(40)
        parts = records.stream([text[:cut], text[cut:]], syntax, 1, "fuzz")
        streamed = [part.cells(row) for part in parts for row in range(len(part))]
        assert streamed == [whole.cells(row) for row in range(len(whole))], (text, syntax, cut)


if __name__ == "__main__":
    assert numba.config.BOUNDSCHECK, "set NUMBA_BOUNDSCHECK=1"
    seed, rounds = map(int, sys.argv[1:])
    for number in range(seed, seed + rounds):
        for fuzz in (fuzz_tar, fuzz_matcher, fuzz_splitter):
            fuzz(random.Random(number))
    print(f"{rounds} rounds passed")
