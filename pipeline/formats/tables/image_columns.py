"""Decides which of a table's columns holds the image, and says so where it could be another."""

import shlex
from dataclasses import dataclass, replace

from equipoise.core.errors import InputError, quote
from equipoise.pipeline.formats.fields import cells, documents, images, values
from equipoise.pipeline.formats.piece import Notes, ReadOptions
from equipoise.pipeline.formats.tables import image_versions
from equipoise.pipeline.formats.tables.image_files import RootSearch, image_url, look_up
from equipoise.pipeline.formats.tables.preview import Preview
from equipoise.pipeline.formats.tables.rows import ROWS_SAMPLED, Rows, list_names

PATH_NAMES = (
    *("filepath", "file_path", "image_path", "img_path", "path", "file_name", "filename", "file"),
    *("image", "img", "jpg", "png", "webp", "image_bytes"),
)
# The keys of a JSON object, which may name images without their extensions.
OBJECT_KEY = "image_key"
_MAY_BE_BARE = (OBJECT_KEY, "image", "file_name", "filename")
# Each costs a request for every extension.
_BARE_NAMES_TRIED = 16


@dataclass(frozen=True)
class Candidate:
    """A column of images: of their bytes, unless it has `paths`."""

    name: str
    paths: list[str] | None = None
    bare: bool = False
    has_several: bool = False


def candidates(table: Preview, options: ReadOptions, caption: str | None) -> list[Candidate]:
    """Find the columns of images, the likeliest first. Each is judged by its first values."""
    if options.image is not None:
        return [_named_candidate(table, options.image)]
    judged: dict[str, Candidate | None] = {caption: None} if caption else {}
    for rows in table.stretches(for_images=True):
        for name in filter(rows.may_hold_images, rows.names):
            if name not in judged and (held := _first_images(rows, name)) is not None:
                judged[name] = _examine(rows, name, held)
        blank = [name for name in table.names if name not in judged and rows.may_hold_images(name)]
        # Any row of JSON may bring a new field. Of other tables, no column beats one of bytes.
        is_found = any(each and (rows.is_ragged or not each.paths) for each in judged.values())
        if (is_found and not any(map(_is_usual, blank))) or not (blank or rows.is_ragged):
            break
    judged |= {name: _examine(table.first, name, []) for name in blank}
    return sorted(filter(None, map(judged.get, table.names)), key=_rank)


def _is_usual(name: str) -> bool:
    return name.lower() in PATH_NAMES


def _rank(column: Candidate) -> tuple[bool, bool, int]:
    place = (*PATH_NAMES, column.name.lower()).index(column.name.lower())
    return not _is_usual(column.name) or column.paths is not None, column.bare, place


def _named_candidate(table: Preview, wanted: str) -> Candidate:
    for rows in table.stretches():
        name = documents.match_name(table.names, [wanted], table.url) or wanted
        if (held := _first_images(rows, name)) is not None:
            break
        if not (rows.is_ragged or rows.find(name.partition(".")[0]) is not None):
            break
    if held is None and name not in table.names:
        raise InputError(
            f"{table.url}: it has no column {quote(wanted)} for --image; "
            f"the columns are {list_names(table.names)}."
        )
    return _examine(rows, name, held or [], is_named=True) or Candidate(name, [])


def _first_images(rows: Rows, name: str) -> list[list[bytes | str]] | None:
    """Read what may be images in a column's first values. Return None if it is blank here."""
    if (
        _is_usual(name)
        and name in rows.names
        and rows.holds_bytes(name)
        and rows.has_all_bytes(name)
    ):
        return []  # These need not be read to be known as images.
    return list(map(cells.images_in, rows.sample(name))) or None


def _examine(
    rows: Rows, name: str, held: list[list[bytes | str]], *, is_named: bool = False
) -> Candidate | None:
    is_certain = (is_named or _is_usual(name)) and name in rows.names and rows.holds_bytes(name)
    several = any(len(each) > 1 for each in held)
    contents = [each[0] for each in held if each and isinstance(each[0], bytes)]
    paths = [each[0] for each in held if each and isinstance(each[0], str)]
    if 2 * sum(map(images.is_image, contents)) > len(contents) + len(paths) * (not is_certain) or (
        (is_certain and (contents or not paths)) or (is_named and len(contents) > len(paths))
    ):
        return Candidate(name, has_several=several)
    # Web links are left out: images are never downloaded.
    paths = [path for path in paths if not cells.is_web_link(path)]
    if 2 * sum(map(cells.names_image, paths)) > len(paths):
        return Candidate(name, paths, has_several=several)
    if paths and (is_named or is_certain or name.lower() in _MAY_BE_BARE):
        return Candidate(name, paths[:_BARE_NAMES_TRIED], bare=True, has_several=several)
    return None


def choose_image(
    table: Preview, found: list[Candidate], options: ReadOptions, notes: Notes
) -> tuple[Candidate, str] | None:
    """The first column whose images are there, and the folder where its paths start."""
    failed = []
    for place, column in enumerate(found):
        search = RootSearch(
            table.url, column.paths or [], column.bare, options.image_root, options.working_folder
        )
        roots = [search.home] if column.paths is None else search.roots()
        if not roots:
            # It may be only the first files that are missing.
            paths = dict.fromkeys([*search.paths, *_spread_paths(table, column)])
            search = replace(search, paths=list(paths))
            roots = search.roots() if search.paths != column.paths else []
        if column.paths is not None:
            image_versions.record_search(search, roots, options)
        if len(roots) == 1:
            _warn_of_others(table.url, column, found[place + 1 :], roots[0], notes)
            return column, roots[0]
        if not column.bare or column.name == OBJECT_KEY or options.image or options.image_root:
            failed.append((column, search, roots))
    if failed:
        _report_absence(*failed[0], options, notes)
    elif options.image_root:
        notes.warnings.append(
            f"{table.url}: no column names image files, so --image-root was not used. Name one "
            f"with --image; the columns are {list_names(table.names)}."
        )
    return None


def _spread_paths(table: Preview, column: Candidate) -> list[str]:
    held = (each for value in table.spread(column.name) for each in cells.images_in(value)[:1])
    paths = [each for each in held if isinstance(each, str) and not cells.is_web_link(each)]
    most = _BARE_NAMES_TRIED if column.bare else ROWS_SAMPLED
    return values.spaced_items(paths, most)


def several_images_warning(url: str, name: str) -> str:
    """Say that only the first image of a row was taken."""
    return (
        f"{url}: column {quote(name, 200)} has several images in a row, and the first "
        f"was taken. For the second, pass --image {shlex.quote(f'{name}.1')}."
    )


def _warn_of_others(
    url: str, chosen: Candidate, later: list[Candidate], root: str, notes: Notes
) -> None:
    def is_rival(other: Candidate) -> bool:
        """Not the name of the same image again, or of one that is not there."""
        if other.paths is None:
            return True
        if other.bare or chosen.paths is None:
            return False
        own = {image_url(root, path) for path in chosen.paths}
        files = look_up(root, other.paths[:8], bare=False).found.values()
        return any(file.url not in own for file in files)

    if rivals := [each.name for each in later if is_rival(each)]:
        notes.warnings.append(
            f"{url}: the images were taken from column {quote(chosen.name, 200)}, though "
            f"{list_names(rivals)} also holds images. "
            f"For those, pass --image {shlex.quote(rivals[0])}."
        )
    if chosen.has_several:
        notes.warnings.append(several_images_warning(url, chosen.name))


def _report_absence(
    column: Candidate, search: RootSearch, roots: list[str], options: ReadOptions, notes: Notes
) -> None:
    problem = f"{search.table}: column {quote(column.name, 200)} names "
    advice = "Pass --image-root DIR, the folder where its paths start."
    if roots:
        problem += f"files that are in both {roots[0]} and {roots[1]}"
        advice = f"Say which, as in --image-root {shlex.quote(roots[0])}."
    elif search.paths:
        tried = quote(image_url(search.home, search.paths[0]), 400)
        problem += f"no image file that exists (tried {tried} and others)"
    else:
        problem += "no image file that exists"
        advice = "Web links are never fetched; img2dataset makes tars of them."
    if options.image is not None or options.image_root is not None:
        raise InputError(f"{problem}. Check --image and --image-root. {advice}")
    notes.warnings.append(f"{problem}, so the table counts as captions only. {advice}")
