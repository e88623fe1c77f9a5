"""From what a user names to the parts that tasks read."""

from collections.abc import Sequence
from dataclasses import fields, replace
from functools import partial
from itertools import groupby

from equipoise.core.digest import digest_of
from equipoise.core.errors import InputError
from equipoise.core.execution.engine import Engine
from equipoise.core.files import remote, storage
from equipoise.core.output.work import WORK, WorkFolder
from equipoise.core.progress import log
from equipoise.pipeline import layout
from equipoise.pipeline.config import PoolOptions
from equipoise.pipeline.formats import splits
from equipoise.pipeline.formats.discovery.discover import discover
from equipoise.pipeline.formats.piece import Piece, ReadOptions
from equipoise.pipeline.formats.sources.names import TAR
from equipoise.pipeline.formats.tables.columns import NoCaptionsError
from equipoise.pipeline.formats.tables.image_versions import is_version_record as is_version_record
from equipoise.pipeline.formats.tables.table import TablePiece
from equipoise.pipeline.formats.vectors.finding import Tower, find_towers, side_files
from equipoise.pipeline.job.changed_images import find_changed_image
from equipoise.pipeline.job.identity import file_records, input_identity
from equipoise.pipeline.job.read_options import pool_options
from equipoise.pipeline.pools.part import Part
from equipoise.pipeline.pools.shards import CountingNotes
from equipoise.pipeline.run import Run, open_run
from equipoise.pipeline.stages.read.plan import plan_pool


class OpenPool:
    """A pool's files. A run stands for its shards or, with none, for its selected pairs."""

    def __init__(
        self,
        locations: Sequence[str],
        options: PoolOptions,
        out: str,
        *,
        needs_captions: bool = True,
    ) -> None:
        """Unless it `needs_captions`, a pool of images alone is accepted too."""
        self.run = _run_without_shards(locations)
        if self.run:
            locations = [file["url"] for file in self.run.manifest["inputs"]["pool"]]
            own = {each.name for each in fields(PoolOptions)} & self.run.options.keys()
            options = PoolOptions(**{name: self.run.options[name] for name in own})
        working_folder = self.run.manifest.get("working_folder") if self.run else None
        self._reading = pool_options(options, working_folder)
        self._notes = CountingNotes(options.skip_bad)
        self._needs_captions = needs_captions
        find = partial(discover, locations, self._notes, ignored=[out], caption=options.caption)
        try:
            self._pool = find()
        except NoCaptionsError as error:
            self._do_without_captions(error)
            self._pool = find(needs_captions=False)
        listed = file_records(self._pool.sources)
        if self.run and listed != self.run.manifest["inputs"]["pool"]:
            raise InputError(f"The pool of {self.run.path} has changed since. Curate it again.")
        tables = (file.url for file in self._pool.files if not TAR.search(file.url))
        beside = remote.concurrently(
            storage.stat, [url for each in tables for url in side_files(each)]
        )
        self.files = [*self._pool.sources, *filter(None, beside)]
        drawn = [self.run.manifest["stages"]["sample"]] if self.run else []
        # Identifies all that decides the pairs, apart from `--caption`.
        self.digest = digest_of([*input_identity(self.files, options), *drawn])

    @property
    def size(self) -> int:
        """The bytes of all its files."""
        return sum(file.size for file in self.files)

    @property
    def ends(self) -> list[str]:
        """The first and the last file, to see whether a node can read the pool."""
        return [file.url for file in self._pool.files[:1] + self._pool.files[-1:]]

    def changed_image(self, out: str) -> str | None:
        """Name an image file that a table names, and that is not the one the job in `out` saw."""
        return find_changed_image([f"{out}/{WORK}"], self._reading)

    def parts(
        self,
        engine: Engine,
        work: WorkFolder,
        vectors: str | None,
        *,
        prefer_images: bool,
        needs_vectors: bool = True,
        small: bool = False,
    ) -> list[Part]:
        """Cut the pool into the parts that tasks read.

        They give the pool's vectors or its images, whichever it has. Where it has both, they give
        the vectors if those are named, and otherwise `prefer_images` decides. A `small` part is one
        piece, such as a shard, where that is possible. Unless it `needs_vectors`, the pool may have
        captions alone.
        """
        try:
            plan = plan_pool(engine, work, self._pool, self._reading, self._notes)
        except NoCaptionsError as error:
            self._do_without_captions(error)
            plan = plan_pool(engine, work.inner("images"), self._pool, self._reading, self._notes)
        options = replace(plan.options, needs_images=plan.has_images)
        if not plan.partitions:
            raise InputError("The pool holds no samples.")
        towers: dict[str, tuple[Tower, ...]] = {}
        if vectors or not (prefer_images and plan.has_images):
            pieces = [piece for partition in plan.partitions for piece in partition]
            are_needed = bool(vectors) or (needs_vectors and not plan.has_images)
            towers = _towers(engine, pieces, options, vectors, are_needed)
        named = {piece.split or splits.NO_SPLIT for each in plan.partitions for piece in each}
        if splits.are_mixed(found := self._notes.splits or named) and not self.run:
            advice = "All are read. To take one, name only its files, or curate it first."
            log.warning("%s %s", splits.describe(found), advice)
        for warning in dict.fromkeys(
            self._notes.warnings + [each[0] for each in self._notes.losses.values()]
        ):
            log.warning("%s", warning)
        groups = plan.partitions
        if self.run and len(groups) != len(self.run.manifest["partitions"]):
            raise InputError(f"{self.run.path} no longer fits its pool. Curate it again.")
        if small and not self.run:
            groups = [[piece] for partition in groups for piece in partition]
        return [
            Part(
                pieces,
                options,
                {piece.file.url: towers[piece.file.url] for piece in pieces} if towers else {},
                f"{self.run.path}/{layout.samples_file(number)}" if self.run else None,
            )
            for number, pieces in enumerate(groups)
        ]

    def _do_without_captions(self, error: NoCaptionsError) -> None:
        """Go on as a pool of images alone, if that is allowed."""
        if self._needs_captions:
            raise error
        self._reading = replace(self._reading, needs_captions=False)


def _run_without_shards(locations: Sequence[str]) -> Run | None:
    folder = storage.absolute(locations[0])
    if storage.exists(folder) or not layout.RUN.holds(folder) or (run := open_run(folder)).shards:
        return None
    if len(locations) > 1:
        raise InputError(f"{folder} is a run without shards, which cannot go with other input.")
    return run


def _towers(
    engine: Engine, pieces: list[Piece], options: ReadOptions, named: str | None, are_needed: bool
) -> dict[str, tuple[Tower, ...]]:
    """Find each file's image and text vectors. A pool with images may have none."""
    files = {url: list(own) for url, own in groupby(pieces, lambda piece: piece.file.url)}
    ends = [(own[0], own[-1]) for own in files.values()]
    found = engine.map("vectors", _find, ends, options, named, are_needed)
    towers = dict(zip(files, found, strict=True))
    if not any(towers.values()):
        if not are_needed:
            return {}
        url, images = next(iter(files)), "" if options.needs_images else " and no images"
        if not isinstance(files[url][0], TablePiece):
            raise InputError(f"{url} has no vectors, since it is no table. Leave out --vectors.")
        raise InputError(
            f"{url} has no vectors{images}: no columns hold {named or 'lists of numbers'}, and "
            f"there is no {side_files(url)[0]}. The files in img_emb and text_emb folders go with "
            "tables in a folder beside them, as img_emb_0.npy goes with metadata_0.parquet."
        )
    usual = next(filter(towers.get, towers))
    for url, own in towers.items():
        if not own:
            raise InputError(
                f"{side_files(url)[0]}: no such file, so {url} has no vectors, though {usual} has."
            )
        if _describe(own) != _describe(towers[usual]):
            raise InputError(
                f"{url} has the vectors {_describe(own)}, "
                f"and {usual} has {_describe(towers[usual])}."
            )
    log.info("using the pool's vectors %s", _describe(towers[usual]))
    return towers


def _find(
    ends: tuple[Piece, Piece], options: ReadOptions, named: str | None, are_needed: bool
) -> tuple[Tower, ...]:
    first, last = ends
    if isinstance(first, TablePiece) and isinstance(last, TablePiece):
        return find_towers(first, last, options, named, are_needed)
    return ()


def _describe(towers: tuple[Tower, ...]) -> str:
    return " and ".join(f"{each.name} ({each.width:,} wide)" for each in towers)
