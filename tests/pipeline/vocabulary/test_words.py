import random
import re

import pyarrow as pa
import pytest

from equipoise.pipeline import KeywordIndex
from equipoise.pipeline.matching import numbering
from equipoise.pipeline.vocabulary.words import number_words


def words(*texts):
    found = [[]]
    for tokens, ids in number_words(pa.array(texts, pa.large_string())):
        assert len(set(tokens.to_pylist())) == len(tokens)
        for token in tokens.take(ids).to_pylist():
            found[-1].append(token) if token else found.append([])
    return found[:-1]


@pytest.mark.parametrize(("distinct", "tokens"), [(1 << 19, 1 << 24), (40, 1 << 24), (1 << 19, 99)])
def test_the_kernel_agrees_with_plain_python_however_small_its_table(monkeypatch, distinct, tokens):
    monkeypatch.setattr(numbering, "_DISTINCT", distinct)
    monkeypatch.setattr(numbering, "_TOKENS", tokens)
    rng = random.Random(0)
    texts = ["".join(rng.choices("abCÉ1" * 3 + " -", k=rng.randrange(90))) for _ in range(2000)]
    assert words(*texts) == [re.findall(r"\w+|-", text.lower()) for text in texts]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("黑色的狗在草地上奔跑", "黑色 的 狗 在 草地 上 奔跑"),
        ("公園で写真を撮る", "公園 で 写真 を 撮る"),
        ("สุนัขวิ่งบนสนาม", "สุนัข วิ่ง บน สนาม"),
        ("iPhone手机\nNikeรองเท้า", "iphone 手机 nike รองเท้า"),
        ("Große Straße, ΓΆΤΑ σκύλος", "große straße , γάτα σκύλος"),
        ("Cafe\u0301 L’Été", "café l'été"),
        ("काला कुत्ता 검은 개 كلب أسود", "काला कुत्ता 검은 개 كلب أسود"),
    ],
)
def test_every_script_gives_words_that_the_matcher_finds_again(text, expected):
    assert words(text, "next") == [expected.split(), ["next"]]
    assert KeywordIndex(expected.split(), ignore_case=True).match([text]).toarray().all()


def test_a_link_has_no_words():
    assert words("red https://cdn.shop.test/a/b.png?x=1 dress") == [["red", ".", "dress"]]
