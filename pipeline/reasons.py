"""Why a pair that was read is not in the output. The first reason that applies is the one given."""

from collections.abc import Iterable
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np


class Reason(IntEnum):
    """The built-in reasons. Their numbers are stored in run folders, so they never change."""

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
        """The name that reports use."""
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

# What the report calls the reasons whose labels are not plain words already.
_TITLES = {
    "bad_image": "broken image",
    "where": "failed the filter",
    "excluded": "in an excluded set",
    "no_list": "no list for its language",
    "no_match": "no keyword",
    "no_weight": "no score",
    "not_sampled": "not drawn",
}


def title_of(label: str) -> str:
    """Put a reason's label into plain words."""
    return _TITLES.get(label, label.replace("_", " "))


# Leaves room for the reasons that filters declare themselves.
_MOST_REASONS = 32


@dataclass(frozen=True)
class Reasons:
    """The reasons that one job can give: the built-in ones, then those that its filters declare."""

    # The label and the meaning of each added reason. Their numbers follow those of `Reason`.
    added: tuple[tuple[str, str], ...] = ()

    @property
    def labels(self) -> list[str]:
        """The label of each reason, by its number."""
        return [*(reason.label for reason in Reason), *dict(self.added)]

    @property
    def meanings(self) -> dict[str, str]:
        """The meaning of each label, in the order in which the reasons apply."""
        built_in, after_filters = list(MEANINGS.items()), list(MEANINGS).index("no_list")
        return dict([*built_in[:after_filters], *self.added, *built_in[after_filters:]])

    def adding(self, label: str, meaning: str) -> "Reasons":
        """Return these reasons and a new one, which takes the next number."""
        if label in self.labels or len(self.labels) == _MOST_REASONS:
            raise ValueError(f"{label!r} is a reason already, or there is no room for another")
        return Reasons((*self.added, (label, meaning)))

    def by_label(self, counts: Iterable[int]) -> dict[str, int]:
        """Label the result of `count_reasons`, leaving out the reasons that dropped nothing."""
        found = dict(zip(self.labels, counts, strict=False))
        return {label: int(found[label]) for label in self.meanings if found[label]}

    def describe(self, counts: Iterable[int]) -> str:
        """Put the result of `count_reasons` into words."""
        return ", ".join(f"{n:,} dropped as {label}" for label, n in self.by_label(counts).items())


def count_reasons(codes: Any) -> list[int]:
    """Count the pairs that have each reason's number."""
    return list(np.bincount(codes, minlength=_MOST_REASONS).tolist())
