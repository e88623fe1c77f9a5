"""Everything that a job reads, found and checked before any work starts."""

import hashlib
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq

from equipoise.core.compiled import one_array, string_buffers
from equipoise.core.digest import digest_of
from equipoise.core.errors import InputError, quote
from equipoise.core.files import storage
from equipoise.core.output.folder import Record
from equipoise.pipeline import layout
from equipoise.pipeline.balancing.step import Vector
from equipoise.pipeline.config import DETECT, CurateConfig
from equipoise.pipeline.formats.discovery.discover import Pool, discover
from equipoise.pipeline.formats.lists.folder import read_lists
from equipoise.pipeline.formats.lists.keywords import read_target
from equipoise.pipeline.formats.lists.shares import RULES, Target, read_shares
from equipoise.pipeline.formats.piece import Notes
from equipoise.pipeline.formats.sources import zips
from equipoise.pipeline.formats.sources.ranges import RangeReader
from equipoise.pipeline.formats.tables.rows import list_names
from equipoise.pipeline.job.identity import file_records
from equipoise.pipeline.job.required_columns import RequiredColumns
from equipoise.pipeline.languages.codes import ANY_LANGUAGE
from equipoise.pipeline.recipe import SCORE_COLUMNS
from equipoise.pipeline.sql import where

# In the order in which their sets' rows are numbered.
EXCLUDING = ("exclude_near", "exclude")
LISTING = ("keep", "drop")

_URLS_CHECKED_PER_NODE = 16
# Parsing text, decoding images and opening files hold the GIL for much of their time.
_SLOW, _BYTES_PER_FILE = 32, 200_000


@dataclass(frozen=True)
class Inputs:
    """The files that a job reads. The small ones, such as keyword lists, are already loaded."""

    pool: Pool
    # By option.
    excluded: dict[str, Pool]
    # The user's keywords by language; a single file is the list of `ANY_LANGUAGE`.
    lists: dict[str, pl.Series]
    # The user's weight for each keyword.
    target: Vector | None
    required: RequiredColumns
    # One for each of `required.tables`, and by column of `--balance-on`.
    tables: list[Pool]
    shares: dict[str, Target]
    # By option, the files of each of its lists of ids.
    id_lists: dict[str, list[Pool]]
    # The manifest of `--scores`, if that is the folder of a `score` job and not just any table.
    scores_manifest: Record | None
    # A JSON value that identifies each input, by the name of its option.
    fingerprints: dict[str, Any]

    def effort(self, *, decodes: bool = False) -> int:
        """Estimate the job's work, in bytes of plain shards, to decide whether to start Ray."""
        files = [*self.pool.files, *(file for table in self.tables for file in table.files)]
        quick = sum(file.size for file in files if file.url.endswith((".tar", ".parquet")))
        loose = sum(map(len, self.pool.folders.values()))
        others = sum(file.size for file in files) - quick
        return quick * (_SLOW if decodes else 1) + others * _SLOW + loose * _BYTES_PER_FILE

    @property
    def own_lists(self) -> dict[str, pl.Series]:
        """The keyword lists that are for one language only."""
        return {code: each for code, each in self.lists.items() if code != ANY_LANGUAGE}

    @property
    def scores_have_former_keys(self) -> bool:
        """Whether `--scores` is from a release before `--key`, which had other keys."""
        scores = self.scores_manifest
        return bool(scores and scores["format_version"] == 1 and "key" not in scores["options"])

    def some_urls(self) -> list[str]:
        """Pick a few of the files that tasks will open, to check that every node can read them."""
        lists = (each for own in self.id_lists.values() for each in own)
        pools = (self.pool, *self.excluded.values(), *self.tables, *lists)
        urls = [
            zips.outermost(file)
            for pool in pools
            for file in (*pool.files, *(files[0] for files in pool.folders.values()))
        ]
        return list(
            dict.fromkeys([*urls[:: -(-len(urls) // _URLS_CHECKED_PER_NODE) or 1], *urls[-1:]])
        )


def gather_inputs(
    config: CurateConfig, out: str, notes: Notes, ignored: Sequence[str] = ()
) -> Inputs:
    """Find and check all that the options name, without reading the pool itself."""
    if config.where:
        where.parse(config.where)
    scored = _scores_manifest(config.scores) if config.scores else None
    score_columns = _score_columns(config.scores, scored, out) if config.scores else None
    required = RequiredColumns.of(config, score_columns)
    named = (config.keywords, config.target, *(set(required.balanced.values()) - RULES.keys()))
    lists = [storage.absolute(each) for each in named if each]
    for each in required.tables:
        if each.lower().endswith(".npy"):
            raise InputError(
                f"{each} is a NumPy array, and has no columns to join. To filter by a list of "
                "ids, give it to --keep or --drop."
            )
    tables = [find_side_table(each, out, notes) for each in required.tables]
    notes.warnings += [f"`score` warned: {each}" for each in (scored["warnings"] if scored else ())]
    notes.warnings += _unused_scores(config, required, score_columns or ())
    joined = [file for table in tables for file in table.sources]
    id_lists = {
        name: [_find_id_list(each, out, notes) for each in getattr(config, name)]
        for name in LISTING
    }
    others = (*required.tables, *config.keep, *config.drop, *ignored)
    pool = discover(
        config.pool,
        notes,
        ignored=[out, *lists, *map(storage.absolute, others)],
        caption=config.caption,
    )
    excluded = {
        name: discover(getattr(config, name), notes, ignored=[out], needs_captions=False)
        for name in EXCLUDING
        if getattr(config, name)
    }
    sources = {
        "pool": pool.sources,
        **{name: excluded[name].sources if name in excluded else [] for name in EXCLUDING},
        "join": joined,
        **{name: [file for each in id_lists[name] for file in each.sources] for name in LISTING},
    }
    _refuse_overlap(
        config, out, [*lists, *(file.url for files in sources.values() for file in files)]
    )
    given = read_lists(config.keywords, config.encoding, notes.warnings) if config.keywords else {}
    if given and ANY_LANGUAGE not in given and not config.language:
        raise InputError(
            f"{config.keywords} is a folder of lists by language. Pass --language, with a column "
            f"or `{DETECT}`, or name one of its files."
        )
    keywords = given.get(ANY_LANGUAGE, pl.Series("keyword", [], pl.String))
    shares = {
        column: read_shares(column, each, config.encoding, notes.warnings)
        for column, each in required.balanced.items()
    }
    target = (
        _target_weights(config.target, keywords, config.encoding, notes) if config.target else None
    )
    fingerprints = {
        **{name: file_records(files) for name, files in sources.items()},
        "keywords": _digest(*_contents(given or {ANY_LANGUAGE: keywords})),
        "target": None if target is None else _digest(target),
        "balance_on": digest_of(list(shares.items())) if shares else None,
    }
    return Inputs(
        pool, excluded, given, target, required, tables, shares, id_lists, scored, fingerprints
    )


def find_side_table(location: str, out: str, notes: Notes) -> Pool:
    """Find the files of a table to join, which may be the output of `score`."""
    if not (manifest := _scores_manifest(location)):
        return discover([location], notes, ignored=[out])
    names = map(layout.scores_file, range(manifest["files"]))
    return discover([f"{storage.absolute(location)}/{name}" for name in names], notes)


def _find_id_list(location: str, out: str, notes: Notes) -> Pool:
    file = storage.stat(storage.absolute(location))
    return Pool(files=[file]) if file else find_side_table(location, out, notes)


def _scores_manifest(location: str) -> Record | None:
    folder = storage.absolute(location)
    is_scores = not storage.exists(folder) and layout.SCORES.holds(folder)
    return layout.SCORES.open(folder) if is_scores else None


def _score_columns(location: str, manifest: Record | None, out: str) -> list[str] | None:
    """List the columns of `--scores`, where they are not simply the default ones."""
    if manifest:
        return manifest.get("columns")
    # Any table may stand for scores. The join checks for `like` in those of other formats.
    first = next(iter(find_side_table(location, out, Notes()).files), None)
    if first and first.url.endswith(".parquet") and not zips.is_member(first):
        with suppress(pa.ArrowException):
            names = pq.read_schema(RangeReader(first)).names
            if "like" in names:
                return [name for name in (*SCORE_COLUMNS, "like") if name in names]
    return None


def _unused_scores(
    config: CurateConfig, required: RequiredColumns, columns: Sequence[str]
) -> Iterator[str]:
    """Warn of scores that the user must have meant to act on, and that no option uses."""
    tested = where.field_names(config.where) if config.where else []
    used = {*tested, *(name for name, option in required.fields.items() if option)}
    if "like" in columns and "like" not in used and not config.weight:
        yield "The scores have `like`, but only --budget or a --weight of your own aims by it."
    elif columns and not used & set(columns) and not config.weight:
        yield (
            f"No option uses the scores' columns, {list_names(list(columns))}. Give them to "
            "--where, --weight or --balance-on."
        )


def _contents(lists: dict[str, pl.Series]) -> Iterator[Any]:
    for code, keywords in lists.items():
        yield code.encode()
        yield from string_buffers(one_array(keywords.to_arrow()))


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
    """Spell keywords as the list does. macOS and some editors store `é` as two characters."""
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
