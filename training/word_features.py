"""Features as the preset `words` sees them: each caption's word ids in place of its vector."""

import hashlib
from collections import Counter
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from equipoise.core.errors import InputError
from equipoise.training.encoders.word_ids import MAX_WORDS, word_id_encoder, word_ids
from equipoise.training.features import Features
from equipoise.training.recipe import Recipe, WordArchitecture

_LEAST_COUNT = 2


@dataclass(frozen=True)
class WordFeatures(Features):
    """A folder's image features, and the words of its captions."""

    # The ids of the words that get a vector, in ascending order.
    vocabulary: tuple[int, ...]

    def vectors(self, part: int) -> tuple[Tensor, Tensor]:
        """The image features and the word ids, a row for each pair."""
        return super().vectors(part)[0], word_ids(self.pairs(part)["caption"])


def features_for(recipe: Recipe, features: Features) -> Features:
    """Return what this recipe's heads take: the features themselves, or their captions' words."""
    if not isinstance(recipe.architecture, WordArchitecture):
        return features
    counts, digest = Counter[int](), hashlib.sha256(features.digest.encode())
    for part in range(len(features.part_sizes)):
        ids = word_ids(features.pairs(part)["caption"])
        digest.update(ids.numpy().data)
        found, times = ids[ids > 0].long().unique(return_counts=True)
        counts.update(dict(zip(found.tolist(), times.tolist(), strict=True)))
    commonest = counts.most_common(recipe.architecture.max_vocabulary)
    if not (vocabulary := sorted(word for word, count in commonest if count >= _LEAST_COUNT)):
        raise InputError(
            f"No word occurs twice in the captions of {features.url}, so the preset `words` has "
            "nothing to learn. Check --caption."
        )
    changes: dict[str, Any] = {
        "digest": digest.hexdigest()[:32],
        "text_encoder": word_id_encoder().identity,
        "text_width": MAX_WORDS,
    }
    return WordFeatures(**vars(features) | changes, vocabulary=tuple(vocabulary))
