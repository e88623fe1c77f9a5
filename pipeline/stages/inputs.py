"""Everything that a job reads, found and checked before any work starts."""

import hashlib
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import polars as pl

from equipoise.core.compiled import one_array, string_buffers
from equipoise.core.errors import InputError, quote
from equipoise.core.files import storage
from equipoise.pipeline import layout
from equipoise.pipeline.balancing.step import Vector
from equipoise.pipeline.config import CurateConfig
from equipoise.pipeline.formats.fields import where
from equipoise.pipeline.formats.lists.keywords import read_keywords, read_target
from equipoise.pipeline.formats.piece import Notes
from equipoise.pipeline.formats.sources import zips
from equipoise.pipeline.formats.sources.discovery import Pool, discover

_URLS_CHECKED_PER_NODE = 16


@dataclass(frozen=True)
class Inputs:
    pool: Pool
    excluded: Pool | None
    keywords: pl.Series
    # The user's weight for each keyword.
    target: Vector | None
    fingerprints: dict[str, Any]

    @property
    def size(self) -> int:
        return sum(source["size"] for source in self.fingerprints["pool"])

    def some_urls(self) -> list[str]:
        """A spread of the files that tasks will open."""
        pools = filter(None, (self.pool, self.excluded))
        urls = [
            zips.outermost(file)
            for pool in pools
            for file in (*pool.files, *(files[0] for files in pool.folders.values()))
        ]
        return list(
            dict.fromkeys([*urls[:: -(-len(urls) // _URLS_CHECKED_PER_NODE) or 1], *urls[-1:]])
        )


def gather_inputs(config: CurateConfig, out: str, notes: Notes) -> Inputs:
    if config.where:
        where.parse(config.where)
    lists = [storage.absolute(each) for each in (config.keywords, config.target) if each]
    pool = discover(config.pool, notes, ignored=[out, *lists], caption=config.caption)
    excluded = (
        discover(config.exclude, notes, ignored=[out], needs_captions=False)
        if config.exclude
        else None
    )
    sources = {"pool": pool.sources, "exclude": excluded.sources if excluded else []}
    _refuse_overlap(
        config, out, [*lists, *(file.url for files in sources.values() for file in files)]
    )
    keywords = read_keywords(config.keywords, config.encoding, notes.warnings)
    target = (
        _target_weights(config.target, keywords, config.encoding, notes) if config.target else None
    )
    fingerprints = {
        **{name: [asdict(file) for file in files] for name, files in sources.items()},
        "keywords": _digest(*string_buffers(one_array(keywords.to_arrow()))),
        "target": None if target is None else _digest(target),
    }
    return Inputs(pool, excluded, keywords, target, fingerprints)


def _digest(*arrays: Any) -> str:
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(array)
    return f"sha256:{digest.hexdigest()}"


def _refuse_overlap(config: CurateConfig, out: str, urls: list[str]) -> None:
    written = [f"{out}/{name}" for name in (*layout.FOLDERS, *layout.REPORTS, layout.SUBSET)]
    clashes = [url for url in urls if storage.is_inside(url, out)]
    clashes = [
        url
        for url in clashes
        if any(storage.is_inside(url, each) for each in written) or url == out
    ]
    clashes += [each for each in config.pool if storage.absolute(each) == out]
    if clashes:
        raise InputError(
            f"{clashes[0]} is input, and --out {config.out} would write over it. "
            "Choose another --out."
        )


def _as_listed(named: pl.Series, keywords: pl.Series) -> pl.Series:
    """In the list's own Unicode form: macOS and some editors store `é` as two characters."""
    is_listed = named.is_in(keywords.implode())
    if is_listed.all():
        return named
    spellings = dict(zip(keywords.str.normalize("NFC"), keywords, strict=True))
    return named.zip_with(
        is_listed, pl.Series([spellings.get(each, each) for each in named.str.normalize("NFC")])
    )


def _target_weights(
    location: str, keywords: pl.Series, code_page: str | None, notes: Notes
) -> Vector:
    weights = read_target(location, code_page, notes.warnings)
    named = _as_listed(pl.Series(list(weights)), keywords)
    if len(twice := named.filter(named.is_duplicated())):
        raise InputError(f"{location}: {quote(twice[0])} is there twice, in two Unicode forms.")
    if len(unknown := named.filter(~named.is_in(keywords.implode()))):
        raise InputError(
            f"{location}: {len(unknown):,} of its keywords, such as {quote(unknown[0])}, are not "
            "in the keyword list. Add them to --keywords, or remove them here."
        )
    found = keywords.replace_strict(
        named, list(weights.values()), default=0.0, return_dtype=pl.Float64
    )
    return np.asarray(found.to_numpy())
