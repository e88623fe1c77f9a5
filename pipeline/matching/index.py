"""The keyword index: flat arrays, so that all workers of a node share one copy."""

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.compute as pc

from equipoise.core.compiled import Array, one_array, readonly, string_buffers
from equipoise.core.errors import InputError, quote
from equipoise.pipeline import limits
from equipoise.pipeline.matching import trie
from equipoise.pipeline.matching.alphabet import RULES, Alphabet, alphabet, changed_by_nfc
from equipoise.pipeline.matching.characters import rows_holding
from equipoise.pipeline.matching.lexicon import Lexicon
from equipoise.pipeline.matching.search import search

if TYPE_CHECKING:
    from scipy.sparse import csr_matrix


class KeywordIndex:
    """Finds the keywords in captions, with the matcher that `curate` uses.

    Build it once, and call `match` on any number of batches. `len(index)` is the number of
    keywords.

    Args:
        keywords: The words and phrases to find. An empty keyword matches nothing.
        rule: `words` matches whole words, `metaclip` follows MetaCLIP's rule, and `substring` also
            matches inside words.
        ignore_case: Whether to match without regard to upper and lower case.

    Raises:
        InputError: If the rule is unknown, or the keywords are not text or exceed the size limits.
    """

    def __init__(
        self, keywords: Iterable[str], rule: str = "words", ignore_case: bool = False
    ) -> None:
        if rule not in RULES:
            raise InputError(f"rule must be one of {', '.join(RULES)}, not {quote(rule)}.")
        self.rule = rule
        self.ignore_case = ignore_case = bool(ignore_case)
        self._alphabet = alphabet(rule, ignore_case)
        self._unstable = changed_by_nfc() if rule == "words" else None
        texts = _as_strings(keywords, "keywords")
        _check_limits(texts)
        letters = alphabet(rule, ignore_case, for_keywords=True)
        self._lexicon, self._trie = trie.build(letters, *self._buffers(texts))

    def __len__(self) -> int:
        return len(self._trie.twins) - 1

    def match(self, captions: Any) -> "csr_matrix":
        """Find every keyword in each caption.

        Args:
            captions: A sequence of `str`, or an Arrow array of strings. A null caption matches
                nothing.

        Returns:
            A SciPy sparse matrix with a row for each caption and a column for each keyword, in the
            order given. An entry is 1 where the caption has the keyword. Within a row, the entries
            are stored in the order in which the keywords occur in the caption.
        """
        from scipy.sparse import csr_matrix

        indptr, indices = self._rows(captions)
        ones = np.ones(len(indices), np.int32)
        return csr_matrix((ones, indices, indptr), shape=(len(indptr) - 1, len(self)))

    def _rows(self, captions: Any) -> tuple[Array, Array]:
        data, offsets = self._buffers(_as_strings(captions, "captions"))
        # Unpickling may have made the tables writable, for which the kernel is not compiled.
        rule, ignore_case, *tables = self._alphabet
        letters = Alphabet(rule, ignore_case, *map(readonly, tables))
        lexicon = Lexicon(*map(readonly, self._lexicon))
        return search(letters, lexicon, trie.Trie(*map(readonly, self._trie)), data, offsets)

    def _buffers(self, texts: pa.Array) -> tuple[Array, Array]:
        return string_buffers(texts if self._unstable is None else composed(texts, self._unstable))


def composed(texts: pa.Array, unstable: Array | None = None) -> pa.Array:
    """In NFC. An index brings its own table, which spares each worker from making one."""
    marked = changed_by_nfc() if unstable is None else unstable
    return rewrite_rows_holding(texts, marked, lambda rows: rows.str.normalize("NFC"))


def rewrite_rows_holding(
    texts: pa.Array, marked: Array, rewrite: Callable[[pl.Series], pl.Series]
) -> pa.Array:
    """Slow work on only the texts that hold a marked character."""
    found = rows_holding(*string_buffers(texts), marked)
    if not found.any():
        return texts
    rewritten = rewrite(pl.Series(texts.filter(found))).to_arrow()
    return pc.replace_with_mask(texts, found, rewritten.cast(texts.type))


def match_rows(index: KeywordIndex, captions: pa.Array) -> tuple[Array, Array]:
    """The `indptr` and `indices` of `index.match(captions)`, without importing SciPy."""
    return index._rows(captions)


def _as_strings(values: Any, name: str) -> pa.Array:
    if isinstance(values, str | bytes):
        raise InputError(f"{name} must be a sequence of strings, not a single string.")
    try:
        if isinstance(values, pl.Series):
            values = values.to_arrow()
        if not isinstance(values, pa.Array | pa.ChunkedArray):
            values = pa.array(values, pa.large_string(), from_pandas=True)
        strings = one_array(values.cast(pa.large_string()))
    except (pa.ArrowException, UnicodeError) as error:
        raise InputError(f"{name} must be valid text: {error}") from error
    return strings.fill_null("") if strings.null_count else strings


def _check_limits(keywords: pa.Array) -> None:
    if len(keywords) > limits.KEYWORDS:
        raise InputError(f"{len(keywords):,} keywords are over the limit of {limits.KEYWORDS:,}.")
    sizes = np.diff(string_buffers(keywords)[1])
    if sizes.max(initial=0) > limits.KEYWORD_BYTES:
        longest = quote(keywords[int(sizes.argmax())].as_py())
        raise InputError(f"The keyword {longest} is over {limits.KEYWORD_BYTES:,} bytes long.")
