"""Translates a job's options into what the readers of `formats/` need to know."""

import os
from dataclasses import fields, replace

from equipoise.core.files import storage
from equipoise.pipeline.config import CurateConfig, PoolOptions
from equipoise.pipeline.formats.piece import ReadOptions
from equipoise.pipeline.job.required_columns import RequiredColumns
from equipoise.pipeline.recipe import SCORE_COLUMNS


def pool_options(options: PoolOptions, working_folder: str | None = None) -> ReadOptions:
    """Return the options for reading a pool's captions and nothing more.

    Relative paths of images start at `working_folder`, which by default is the current one.
    """
    working_folder = working_folder or os.getcwd()
    given = {each.name: getattr(options, each.name) for each in fields(PoolOptions)}
    if root := options.image_root:
        is_relative = "://" not in root and not root.startswith("~")
        root = os.path.join(working_folder, root) if is_relative else root
        given["image_root"] = storage.absolute(root)
    return ReadOptions(**given, working_folder=working_folder)


def read_options(config: CurateConfig) -> ReadOptions:
    """Return the options for the one scan of the pool, which reads all that later steps need."""
    required, scores = RequiredColumns.of(config), SCORE_COLUMNS if config.scores else ()
    sketches = config.dedup == "near" or bool(config.exclude_near)
    hashes = config.dedup in ("image", "pair") or bool(config.exclude)
    fields_kept = [name for name in required.fields if name not in scores]
    if config.join_columns and config.join_columns[0] not in ("key", "uid", "caption"):
        fields_kept.append(config.join_columns[0])
    return replace(
        pool_options(config),
        where=None if required.where else config.where,
        kept=tuple(dict.fromkeys(fields_kept)),
        # A condition that is applied later may leave fewer values.
        categories=() if required.where else tuple(required.balanced),
        hash_images=hashes or sketches or config.check_images,
        check_images=config.check_images,
        sketch_images=sketches,
    )
