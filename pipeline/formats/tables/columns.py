"""Decides which of a table's columns hold the caption, the key and the image."""

import shlex
from dataclasses import dataclass, replace
from typing import Any

from equipoise.core.errors import InputError, quote
from equipoise.pipeline.formats.fields import cells, chats, documents
from equipoise.pipeline.formats.piece import Notes, ReadOptions
from equipoise.pipeline.formats.sources.names import CLIP_RETRIEVAL_TABLE
from equipoise.pipeline.formats.tables.image_columns import (
    OBJECT_KEY,
    Candidate,
    candidates,
    choose_image,
)
from equipoise.pipeline.formats.tables.preview import Preview
from equipoise.pipeline.formats.tables.rows import Rows, list_names

KEY_NAMES = ("key", "__key__", "uid", "id", "sample_id", "image_id")
# Where clip-retrieval keeps a sample's key, or the path of its file.
_SAMPLE_NAME = "image_path"
# Lists of objects that hold captions: COCO's, Karpathy's, and the turns of a chat.
NESTED_NAMES = ("annotations", "sentences", *chats.NAMES)
# Names that mean a caption only beside another: Kaggle's Flickr30k, and kohya's tags.
_BESIDE = {"comment": "comment_number", "tags": OBJECT_KEY}


class NoCaptionsError(InputError):
    """A file in which no caption is found without the user's help."""


@dataclass(frozen=True)
class Columns:
    caption: str | None
    key: str | None
    uid: str | None
    # Holds bytes or paths; relative paths start at `image_root`.
    image: str | None
    image_root: str
    # img2dataset's record of whether a download worked.
    status: str | None
    names_files: bool = False
    # Whether those files' names may lack their extensions.
    bare_names: bool = False
    # Whether a caption's cell spells out a list of them.
    caption_lists: bool = False


def choose_columns(table: Preview, options: ReadOptions, notes: Notes) -> Columns:
    """Decide what a table's columns are for, or follow what the options say."""

    def named(*wanted: str) -> str | None:
        return documents.match_name(table.names, wanted, table.url)

    caption = _caption_column(table, options) if options.needs_captions else None
    is_keyed = options.key or named(*KEY_NAMES)
    found = candidates(table, options, caption) if options.needs_images or not is_keyed else []
    chosen = choose_image(table, found, options, notes) if options.needs_images else None
    image, root = chosen or (None, "")
    may_spell = caption in table.names and table.first.may_hold_text(caption)
    return Columns(
        caption,
        key=_key_column(table, options, found, image),
        uid=named("uid"),
        image=image.name if image else None,
        image_root=root,
        status=named("status") if named("error_message") else None,
        names_files=bool(image and image.paths),
        bare_names=bool(image and image.bare),
        caption_lists=bool(
            caption and may_spell and spells_lists(table.sample(caption), table.url, caption, notes)
        ),
    )


def spells_lists(sample: list[Any], url: str, name: str, notes: Notes) -> bool:
    """Check whether most of these captions spell out a list or a conversation, and warn if so."""
    texts = [value for value in sample if isinstance(value, str)]
    lists = [each for each in map(cells.spelled_out, texts) if not isinstance(each, str)]
    is_most = any(lists) and 2 * len(lists) >= len(texts)
    if is_most and not any(map(chats.is_chat, lists)):
        notes.warnings.append(
            f"{url}: column {quote(name, 200)} spells out lists, whose items were each taken "
            "as a caption."
        )
    return is_most


def _key_column(
    table: Preview, options: ReadOptions, found: list[Candidate], image: Candidate | None
) -> str | None:
    """Choose the column that names a row. Without one, rows are numbered."""
    if options.key:
        if table.first.find(options.key) is None:
            raise InputError(
                f"{table.url}: it has no column {quote(options.key, 200)} to name its rows by; "
                f"the columns are {list_names(table.names)}."
            )
        return options.key
    first = next(iter(found), None)
    is_path = first and first.paths is not None and (first is image or not first.bare)
    paths = [first.name] if first and is_path and first.name in table.names else []
    usual = [*KEY_NAMES, *(name for name in paths if not table.first.holds_bytes(name)), OBJECT_KEY]
    # clip-retrieval's other columns are copied from the samples' JSON, whose ids may be any.
    is_clip_retrieval = CLIP_RETRIEVAL_TABLE.search(table.url) and not paths
    wanted = [_SAMPLE_NAME, *usual] if is_clip_retrieval else [*usual, _SAMPLE_NAME]
    return documents.match_name(table.names, usual if options.former_keys else wanted, table.url)


def _caption_column(table: Preview, options: ReadOptions) -> str:
    for rows in table.stretches():
        wanted = options.caption
        if found := _named_caption(table, rows, wanted) if wanted else _usual_caption(table, rows):
            return found
        # Only in JSON can later rows have other fields.
        if not rows.is_ragged:
            break
    problem = "no column has a usual caption name"
    if options.caption:
        problem = f"it has no column {quote(options.caption, 200)}"
    raise NoCaptionsError(
        f"{table.url}: {problem}. Name one with --caption; the columns are "
        f"{list_names(table.names)}.{_flags_to_try(table, options)}"
    )


def _named_caption(table: Preview, rows: Rows, wanted: str) -> str | None:
    if found := documents.match_name(rows.names, [wanted], rows.url):
        return found
    within = [f"{name}.{wanted}" for name in NESTED_NAMES if name in rows.names]
    for path in (wanted, *within):
        if rows.find(path) is not None and (_sample(table, rows, path) or not rows.count):
            return path
    return None


def _usual_caption(table: Preview, rows: Rows) -> str | None:
    if found := documents.match_name(rows.names, documents.CAPTION_NAMES, rows.url):
        is_nested = rows.may_hold_objects(found)
        return (_path_into(found, table.sample(found)) if is_nested else None) or found
    for name in (*NESTED_NAMES, *filter(rows.may_hold_objects, rows.names)):
        if name not in rows.names or rows.holds_bytes(name):
            continue
        sample = _sample(table, rows, name) if name in NESTED_NAMES else rows.sample(name)
        if any(chats.is_chat(cells.spelled_out(each)) for each in sample):
            return name
        if name in NESTED_NAMES and (path := _path_into(name, sample)):
            return path
    return next((name for name in _BESIDE if {name, _BESIDE[name]} <= {*rows.names}), None)


def _sample(table: Preview, rows: Rows, name: str) -> list[Any]:
    """Sample a column. The caller goes through the rows of JSON itself, a stretch at a time."""
    return rows.sample(name) if rows.is_ragged else table.sample(name)


def _path_into(name: str, values: list[Any]) -> str | None:
    """Find where the captions are in a column of lists."""
    items = next((value for value in values if isinstance(value, list)), [None])
    if not isinstance(items[0], dict) or chats.is_chat(items):
        return name if name == "sentences" and isinstance(items[0], str) else None
    fields = documents.field_names(item for value in values for item in _listed(value))
    inner = next((each for each in (*documents.CAPTION_NAMES, "raw") if each in fields), None)
    return inner and f"{name}.{inner}"


def _flags_to_try(table: Preview, options: ReadOptions) -> str:
    """Suggest the wordiest column, and what the images would go on to need."""
    rows = table.first

    def words(name: str) -> int:
        values = (each for value in rows.sample(name) for each in _listed(value))
        return sum(value.count(" ") for value in values if isinstance(value, str))

    counts = {name: words(name) for name in rows.names if not rows.holds_bytes(name)}
    likely = max(counts, key=counts.__getitem__) if any(counts.values()) else None
    notes, options = Notes(), replace(options, copies="")
    try:
        choose_image(table, candidates(table, options, likely), options, notes)
    except InputError as error:
        notes.warnings.append(str(error))
    also = (f" Also, {each.removeprefix(f'{rows.url}: ')}" for each in notes.warnings)
    return (f" Try --caption {shlex.quote(likely)}." if likely else "") + "".join(also)


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]
