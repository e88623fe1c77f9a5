"""What the baselines share, written as a user of the peer libraries would write it."""

from collections.abc import Iterable

import ahocorasick
import numpy as np
import polars as pl
from scipy.sparse import csr_matrix

THRESHOLD = 1000
_SPACING = {**{mark: f" {mark} " for mark in ",.;:?!`"}, "\t": " ", "\r": " ", "\n": " "}


def spaced(caption: str) -> str:
    for old, new in _SPACING.items():
        caption = caption.replace(old, new)
    return f" {caption} "


def spaced_column(captions: pl.Expr) -> pl.Expr:
    return " " + captions.str.replace_many(_SPACING) + " "


def automaton(keywords: Iterable[str]) -> ahocorasick.Automaton:
    built = ahocorasick.Automaton(ahocorasick.STORE_INTS)
    for number, keyword in enumerate(keywords):
        built.add_word(f" {keyword} ", number)
    built.make_automaton()
    return built


def match(built: ahocorasick.Automaton, captions: Iterable[str]) -> list[set[int]]:
    return [{number for _, number in built.iter(spaced(caption))} for caption in captions]


def as_matrix(rows: list, keywords: int) -> csr_matrix:
    indptr = np.cumsum([0, *map(len, rows)])
    indices = np.fromiter((number for row in rows for number in row), np.int32, indptr[-1])
    return csr_matrix((np.ones(len(indices)), indices, indptr), shape=(len(rows), keywords))


def balanced_weights(a: csr_matrix) -> np.ndarray:
    """One round of `balance`."""
    lengths, target = np.diff(a.indptr), np.minimum(a.sum(axis=0).A1, THRESHOLD)
    u = (lengths > 0) / (np.count_nonzero(lengths) * np.maximum(lengths, 1))
    mass = a.T @ u
    return u * (a @ (target / target.sum() / np.where(mass > 0, mass, 1)))


def subset(weights: np.ndarray, size: int) -> np.ndarray:
    """A mask of `size` distinct pairs, drawn by weight."""
    chosen = np.random.default_rng(0).choice(len(weights), size, replace=False, p=weights)
    return np.bincount(chosen, minlength=len(weights)) > 0
