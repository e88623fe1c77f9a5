"""Counts what loaders would lose of the written shards, and words the warnings."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import chain
from typing import Any, Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from equipoise.core.compiled import Array
from equipoise.core.errors import quote
from equipoise.core.pictures import CRASHED
from equipoise.pipeline.formats.fields.images import EXTENSIONS

# The default of open_clip's `--image-key`.
_OPEN_CLIP_READS = ("jpg", "png", "jpeg", "webp")
_SAMPLES_THAT_DATASETS_TYPES_BY = 5
# Of extensions, and of fields.
_MOST_COUNTED, _MOST_NAMED = 200, 5

# The warning for each kind of problem that a sample can have.
_PROBLEMS = {
    "image": "{count:,} of the written images are not whole images. That of {sample} is {cause}. "
    "--check-images drops them.",
    "conversion": "{count:,} images could not be converted, and were written as they were. For "
    "{sample}, the cause is: {cause}. --check-images drops those that do not decode.",
    "json": "{count:,} of the written JSON members are beyond repair, and Hugging Face datasets "
    "and Ray Data stop at the first. That of {sample} is {cause}. Repair them in the pool.",
}


@dataclass
class Findings:
    """What was noticed while writing one or more shards. Its fields are JSON values."""

    # How many samples have their image under each extension, and how many have each other member.
    images: dict[str, int] = field(default_factory=dict)
    others: dict[str, int] = field(default_factory=dict)
    # How many have a value in each field of their JSON, and the fields that the first ones fill.
    fields: dict[str, int] = field(default_factory=dict)
    first_fields: list[str] | None = None
    # By kind: how many there were, and the output key and the cause of the one to name.
    problems: dict[str, list[Any]] = field(default_factory=dict)

    def count_members(self, extensions: pa.Array, starts: Array) -> None:
        """Count the members of some samples, each of which has those from its start on."""
        known = pa.array(EXTENSIONS, extensions.type)
        ranks = pc.index_in(extensions, known).fill_null(len(known)).to_numpy()
        best = np.repeat(np.minimum.reduceat(ranks, starts), np.diff(starts, append=len(ranks)))
        is_image = (ranks == best) & (ranks < len(known))
        images, others = (_counts(extensions.filter(each)) for each in (is_image, ~is_image))
        self.add(Findings(images, others))

    def count_fields(self, filled: dict[int, list[str]], sample_of: Array) -> None:
        """Count the JSON fields that have a value, given by member."""
        firsts = range(np.searchsorted(sample_of, _SAMPLES_THAT_DATASETS_TYPES_BY))
        first_fields = sorted({name for member in firsts for name in filled.get(member, ())})
        counts = dict(sorted(Counter(chain.from_iterable(filled.values())).items()))
        self.add(Findings(fields=counts, first_fields=first_fields))

    def note(
        self, kind: Literal["image", "conversion", "json"], found: Iterable[tuple[str, str]]
    ) -> None:
        """Note problems of one kind, each as a sample's output key and the cause."""
        for key, cause in found:
            self.add(Findings(problems={kind: [1, key, cause]}))

    def add(self, other: "Findings") -> None:
        """Add the findings of more samples."""
        if self.first_fields is None:
            self.first_fields = other.first_fields
        for ours, theirs in zip(self._tallies, other._tallies, strict=True):
            for name, count in theirs.items():
                if name in ours or len(ours) < _MOST_COUNTED:
                    ours[name] = ours.get(name, 0) + count
        for kind, (count, *example) in other.problems.items():
            before, *earlier = self.problems.get(kind, [0, *example])
            # A crash is named before anything else, since it would also end a trainer.
            named = min(earlier, example, key=lambda each: (CRASHED not in each[1], each))
            self.problems[kind] = [before + count, *named]

    @property
    def _tallies(self) -> tuple[dict[str, int], ...]:
        return self.images, self.others, self.fields

    def warnings(self) -> Iterator[str]:
        """Word a warning for each way in which a loader would lose samples."""
        total = sum(self.images.values())
        if skipped := {k: n for k, n in self.images.items() if k not in _OPEN_CLIP_READS}:
            yield (
                f"open_clip silently skips {sum(skipped.values()):,} of the {total:,} samples, for "
                f"the extensions of their images: {_listed(skipped)}. --image-format jpg converts "
                "them."
            )
        if len(self.images) > 1:
            yield (
                f"The shards mix image extensions: {_listed(self.images)}. Hugging Face datasets "
                "takes its columns from the first samples, so it refuses the shards or loses at "
                f"least {total - max(self.images.values()):,} images. --image-format jpg gives all "
                "one extension."
            )
        if partial := {name: count for name, count in self.others.items() if count < total}:
            yield (
                f"Only some of the {total:,} samples have these members: {_listed(partial)}. "
                "Hugging Face datasets drops them or refuses the shards, unless it is given "
                "`features`."
            )
        elif late := {k: n for k, n in self.fields.items() if k not in (self.first_fields or ())}:
            yield (
                "These JSON fields are empty in the first samples and have values later: "
                f"{_listed(late)}. Hugging Face datasets drops them or refuses the shards, unless "
                "it is given `features`."
            )
        for kind, (count, output_key, cause) in sorted(self.problems.items()):
            row, _, key = output_key.split("_", 2)
            sample = f"sample {quote(key)} (row {int(row):,} of report/samples)"
            yield _PROBLEMS[kind].format(count=count, sample=sample, cause=cause)


def _counts(extensions: pa.Array) -> dict[str, int]:
    return {each["values"]: each["counts"] for each in pc.value_counts(extensions).to_pylist()}


def _listed(counts: dict[str, int]) -> str:
    ordered = Counter(dict(sorted(counts.items()))).most_common()
    named = [f"{count:,} {name}" for name, count in ordered[:_MOST_NAMED]]
    return ", ".join(named + ["others"] * (len(ordered) > _MOST_NAMED))
