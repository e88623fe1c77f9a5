import pickle
import random
import sys
import unicodedata

import numpy as np
import polars as pl
import pyarrow as pa
import pytest

from equipoise.pipeline import InputError, KeywordIndex
from equipoise.pipeline.matching import alphabet
from support.rules import check_against_plain_python, contains


def found(keywords, caption, rule="words", **options):
    row = KeywordIndex(keywords, rule, **options).match([caption])
    return [keywords[column] for column in sorted(row.indices)]


@pytest.mark.parametrize("ignore_case", [False, True])
@pytest.mark.parametrize("rule", ["words", "metaclip", "substring"])
def test_each_rule_agrees_with_plain_python(rule, ignore_case):
    rng = random.Random(f"{rule} {ignore_case}")
    assert sum(check_against_plain_python(rng, rule, ignore_case) for _ in range(6)) > 300


@pytest.mark.parametrize(
    ("caption", "keyword", "words", "metaclip"),
    [
        ("a (dog) here", "dog", True, False),
        ("dog/cat", "cat", True, False),
        ("in St. Louis", "St. Louis", True, False),
        ("一只小狗在跑", "小狗", True, False),
        ("the dog’s bowl", "dog's", True, False),
        ("the dog's bowl", "dog", False, False),
        ("cafe\u0301 au lait", "café", True, False),
        ("dog,cat", "cat", True, True),
        ("hot\tdog", "hot dog", True, True),
        ("hot  dog", "hot dog", True, False),
        ("dogma", "dog", False, False),
    ],
)
def test_words_is_lenient_where_metaclip_is_literal(caption, keyword, words, metaclip):
    assert bool(found([keyword], caption, "words")) == words
    assert bool(found([keyword], caption, "metaclip")) == metaclip


def test_overlapping_keywords_are_all_found_and_each_counts_once():
    keywords = ["new", "new york", "york city", "new york city", "city hall"]
    matrix = KeywordIndex(keywords).match(["new york city, new york"])
    assert matrix.toarray().tolist() == [[1, 1, 1, 1, 0]]


def test_a_phrase_never_spans_two_captions():
    assert KeywordIndex(["hot dog"]).match(["hot", "dog"]).nnz == 0


def test_a_long_word_with_the_right_hash_must_also_have_the_right_bytes():
    index = KeywordIndex(["abcdefghijklmnopqrstuvwx"])
    index._lexicon.spellings[0] = ord("X")
    assert index.match(["abcdefghijklmnopqrstuvwx"]).nnz == 0


@pytest.mark.parametrize(
    "wrap",
    [
        pa.array,
        pl.Series,
        lambda texts: pa.array(texts, pa.string_view()),
        lambda texts: pa.array(texts).dictionary_encode(),
        lambda texts: pa.chunked_array([texts[:1], texts[1:]], pa.string()),
        lambda texts: pa.array(["dog", *texts], pa.large_string()).slice(1),
    ],
)
def test_every_arrow_layout_gives_the_same_matrix(wrap):
    matrix = KeywordIndex(["cat", "dog"]).match(wrap(["a dog", None, "", "cat"]))
    assert matrix.toarray().tolist() == [[0, 1], [0, 0], [0, 0], [1, 0]]


def test_no_captions_or_no_keywords_give_an_empty_matrix():
    assert KeywordIndex(["a"]).match([]).shape == (0, 1)
    assert KeywordIndex([]).match(["a"]).shape == (1, 0)


def test_the_output_grows_when_captions_match_densely():
    keywords = ["a" * size for size in range(1, 41)] * 3
    matrix = KeywordIndex(keywords, "substring").match(["a" * 40] * 200)
    assert np.array_equal(matrix.toarray(), np.ones((200, 120)))


def test_a_caption_longer_than_a_batch_is_matched_to_its_end():
    assert found(["ssss", "end"], "ßß, " * 50_000 + "END", ignore_case=True) == ["ssss", "end"]


@pytest.mark.parametrize("rule", ["words", "metaclip"])
def test_tokens_are_the_same_wherever_a_vector_of_bytes_ends(rule):
    keywords = ["dog", "dog's", "s", "é'é", "小", "'", "dog ,", "s  é"]
    tails = ["dog's", "dog'", "'s", "é’é", "s  é小", "dog,", "dog"]
    captions = ["-" * pad + " " + tail for pad in range(54, 131) for tail in tails]
    found = KeywordIndex(keywords, rule).match(captions).toarray()
    assert found.tolist() == [[contains(rule, False, c, k) for k in keywords] for c in captions]


def test_a_list_with_more_words_than_keywords_is_indexed_whole():
    keywords = [" ".join(f"w{row}x{place}" for place in range(9)) for row in range(3000)]
    assert KeywordIndex(keywords).match(keywords).indices.tolist() == list(range(3000))


def test_a_pickled_index_matches_the_same():
    index = pickle.loads(pickle.dumps(KeywordIndex(["cat", "dog"])))
    assert index.match(["dog"]).indices.tolist() == [1]


def test_the_tables_cover_all_of_unicode():
    characters = [chr(code) for code in range(sys.maxunicode + 1)]
    folded = alphabet.alphabet("substring", True).rewrite_of
    assert np.flatnonzero(folded).tolist() == [ord(c) for c in characters if c.casefold() != c]
    changed = [ord(c) for c in characters if not unicodedata.is_normalized("NFC", c)]
    assert alphabet.changed_by_nfc()[changed].all()


@pytest.mark.parametrize(
    ("keywords", "rule", "message"),
    [("dog", "words", "single string"), (["x" * 2000], "words", "over 1,024"), ([], "x", "rule")],
)
def test_bad_arguments_are_refused(keywords, rule, message):
    with pytest.raises(InputError, match=message):
        KeywordIndex(keywords, rule)
