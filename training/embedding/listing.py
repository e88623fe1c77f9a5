"""Lists each part's pairs, with the digests of their images and captions."""

from dataclasses import dataclass

import numpy as np
import polars as pl
import pyarrow as pa
from numpy.typing import NDArray

from equipoise.core.files import arrow
from equipoise.core.output.work import WorkFolder
from equipoise.pipeline.pools.part import Part
from equipoise.pipeline.pools.vectors import lengths_of
from equipoise.training.embedding.cache import DIGEST, Digests, digests_of

BAD_VECTOR = "a vector is missing, zero or not finite"
_UNIT_TOLERANCE = 0.02


@dataclass(frozen=True)
class PartListing:
    """What the driver knows of a part. The table at `url` has the rest, a row for each pair."""

    part: Part
    url: str
    # By tower: of each row's image and text, or of the vectors that the pool has for them.
    digests: dict[str, Digests]
    # Why a row gives no pair.
    problems: dict[int, str]
    # The towers in which some of the pool's own vectors are not of length 1.
    unnormalised: frozenset[str]

    def __len__(self) -> int:
        return len(self.digests["image"])

    def usable(self) -> NDArray[np.intp]:
        """Return the rows of the pairs that have no problem."""
        return np.delete(np.arange(len(self)), list(self.problems))

    def note_broken_images(self, reasons: dict[bytes, str]) -> None:
        """Give each pair whose image has one of these digests its reason."""
        for row, digest in enumerate(self.digests["image"].tolist()):
            if digest in reasons:
                self.problems[row] = f"image does not decode: {reasons[digest]}"


def list_pairs(job: tuple[int, Part], work: WorkFolder, reads_images: bool) -> PartListing:
    """Read one numbered part, and store its table of pairs and digests in `work`."""
    number, part = job
    url = work.part(number)
    label = f"list-{number:08d}"
    work.commit(label, lambda: work.write(number, _with_digests(part, reads_images)), [url])
    table = arrow.read_table(url)
    digests = {tower: np.array(table[tower].to_pylist(), DIGEST) for tower in ("image", "text")}
    problems = {row: each for row, each in enumerate(table["problem"].to_pylist()) if each}
    lengths = {tower: table[f"{tower}_length"].to_numpy() for tower in digests}
    odd = (tower for tower in digests if (np.abs(lengths[tower] - 1) > _UNIT_TOLERANCE).any())
    return PartListing(part, url, digests, problems, frozenset(odd))


def _with_digests(part: Part, reads_images: bool) -> pa.Table:
    pairs = part.pairs()
    problems = np.array(
        [each and each.replace("_", " ") for each in pairs["problem"].to_pylist()], object
    )
    rows = np.flatnonzero(pairs["problem"].is_null())
    digests, lengths = np.zeros((2, len(pairs)), DIGEST), np.ones((2, len(pairs)), np.float32)
    usable, done = pairs.take(rows), 0
    if reads_images and not part.towers:
        digests[0, rows] = digests_of(part.images(usable))
    if part.options.needs_captions and not part.towers:
        digests[1, rows] = digests_of(each.encode() for each in usable["caption"].to_pylist())
    for batch in part.vectors(usable) if part.towers else ():
        own, done = rows[done : done + len(batch[0])], done + len(batch[0])
        for side, vectors in enumerate(batch):
            digests[side, own] = digests_of(vector.tobytes() for vector in vectors)
            lengths[side, own] = lengths_of(vectors)
    is_bad = np.isnan(lengths).any(axis=0)
    problems[is_bad], lengths[:, is_bad] = BAD_VECTOR, 1
    pairs = pairs.drop_columns("problem").append_column("problem", pa.array(problems, pa.string()))
    for number, tower in enumerate(("image", "text")):
        pairs = pairs.append_column(tower, pa.array(digests[number].tolist(), pa.binary()))
        pairs = pairs.append_column(f"{tower}_length", pa.array(lengths[number]))
    return pairs


def write_skipped(url: str, listings: list[PartListing]) -> pl.DataFrame:
    """Write the table of the pairs that cannot be used, and return it."""
    rows = []
    for listing in (each for each in listings if each.problems):
        pairs = pl.DataFrame(arrow.read_table(listing.url, ["source", "key"])).select(
            "source", "key"
        )
        rows += [(*pairs.row(row), why) for row, why in sorted(listing.problems.items())]
    table = pl.DataFrame(rows, dict.fromkeys(("source", "key", "reason"), pl.String), orient="row")
    arrow.write_parquet(url, table)
    return table
