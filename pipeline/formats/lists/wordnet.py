"""WordNet's lemmas, from the index files of a local copy: a folder, a zip or a tar."""

import io
import lzma
import re
import tarfile
import zipfile
import zlib
from collections.abc import Iterator

import polars as pl

from equipoise.core.errors import InputError
from equipoise.core.files import storage
from equipoise.core.files.text import decode
from equipoise.pipeline import limits

_INDEX = re.compile(r"(?:^|/)index\.(?:noun|verb|adj|adv)$")
# A line is a lemma, its part of speech and counts. Those of the licence start with spaces.
_LEMMA = re.compile(r"(?m)^(\S+) [nvar] \d")
_DAMAGE = (tarfile.TarError, zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError)


def read_wordnet(location: str) -> pl.Series:
    try:
        texts = [decode(raw, location, None)[0] for raw in _indexes(storage.absolute(location))]
    except _DAMAGE:
        raise InputError(f"--wordnet {location}: not a folder, nor a sound zip or tar.") from None
    if not (lemmas := {each.replace("_", " ") for text in texts for each in _LEMMA.findall(text)}):
        raise InputError(
            f"--wordnet {location}: found no index.noun with lemmas. Give WordNet's `dict` folder, "
            "its .tar.gz, or NLTK's wordnet.zip."
        )
    return pl.Series("keyword", sorted(lemmas))


def _indexes(url: str) -> Iterator[bytes]:
    most = limits.KEYWORD_FILE_BYTES
    if (file := storage.stat(url)) is None:
        urls = (each.url for each in storage.walk(url) if _INDEX.search(each.url))
        yield from (storage.read_bytes(each, 0, most) for each in urls)
    elif file.size > most:
        raise InputError(f"{url}: over the limit of {limits.show(most)}.")
    elif zipfile.is_zipfile(content := io.BytesIO(storage.read_bytes(url))):
        with zipfile.ZipFile(content) as archive:
            for name in filter(_INDEX.search, archive.namelist()):
                yield archive.open(name).read(most)
    else:
        with tarfile.open(fileobj=io.BytesIO(content.getvalue())) as tar:
            members = (each for each in tar if each.isfile() and _INDEX.search(each.name))
            yield from (each.read(most) for each in map(tar.extractfile, members) if each)
