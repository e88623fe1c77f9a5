"""Decides which of a table's columns holds the image, and says so where it could be another."""

import shlex
from dataclasses import dataclass
from itertools import islice

from equipoise.core.errors import InputError, quote
from equipoise.pipeline.formats.fields import cells, documents, images
from equipoise.pipeline.formats.piece import Notes, ReadOptions
from equipoise.pipeline.formats.tables import image_versions
from equipoise.pipeline.formats.tables.image_files import RootSearch, image_url, look_up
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


def candidates(rows: Rows, options: ReadOptions, caption: str | None) -> list[Candidate]:
    """The likeliest first."""
    if options.image is not None:
        name = documents.match_name(rows.names, [options.image], rows.url) or options.image
        if name not in rows.names and not any(rows.values_at(name)):
            raise InputError(
                f"{rows.url}: it has no column {quote(options.image)} for --image; "
                f"the columns are {list_names(rows.names)}."
            )
        return [_examine(rows, name, is_usual=True, is_named=True) or Candidate(name, [])]
    usual = [name for wanted in PATH_NAMES for name in rows.names if name.lower() == wanted]
    others = [name for name in rows.names if name not in usual and name != caption]
    names = filter(rows.may_hold_images, usual + others)
    found = filter(None, (_examine(rows, name, is_usual=name in usual) for name in names))
    return sorted(
        found, key=lambda each: (each.name not in usual or each.paths is not None, each.bare)
    )


def _examine(rows: Rows, name: str, *, is_usual: bool, is_named: bool = False) -> Candidate | None:
    is_certain = is_usual and name in rows.names and rows.holds_bytes(name)
    if is_certain and rows.has_all_bytes(name):
        return Candidate(name)
    held = [cells.images_in(value) for value in islice(rows.values_at(name), ROWS_SAMPLED)]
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
    rows: Rows, found: list[Candidate], options: ReadOptions, notes: Notes
) -> tuple[Candidate, str] | None:
    """The first column whose images are there, and the folder where its paths start."""
    failed = []
    for place, column in enumerate(found):
        search = RootSearch(
            rows.url, column.paths or [], column.bare, options.image_root, options.working_folder
        )
        roots = [search.home] if column.paths is None else search.roots()
        if column.paths is not None:
            image_versions.record_search(search, roots, options)
        if len(roots) == 1:
            _warn_of_others(rows.url, column, found[place + 1 :], roots[0], notes)
            return column, roots[0]
        if not column.bare or column.name == OBJECT_KEY or options.image or options.image_root:
            failed.append((column, search, roots))
    if failed:
        _report_absence(*failed[0], options, notes)
    elif options.image_root:
        notes.warnings.append(
            f"{rows.url}: no column names image files, so --image-root was not used. Name one "
            f"with --image; the columns are {list_names(rows.names)}."
        )
    return None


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
        notes.warnings.append(
            f"{url}: column {quote(chosen.name, 200)} has several images in a row, and the first "
            f"was taken. For the second, pass --image {shlex.quote(f'{chosen.name}.1')}."
        )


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
