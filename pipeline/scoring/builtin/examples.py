"""Turns prompts, example images and stored vectors into vectors in the space of the pool's own."""

from contextlib import nullcontext, suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa

from equipoise.core.digest import digest_of
from equipoise.core.errors import InputError, quote
from equipoise.core.files import arrow, storage
from equipoise.core.output.folder import Record
from equipoise.core.output.work import WorkFolder
from equipoise.core.progress import log
from equipoise.pipeline.config import PoolOptions
from equipoise.pipeline.formats.vectors.arrays import Matrix
from equipoise.pipeline.job.identity import file_records
from equipoise.pipeline.pools.opening import OpenPool
from equipoise.pipeline.pools.part import Part
from equipoise.pipeline.pools.vectors import Vectors
from equipoise.pipeline.scoring.builtin.prompts import check_count, read_prompts
from equipoise.pipeline.scoring.listing import ListedPool, list_pool, without_captions
from equipoise.pipeline.scoring.options import TOWERS, Tower
from equipoise.pipeline.scoring.reader import PartReader, normalised
from equipoise.pipeline.scoring.request import Scoring

_LISTS = (".txt", ".xlsx")
# These may hold a pool, or else a list.
_TABLES = (".csv", ".tsv", ".json", ".parquet")
_CAPTIONS_TRIED, _LEAST_COSINE = 32, 0.9


@dataclass(frozen=True)
class Examples:
    """The unit vectors of some examples, and what the report calls each."""

    names: list[str]
    vectors: Vectors
    # The tower of the pool that they are to be compared with, if that is known.
    tower: Tower | None
    # In the plural, as in "prompts".
    kind: str


class ExampleSource:
    """What `--like` names: a file of prompts, an `.npy` of vectors, or any pool."""

    def __init__(self, location: str, scoring: Scoring) -> None:
        self._location, self._scoring, encoding = location, scoring, scoring.config.encoding
        file, name = storage.stat(storage.absolute(location)), location.lower()
        self._content: Matrix | list[str] | OpenPool
        if file and name.endswith(".npy"):
            self._content = Matrix.open(file)
            check_count(location, self._content.shape[0])
        elif file and (name.endswith(_LISTS) or "." not in name.rpartition("/")[2]):
            self._content = read_prompts(location, encoding)
        else:
            options = PoolOptions(encoding=encoding, skip_bad=scoring.config.skip_bad)
            self._content = OpenPool([location], options, scoring.root.out, needs_captions=False)
            if file and name.endswith(_TABLES):
                self._content = self._as_list() or self._content

    def settings(self) -> Record:
        """Identify the examples, and the encoder that gives their vectors."""
        if isinstance(content := self._content, Matrix):
            return {"examples": digest_of(file_records([content.file]))}
        if isinstance(content, list):
            return {"examples": digest_of(content), **encoder_settings(self._scoring, "text")}
        encoder = {} if self._parts[0].towers else encoder_settings(self._scoring, self._tower)
        return {"examples": content.digest, **encoder}

    def load(self) -> Examples:
        """Read or encode the examples. Those with equal vectors count once."""
        if isinstance(content := self._content, Matrix):
            examples = self._from_matrix(content)
        elif isinstance(content, list):
            examples = Examples(content, encode_prompts(self._scoring, content), "text", "prompts")
        else:
            examples = self._from_pool()
        if not len(examples.vectors):
            raise InputError(f"{self._location}: it holds no examples.")
        if len(bad := np.flatnonzero(np.isnan(examples.vectors[:, 0]))):
            raise InputError(
                f"{self._location}: the example {quote(examples.names[bad[0]])} has an image that "
                "does not decode, or a vector that is zero or not finite. Remove it."
            )
        rows = list({row.tobytes(): at for at, row in enumerate(examples.vectors[::-1])}.values())
        kept = np.sort(len(examples.names) - 1 - np.array(rows))
        names = [examples.names[at] for at in kept]
        return Examples(names, examples.vectors[kept], examples.tower, examples.kind)

    @cached_property
    def _work(self) -> WorkFolder:
        assert isinstance(self._content, OpenPool)
        return self._scoring.root.then("plan", "examples", self._content.digest)

    @cached_property
    def _parts(self) -> list[Part]:
        """Their own vectors are taken only if the pool's are, or if they have no images."""
        assert isinstance(self._content, OpenPool)
        scoring = self._scoring
        encodes = not scoring.vectors.own or "image" in scoring.config.encoders()
        return self._content.parts(
            scoring.engine,
            self._work,
            scoring.config.vectors if not encodes else None,
            prefer_images=encodes,
            needs_vectors=False,
        )

    @property
    def _tower(self) -> Tower:
        return "image" if self._holds_more_than_text() else "text"

    def _holds_more_than_text(self) -> bool:
        return any(part.towers or p.has_images for part in self._parts for p in part.pieces)

    def _as_list(self) -> list[str] | None:
        """Read a table as a list of prompts, unless only a pool's reader can make sense of it."""
        is_pool = False
        with suppress(InputError):
            if self._holds_more_than_text():
                return None
            is_pool = self._parts[0].options.needs_captions
        with suppress(InputError) if is_pool else nullcontext():
            return read_prompts(self._location, self._scoring.config.encoding)
        return None

    def _from_matrix(self, matrix: Matrix) -> Examples:
        rows = np.arange(matrix.shape[0])
        vectors = np.concatenate([np.zeros((0, matrix.shape[1])), *matrix.batches(0, rows)])
        names = [f"row {row}" for row in rows]
        return Examples(names, normalised(vectors.astype(np.float32)), None, "vectors")

    def _from_pool(self) -> Examples:
        tower, scoring = self._tower, self._scoring
        parts = without_captions(self._parts) if tower == "image" else self._parts
        pool = list_pool(scoring.engine, parts, self._work)
        check_count(self._location, int(pool.usable.sum()))
        if unusable := int(pool.sizes.sum() - pool.usable.sum()):
            log.warning(
                "%s: %s of its rows have no %s, and are not among the examples.",
                *(self._location, f"{unusable:,}", "image" if tower == "image" else "caption"),
            )
        if tower == "text":
            prompts = list(dict.fromkeys(_column(pool, "caption")))
            return Examples(prompts, encode_prompts(scoring, prompts), tower, "captions")
        return Examples(_column(pool, "key"), _vectors(scoring, pool, tower), tower, "images")


def encoder_settings(scoring: Scoring, tower: Tower) -> Record:
    """Identify the encoder of the examples, unless it is the one that encodes the pool."""
    if not scoring.vectors.own:
        return {}
    scoring.vectors.check_encoder(tower)
    name = f"{tower}_encoder"
    return {name: scoring.vectors.encoder.fingerprints()[name]}


def encode_prompts(scoring: Scoring, prompts: list[str]) -> Vectors:
    """Encode prompts as the pool's captions are, or were.

    If the pool has its own vectors, the encoder must give them again for some of its captions.
    """
    captions, theirs = _some_captions(scoring) if scoring.vectors.own else ([], None)
    # Saved as a pool, they get the cache of vectors, the workers and the GPUs that any pool does.
    work = scoring.root.then("plan", "prompts", prompts, captions)
    url, table = f"{work.url}/prompts.parquet", pa.table({"caption": prompts + captions})
    work.commit("prompts", lambda: arrow.write_parquet(url, table), [url])
    saved = OpenPool([url], PoolOptions(), out="")
    parts = saved.parts(scoring.engine, work, None, prefer_images=True, needs_vectors=False)
    vectors = _vectors(scoring, list_pool(scoring.engine, parts, work), "text")
    if theirs is not None:
        _check_reproduced(scoring, vectors[len(prompts) :], theirs)
    return vectors[: len(prompts)]


def _some_captions(scoring: Scoring) -> tuple[list[str], Vectors | None]:
    sources = zip(scoring.pool.sources({}), scoring.pool.usable, strict=True)
    source = next((source for source, usable in sources if usable), None)
    if source is None or not scoring.has_captions:
        return [], None
    reader = PartReader(source, slice(_CAPTIONS_TRIED))
    vectors = reader.vectors("text", range(len(reader.pairs)))
    return reader.pairs["caption"].to_pylist(), normalised(vectors)


def _check_reproduced(scoring: Scoring, ours: Vectors, theirs: Vectors) -> None:
    if ours.shape != theirs.shape:
        difference = f"they are {theirs.shape[1]:,} wide, and its own are {ours.shape[1]:,}"
    elif (cosine := np.median(np.nan_to_num((ours * theirs).sum(1)))) < _LEAST_COSINE:
        difference = f"for the same captions, their cosine to its own is {cosine:.2f}"
    else:
        return
    raise InputError(
        f"{scoring.config.encoders()['text']} did not make the pool's text vectors, "
        f"{scoring.vectors.own[TOWERS.index('text')]}: {difference}. Name the model that did."
    )


def _column(pool: ListedPool, name: str) -> list[str]:
    readers = (PartReader(source, slice(None)) for source in pool.sources({}))
    return [value for reader in readers for value in reader.pairs[name].to_pylist()]


def _vectors(scoring: Scoring, pool: ListedPool, tower: Tower) -> Vectors:
    encoded = {}
    if not pool.parts[0].towers:
        encoded = scoring.vectors.encode(pool.parts, [tower], pool.work.then("features"))
    readers = (PartReader(source, slice(None)) for source in pool.sources(encoded))
    found = [each.vectors(tower, range(len(each.pairs))) for each in readers if len(each.pairs)]
    return normalised(np.concatenate(found)) if found else np.zeros((0, 1), np.float32)
