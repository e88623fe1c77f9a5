"""Decides which of a table's columns hold the caption, the key and the image."""

import shlex
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

from equipoise.core.errors import InputError, quote
from equipoise.pipeline.formats.fields import cells, documents
from equipoise.pipeline.formats.piece import Notes, ReadOptions
from equipoise.pipeline.formats.sources.names import CLIP_RETRIEVAL_TABLE
from equipoise.pipeline.formats.tables.image_columns import (
    OBJECT_KEY,
    Candidate,
    candidates,
    choose_image,
)
from equipoise.pipeline.formats.tables.rows import ROWS_SAMPLED, Rows, list_names

KEY_NAMES = ("key", "__key__", "uid", "id", "sample_id", "image_id")
# Where clip-retrieval keeps a sample's key, or the path of its file.
_SAMPLE_NAME = "image_path"
# Lists of objects that hold captions: COCO's, Karpathy's, and the turns of a chat.
NESTED_NAMES = ("annotations", "sentences", "conversations", "messages")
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


def choose_columns(rows: Rows, options: ReadOptions, notes: Notes) -> Columns:
    """`rows` are the first of the table."""

    def named(*wanted: str) -> str | None:
        return documents.match_name(rows.names, wanted, rows.url)

    caption = _caption_column(rows, options) if options.needs_captions else None
    found = candidates(rows, options, caption)
    chosen = choose_image(rows, found, options, notes) if options.needs_images else None
    image, root = chosen or (None, "")
    return Columns(
        caption,
        key=_key_column(rows, options, found, image),
        uid=named("uid"),
        image=image.name if image else None,
        image_root=root,
        status=named("status") if named("error_message") else None,
        names_files=bool(image and image.paths),
        bare_names=bool(image and image.bare),
        caption_lists=caption is not None and _spells_lists(rows, caption, notes),
    )


def _key_column(
    rows: Rows, options: ReadOptions, found: list[Candidate], image: Candidate | None
) -> str | None:
    """Choose the column that names a row. Without one, rows are numbered."""
    if options.key:
        if rows.find(options.key) is None:
            raise InputError(
                f"{rows.url}: it has no column {quote(options.key, 200)} to name its rows by; "
                f"the columns are {list_names(rows.names)}."
            )
        return options.key
    first = next(iter(found), None)
    is_path = first and first.paths is not None and (first is image or not first.bare)
    paths = [first.name] if first and is_path and first.name in rows.names else []
    usual = [*KEY_NAMES, *(name for name in paths if not rows.holds_bytes(name)), OBJECT_KEY]
    # clip-retrieval's other columns are copied from the samples' JSON, whose ids may be any.
    is_clip_retrieval = CLIP_RETRIEVAL_TABLE.search(rows.url) and not paths
    wanted = [_SAMPLE_NAME, *usual] if is_clip_retrieval else [*usual, _SAMPLE_NAME]
    return documents.match_name(rows.names, wanted, rows.url)


def _caption_column(rows: Rows, options: ReadOptions) -> str:
    if options.caption is None:
        if found := _usual_caption(rows):
            return found
        problem = "no column has a usual caption name"
    else:
        if found := documents.match_name(rows.names, [options.caption], rows.url):
            return found
        within = [f"{name}.{options.caption}" for name in NESTED_NAMES if name in rows.names]
        for path in (options.caption, *within):
            nested = rows.find(path)
            if nested is not None and (any(map(_is_present, nested)) or not rows.count):
                return path
        problem = f"it has no column {quote(options.caption, 200)}"
    raise NoCaptionsError(
        f"{rows.url}: {problem}. Name one with --caption; the columns are "
        f"{list_names(rows.names)}.{_flags_to_try(rows, options)}"
    )


def _is_present(value: Any) -> bool:
    return any(each is not None for each in _listed(value))


def _usual_caption(rows: Rows) -> str | None:
    if found := documents.match_name(rows.names, documents.CAPTION_NAMES, rows.url):
        is_nested = rows.may_hold_objects(found)
        return (_path_into(found, _sample(rows, found)) if is_nested else None) or found
    for name in NESTED_NAMES:
        if name in rows.names and (path := _path_into(name, _sample(rows, name))):
            return path
    return next((name for name in _BESIDE if {name, _BESIDE[name]} <= {*rows.names}), None)


def _path_into(name: str, values: list[Any]) -> str | None:
    """Where the captions are in a column of lists."""
    items = next((value for value in values if isinstance(value, list) and value), [None])
    if not isinstance(items[0], dict):
        return name if name == "sentences" and isinstance(items[0], str) else None
    for turn, item in enumerate(items):
        if isinstance(item, dict) and item.get("from", item.get("role")) in ("gpt", "assistant"):
            return f"{name}.{turn}.{'value' if 'value' in item else 'content'}"
    fields = documents.field_names(item for value in values for item in _listed(value))
    inner = next((each for each in (*documents.CAPTION_NAMES, "raw") if each in fields), None)
    return inner and f"{name}.{inner}"


def _sample(rows: Rows, name: str) -> list[Any]:
    return list(islice(rows.values_at(name), ROWS_SAMPLED))


def _spells_lists(rows: Rows, name: str, notes: Notes) -> bool:
    if name not in rows.names or not rows.may_hold_text(name):
        return False
    values = islice(rows.values(name), ROWS_SAMPLED)
    texts = [value for value in values if isinstance(value, str) and value.strip()]
    lists = [each for each in map(cells.as_list, texts) if each is not None]
    if is_most := any(lists) and 2 * len(lists) >= len(texts):
        notes.warnings.append(
            f"{rows.url}: column {quote(name, 200)} spells out lists, whose items were each taken "
            "as a caption."
        )
    return is_most


def _flags_to_try(rows: Rows, options: ReadOptions) -> str:
    """The wordiest column, and what the images would go on to need."""

    def words(name: str) -> int:
        values = (each for value in _sample(rows, name) for each in _listed(value))
        return sum(value.count(" ") for value in values if isinstance(value, str))

    counts = {name: words(name) for name in rows.names if not rows.holds_bytes(name)}
    likely = max(counts, key=counts.__getitem__) if any(counts.values()) else None
    notes, options = Notes(), replace(options, copies="")
    try:
        choose_image(rows, candidates(rows, options, likely), options, notes)
    except InputError as error:
        notes.warnings.append(str(error))
    also = (f" Also, {each.removeprefix(f'{rows.url}: ')}" for each in notes.warnings)
    return (f" Try --caption {shlex.quote(likely)}." if likely else "") + "".join(also)


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]
