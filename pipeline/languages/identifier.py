"""Runs py3langid's model on many texts at once, which its own functions do one by one.

The model is naive Bayes on byte n-grams. A finite automaton finds the n-grams of a text.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
import polars as pl

from equipoise.core.compiled import Array, one_array, string_buffers


@dataclass(frozen=True)
class Identifier:
    """Gives the probability of each language for a text."""

    # The code of each column. A language that is written in two scripts has two.
    codes: list[str]
    # State s goes to `transitions[starts[s] + byte]`, and there finds `ngrams[state]`, or -1.
    transitions: Array
    starts: Array
    ngrams: Array
    # The log-likelihoods, with a row for each n-gram, and the log-priors.
    weights: Array
    priors: Array

    def probabilities(self, texts: pl.Series) -> Array:
        """Return a row for each text. A text without a known n-gram fits all languages equally."""
        from scipy.sparse import csr_array

        arrow = texts.str.normalize("NFC").to_arrow(compat_level=pl.CompatLevel.oldest())
        data, offsets = string_buffers(one_array(arrow))
        found = self._ngrams_ending_at(data, offsets)
        is_known = found >= 0
        bounds = np.concatenate([[0], np.cumsum(is_known)])[offsets]
        ones = np.ones(bounds[-1], np.float32)
        counts = csr_array((ones, found[is_known], bounds), (len(texts), len(self.weights)))
        counts.sum_duplicates()
        scores = counts.log1p() @ self.weights + self.priors
        scores[np.diff(counts.indptr) == 0] = 0
        # The library's temperature, which keeps long texts from being too sure.
        scores /= np.sqrt(np.maximum(np.diff(offsets), 1), dtype=np.float32)[:, None]
        odds = np.exp(scores - scores.max(1, keepdims=True))
        return np.asarray(odds / odds.sum(1, keepdims=True))

    def _ngrams_ending_at(self, data: Array, offsets: Array) -> Array:
        """Find the n-gram that ends at each byte, stepping through all texts side by side."""
        found = np.full(len(data), -1, np.int32)
        places, ends = offsets[:-1], offsets[1:]
        states = np.zeros(len(places), np.intp)
        while (goes_on := places < ends).any():
            places, ends, states = places[goes_on], ends[goes_on], states[goes_on]
            states = self.transitions[self.starts[states] + data[places]]
            found[places] = self.ngrams[states]
            places += 1
        return found


@cache
def load_identifier() -> Identifier:
    """Load the model that comes with py3langid."""
    from py3langid.langid import MODEL_FILE, LanguageIdentifier

    model = LanguageIdentifier.from_model_file(MODEL_FILE)
    return Identifier(
        codes=list(model.nb_classes),
        transitions=np.asarray(model.tk_nextmove),
        starts=np.asarray(model.tk_row, np.intp) * 256,
        ngrams=np.asarray(model.tk_output, np.int32),
        weights=model.nb_ptc.astype(np.float32),
        priors=model.nb_pc,
    )
