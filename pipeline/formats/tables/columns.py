"""Decides which of a table's columns hold the caption, the key and the image."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

from equipoise.core.errors import InputError, quote
from equipoise.core.files import storage
from equipoise.pipeline.formats.fields import documents, images
from equipoise.pipeline.formats.piece import Notes, ReadOptions
from equipoise.pipeline.formats.tables.rows import Rows

KEY_NAMES = ("key", "__key__", "uid", "id", "sample_id", "image_id")
PATH_NAMES = (
    *("filepath", "file_path", "image_path", "img_path", "path", "file_name", "filename", "file"),
    *("image", "img", "jpg", "png", "webp", "image_bytes"),
)
_PATHS_TRIED = 200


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


def list_names(names: Sequence[str], most: int = 12) -> str:
    return ", ".join(quote(name, 30) for name in names[:most]) + (", …" if names[most:] else "")


def choose_columns(rows: Rows, options: ReadOptions, notes: Notes) -> Columns:
    """`rows` are the first of the table."""

    def named(*wanted: str) -> str | None:
        return documents.match_name(rows.names, wanted, rows.url)

    caption = _caption_column(rows, options) if options.needs_captions else None
    image = _image_column(rows, options, caption)
    holds_paths = image is not None and not rows.holds_bytes(image)
    key = named(*KEY_NAMES) or (image if holds_paths else None)
    root = options.image_root or rows.url.rpartition("/")[0]
    if image and holds_paths:
        found = _image_root(rows, image, options, notes)
        image, root = (image, found) if found is not None else (None, root)
    status = named("status") if named("error_message") else None
    return Columns(caption, key, named("uid"), image, root, status)


def _caption_column(rows: Rows, options: ReadOptions) -> str:
    if options.caption is None:
        if found := documents.match_name(rows.names, documents.CAPTION_NAMES, rows.url):
            return found
        problem = "no column has a usual caption name"
    else:
        if found := documents.match_name(rows.names, [options.caption], rows.url):
            return found
        nested = rows.find(options.caption)
        if nested is not None and (any(each is not None for each in nested) or not rows.count):
            return options.caption
        problem = f"it has no column {quote(options.caption)}"
    raise InputError(
        f"{rows.url}: {problem}. Name one with --caption; the columns are {list_names(rows.names)}."
    )


def _image_column(rows: Rows, options: ReadOptions, caption: str | None) -> str | None:
    if options.image is not None:
        if found := documents.match_name(rows.names, [options.image], rows.url):
            return found
        raise InputError(
            f"{rows.url}: it has no column {quote(options.image)} for --image; "
            f"the columns are {list_names(rows.names)}."
        )
    usual = [name for wanted in PATH_NAMES for name in rows.names if name.lower() == wanted]
    others = [name for name in rows.names if name not in usual and name != caption]
    for name in usual:
        if rows.holds_bytes(name):
            return name
    for name in usual + others:
        if rows.holds_bytes(name):
            if any(isinstance(value, dict) for value in islice(rows.values(name), _PATHS_TRIED)):
                return name
        elif rows.may_hold_text(name):
            paths = _some_paths(rows, name)
            if 2 * sum("." in path and images.is_image_name(path) for path in paths) > len(paths):
                return name
    return None


def _some_paths(rows: Rows, name: str) -> list[str]:
    """Web links are left out: images are never downloaded."""
    values: list[Any] = list(islice(rows.values(name), _PATHS_TRIED))
    paths = [value.strip() for value in values if isinstance(value, str) and value.strip()]
    return [path for path in paths if not is_web_link(path)]


def is_web_link(path: str) -> bool:
    return path.lower().startswith(("http://", "https://", "ftp://", "//", "data:"))


def image_url(root: str, path: str) -> str:
    # Tables saved on Windows have backslashes.
    path = path.strip().replace("\\", "/").removeprefix("file://")
    return (
        path
        if storage.is_remote(path) or path.startswith("/")
        else f"{root}/{path.removeprefix('./')}"
    )


def _image_root(rows: Rows, name: str, options: ReadOptions, notes: Notes) -> str | None:
    """Beside the table, or else the job's working folder, which is where open_clip looks."""
    paths = _some_paths(rows, name)
    roots = [options.image_root or rows.url.rpartition("/")[0]]
    if options.image_root is None and options.working_folder:
        roots.append(options.working_folder)
    for root in roots:
        if any(find_image(root, path) for path in paths):
            return root
    problem = f"{rows.url}: column {quote(name)} names no image file that exists"
    if paths:
        problem += f" (tried {quote(image_url(roots[0], paths[0]), 200)} and others)"
    if options.image is not None or options.image_root is not None:
        raise InputError(f"{problem}. Check --image and --image-root.")
    notes.warnings.append(f"{problem}, so the table counts as captions only. See --image-root.")
    return None


def find_image(root: str, path: str) -> storage.FileInfo | None:
    """A table's cell is data, so it may not open a kind of connection that the user did not."""
    url = image_url(root, path)
    scheme = url.partition("://")[0] if storage.is_remote(url) else ""
    if is_web_link(url) or "::" in url or scheme not in ("", "s3", "gs", root.partition("://")[0]):
        return None
    try:
        return storage.stat(url)
    except (OSError, UnicodeError):
        return None
    except ValueError as error:
        if isinstance(error, InputError):
            raise
        return None
