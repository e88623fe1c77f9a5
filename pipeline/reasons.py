"""Why a pair that was read is not in the output. The first reason that applies is the one given."""

from collections.abc import Iterable
from enum import IntEnum
from typing import Any

import numpy as np


class Reason(IntEnum):
    """The numbers are stored in run folders, so they never change."""

    NONE = 0
    DAMAGED = 1
    NO_IMAGE = 2
    NO_CAPTION = 3
    EMPTY_CAPTION = 4
    WHERE = 5
    EXCLUDED = 6
    DUPLICATE = 7
    NO_MATCH = 8
    ZERO_WEIGHT = 9
    NOT_SAMPLED = 10
    NO_WEIGHT = 11
    NO_LIST = 12
    BAD_IMAGE = 13
    HUGE_IMAGE = 14

    @property
    def label(self) -> str:
        return self.name.lower()


# In the order in which they apply.
MEANINGS = {
    "damaged": "it could not be read, and --skip-bad passed over it",
    "no_image": "it has no image",
    "no_caption": "it has no caption member or field",
    "bad_image": "its image does not decode, which --check-images found",
    "huge_image": "its image has too many pixels to decode, which --check-images found",
    "empty_caption": "its caption is blank, null or NaN",
    "where": "its metadata does not satisfy --where",
    "excluded": "its image is in an excluded set",
    "duplicate": "another pair, which stayed, is the same under --dedup",
    "no_list": "there is no keyword list for its language",
    "no_match": "its caption matches no keyword",
    "no_weight": "its --weight is null, as when a joined table has no score for it",
    "zero_weight": "--weight gives it 0, or a target gives its keywords or its value no share",
    "not_sampled": "it was eligible, and the sampler drew no copy of it",
}


def count_reasons(codes: Any) -> list[int]:
    return list(np.bincount(codes, minlength=len(Reason)).tolist())


def by_label(counts: Iterable[int]) -> dict[str, int]:
    """The reasons that dropped any pair."""
    found = {reason.label: int(count) for reason, count in zip(Reason, counts, strict=True)}
    return {label: found[label] for label in MEANINGS if found[label]}


def describe_counts(counts: Iterable[int]) -> str:
    return ", ".join(f"{count:,} dropped as {label}" for label, count in by_label(counts).items())
