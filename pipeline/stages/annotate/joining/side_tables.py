"""Reads a side table as a pool is read, and finds its columns of ids and of captions."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import pyarrow as pa

from equipoise.core.errors import InputError
from equipoise.core.output.work import WorkFolder
from equipoise.pipeline.formats.discovery.discover import Pool
from equipoise.pipeline.formats.fields import cells, documents, kept
from equipoise.pipeline.formats.fields.caption_hashes import CAPTION_HASH
from equipoise.pipeline.formats.piece import Notes, Piece, ReadOptions
from equipoise.pipeline.formats.tables.rows import list_names
from equipoise.pipeline.formats.tables.table import TablePiece
from equipoise.pipeline.stages.annotate.joining.sides import SCANNED
from equipoise.pipeline.stages.pairs import Pairs
from equipoise.pipeline.stages.read.plan import Plan, plan_pool
from equipoise.pipeline.stages.read.scan import scan_pool
from equipoise.pipeline.stages.step import Context

# A table with these columns is a copy of some scores.
_OF_SCORES = {CAPTION_HASH, "dropped"}


@dataclass(frozen=True)
class SideTable:
    """A table that has been read."""

    name: str
    rows: Pairs
    # The columns that were asked for and that it has, in types that suit all of its files.
    schema: pa.Schema
    found: frozenset[str]
    offered: frozenset[str]
    has_uids: bool
    has_captions: bool
    # Which of the columns that `--join-on` names it has, if any.
    named_column: str | None


def read_side_table(
    context: Context, work: WorkFolder, name: str, table: Pool, fields: Sequence[str] | None
) -> SideTable:
    """Read these fields of a table, with its ids and whatever can verify its rows.

    Without `fields` it is a list of ids, whose only column may have any name.
    """
    engine, config, notes = context.engine, context.config, Notes(context.config.skip_bad)
    # The other options for text describe the pool's layout, which a side table need not share.
    options = ReadOptions(
        encoding=config.encoding,
        skip_bad=config.skip_bad,
        header=True,
        needs_captions=False,
        needs_images=False,
    )
    plan = plan_pool(engine, work, table, options, notes)
    pieces = [piece for partition in plan.partitions for piece in partition]
    seen = engine.map("columns", _look_at, pieces[:1], plan.options, _caption_names(config.caption))
    names, caption = seen[0] if seen else ([], None)
    named = _named_column(config.join_columns, names, has_captions=bool(caption))
    if fields is None and len(names) == 1 and not _has_key(pieces[0]):
        named = names[0]
    has_hashes = set(names) >= _OF_SCORES
    extra = [named] * (named not in (None, *SCANNED)) + [CAPTION_HASH] * has_hashes
    own = [each for each in fields or () if each not in SCANNED]
    options = replace(plan.options, kept=tuple(dict.fromkeys(filter(None, (*own, *extra)))))
    partitions = [[_with_caption(each, caption) for each in run] for run in plan.partitions]
    rows = scan_pool(engine, work, Plan(partitions, options), notes)
    context.notes.add_problems(notes)
    for piece in () if named else pieces:
        if not _has_key(piece):
            raise _no_ids(piece, sorted(notes.fields))
    outlines = engine.map("keys", _outline, rows.partitions, rows, own)
    schema = kept.concatenated([each for _, each in outlines] or [pa.table({})]).schema
    found, offered = frozenset(notes.where_fields) & set(own), frozenset(notes.fields)
    has_uids = any(each for each, _ in outlines)
    return SideTable(
        name=name,
        rows=rows,
        schema=schema,
        found=found,
        offered=offered,
        has_uids=has_uids,
        has_captions=has_hashes or bool(caption),
        named_column=named,
    )


def pool_has_uids(context: Context) -> bool:
    """Check whether any pair of the pool has a uid."""
    return any(context.engine.map("keys", _has_uids, context.pairs.partitions, context.pairs))


def _has_uids(number: int, rows: Pairs) -> bool:
    """Check whether any row of a partition has a uid."""
    table = rows.read(number, ["uid"])
    return "uid" in table.column_names and bool(table["uid"].null_count < len(table))


def _caption_names(field: str | None) -> Sequence[str]:
    """Name the columns that would hold the pool's captions. A table may have other ones too."""
    if field is None or field == "txt":
        return documents.CAPTION_NAMES
    return [field, field.removeprefix("json.")]


def _look_at(
    piece: Piece, options: ReadOptions, caption_names: Sequence[str]
) -> tuple[list[str], str | None]:
    """List a table's columns, and find the one of captions, if it has one to a row."""
    if not isinstance(piece, TablePiece):
        return [], None
    rows = piece.rows(options)
    with suppress(InputError):
        if name := documents.match_name(rows.names, caption_names, rows.url):
            is_text = (isinstance(e, str) and cells.as_list(e) is None for e in rows.sample(name))
            return rows.names, name if all(is_text) else None
    return rows.names, None


def _named_column(
    named: tuple[str, str] | None, names: list[str], has_captions: bool
) -> str | None:
    """Find the table's column of `--join-on`, or else one that is called as the pool's is."""
    for wanted in reversed(named or ()):
        if wanted == "caption" and (has_captions or set(names) >= _OF_SCORES):
            return wanted
        if found := documents.match_name(names, [wanted.partition(".")[0]], "--join-on"):
            return wanted if "." in wanted else found
    return None


def _with_caption(piece: Piece, caption: str | None) -> Piece:
    if not (caption and isinstance(piece, TablePiece)):
        return piece
    return replace(piece, columns=replace(piece.columns, caption=caption))


def _has_key(piece: Piece) -> bool:
    return not isinstance(piece, TablePiece) or bool(piece.columns.key)


def _no_ids(piece: Piece, names: list[str]) -> InputError:
    return InputError(
        f"{piece.file.url}: a table to join needs a column `uid` or `key`, or one that --join-on "
        f"names; it has {list_names(names)}."
    )


def _outline(number: int, rows: Pairs, names: list[str]) -> tuple[bool, pa.Table]:
    """Find whether a partition has uids, and the types of these fields as an empty table."""
    fields = rows.read(number, [kept.PREFIX + name for name in names]).schema
    return _has_uids(number, rows), fields.empty_table()
