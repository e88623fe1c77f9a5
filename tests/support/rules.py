"""The three matching rules in plain Python, and seeded text that strains them."""

import unicodedata

import regex

from equipoise.pipeline import KeywordIndex

UNSPACED = r"\p{Han}\p{Hiragana}\p{Katakana}\p{Thai}\p{Lao}\p{Khmer}\p{Myanmar}\p{Tibetan}ー"
LETTER, IN_RUN = rf"[\p{{L}}--[{UNSPACED}]]", rf"[[\p{{L}}\p{{N}}\p{{M}}]--[{UNSPACED}]]"
TOKEN = regex.compile(rf"(?V1)(?:{IN_RUN}|(?<={LETTER})'(?={LETTER}))+|[^\p{{White_Space}}_]")


def contains(rule, ignore_case, caption, keyword):
    if rule == "words":
        caption, keyword = (unicodedata.normalize("NFC", text) for text in (caption, keyword))
    if ignore_case:
        caption, keyword = caption.casefold(), keyword.casefold()
    if rule == "words":
        caption, keyword = (
            " ".join(TOKEN.findall(text.replace("’", "'"))) for text in (caption, keyword)
        )
    if rule == "metaclip":
        caption = regex.sub(r"[\t\r\n]", " ", regex.sub(r"([,.;:?!`])", r" \1 ", caption))
    edge = "" if rule == "substring" else " "
    return bool(keyword) and edge + keyword + edge in edge + caption + edge


PIECES = [
    *["a", "b", "A", "ab", "dog", "Dog", "7", "_", "\0", "é", "e\u0301", "É", "ß", "SS", "İ", "ΐ"],
    *["小", "狗", "か", "ー", "ก", "\u0e31", "한", "\u1112\u1161", "😀", "𐐀", "\u212b", "\u0323"],
    *["x" * 7, "x" * 8, "x" * 15, "x" * 16, "y" * 23 + "z", "y" * 12 + "z" + "y" * 11],
    *[" "] * 14,
    *["\t", "\n", "\r", "\xa0", "\u3000", "'", "'", "’", ",", ".", "!", "`", "-", "(", "/"],
]


def random_text(rng, most):
    return "".join(rng.choices(PIECES, k=rng.randint(0, most)))


def check_against_plain_python(rng, rule, ignore_case):
    """Returns the number of matches that it checked."""
    captions = [random_text(rng, 14) for _ in range(70)]
    keywords = [random_text(rng, 3) for _ in range(25)]
    for caption in rng.choices(captions, k=25):
        start = rng.randint(0, len(caption))
        keywords += [caption[start : start + rng.randint(0, 30)], rng.choice(caption.split(" "))]
    matrix = KeywordIndex(keywords, rule, ignore_case).match(captions)
    for caption, row in zip(captions, matrix, strict=True):
        expected = [
            j for j, word in enumerate(keywords) if contains(rule, ignore_case, caption, word)
        ]
        assert sorted(row.indices) == expected, (caption, keywords)
    return matrix.nnz
