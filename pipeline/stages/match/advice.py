"""Tries `--clean` and `--ignore-case` on a sample of the captions, to see if they matter."""

import numpy as np
import polars as pl
import pyarrow as pa

from equipoise.core.compiled import Array, one_array
from equipoise.core.errors import quote
from equipoise.core.execution.engine import Engine
from equipoise.pipeline.formats.fields import cleaning
from equipoise.pipeline.matching.index import KeywordIndex, match_rows
from equipoise.pipeline.reasons import Reason
from equipoise.pipeline.stages.pairs import Pairs

_CAPTIONS, _CAPTION_BYTES, _PARTITIONS = 1 << 17, 16 << 20, 16
_CLEANED = 500
_DIRTY_SHARE = 0.001
_CASE_GAIN = 0.2


def sample_captions(engine: Engine, pairs: Pairs) -> pa.Array:
    """Take evenly spaced captions of a large pool, and all of a small one."""
    chosen = pairs.partitions[:: -(-len(pairs.partitions) // _PARTITIONS)]
    stride = -(-int(pairs.sizes[chosen].sum()) // _CAPTIONS) or 1
    parts = engine.map("survey", _sample, chosen, pairs, stride, _CAPTION_BYTES // len(chosen))
    return pa.concat_arrays(parts)


def _sample(number: int, pairs: Pairs, stride: int, most_bytes: int) -> pa.Array:
    table = pairs.read(number, ["caption", "reason"])
    # The captions of dropped copies show as well as any how the pool is written.
    is_usable = np.isin(table["reason"], [Reason.NONE, Reason.EXCLUDED, Reason.DUPLICATE])
    captions = one_array(table["caption"].take(np.flatnonzero(is_usable)[::stride]))
    return captions.take(np.arange(0, len(captions), captions.nbytes // most_bytes + 1))


def cleaning_advice(captions: pa.Array) -> list[str]:
    """Advise `--clean` if it would change enough of these captions."""
    suspects = captions.filter(cleaning.suspects(captions))
    tried = suspects.to_pylist()[:: len(suspects) // _CLEANED + 1]
    changed = [(each, new) for each in tried if (new := cleaning.clean(each)) != each]
    share = len(changed) / len(tried) * len(suspects) / len(captions) if changed else 0
    if share < _DIRTY_SHARE:
        return []
    before, after = min(changed, key=lambda each: len(each[0]))
    return [
        f"About {share:.1%} of the captions hold HTML, marker tokens, percent-encoding or "
        f"mojibake, which is matched as words. --clean would undo it, and make {quote(before)} "
        f"into {quote(after)}."
    ]


def case_advice(captions: pa.Array, keywords: pl.Series, index: KeywordIndex) -> list[str]:
    """Advise `--ignore-case` if it would find many more matches in these captions."""
    texts = pl.Series(captions)
    spelling = keywords.str.to_lowercase()
    if index.ignore_case or (spelling.equals(keywords) and texts.str.to_lowercase().equals(texts)):
        return []
    # `Dog` and `dog` in one list would both match, which finds nothing new.
    word = (spelling.rank("dense") - 1).to_numpy().astype(np.int64)
    now = _captions_by_word(index, captions, word)
    folded = _captions_by_word(KeywordIndex(keywords, index.rule, True), captions, word)
    if folded.sum() <= (1 + _CASE_GAIN) * now.sum():
        return []
    top = int((folded - now).argmax())
    example = spelling[int((word == top).argmax())]
    return [
        f"Letter case hides many matches. In {len(captions):,} captions, --ignore-case would find "
        f"{folded.sum():,} where there are {now.sum():,}; for {quote(example)}, {folded[top]:,} "
        f"where there are {now[top]:,}."
    ]


def _captions_by_word(index: KeywordIndex, captions: pa.Array, word: Array) -> Array:
    indptr, indices = match_rows(index, captions)
    rows = np.repeat(np.arange(len(captions)), np.diff(indptr))
    found = np.sort(rows * len(word) + word[indices])
    distinct = found[np.diff(found, prepend=-1) > 0]
    return np.bincount(distinct % len(word), minlength=len(word))
