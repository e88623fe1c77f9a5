import pytest

from equipoise.pipeline.languages.codes import code_of


@pytest.mark.parametrize(
    ("code", "names"),
    [
        ("de", ["de", " DE ", "ｄｅ.", "de-AT", "de_DE.UTF-8", "deu", "ger", "deu_Latn", "German"]),
        ("zh", ["zh-Hant", "zh_CN", "cmn_Hans", "__label__zh", "Chinese (Simplified)"]),
        ("he", ["iw", "heb", "hebrew"]),
        ("ceb", ["ceb", "Cebuano"]),
        ("und", [None, "", "und", "NaN", "unknown", "nolang"]),
        (None, ["7", "a dog", "../en", "README"]),
    ],
)
def test_a_language_has_one_code_however_it_is_written(code, names):
    assert [code_of(name) for name in names] == [code] * len(names)
