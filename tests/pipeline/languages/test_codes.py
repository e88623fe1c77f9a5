import pytest

from equipoise.pipeline.languages import detection
from equipoise.pipeline.languages.codes import code_of, with_codes


@pytest.mark.parametrize(
    ("code", "names"),
    [
        ("de", ["de", " DE ", "ｄｅ.", "de-AT", "de_DE.UTF-8", "deu", "ger", "deu_Latn", "German"]),
        ("zh", ["zh-Hant", "zh_CN", "cmn_Hans", "__label__zh", "Chinese (Simplified)"]),
        ("he", ["iw", "heb", "hebrew"]),
        ("no", ["no", "nb", "nb-NO", "nob_Latn", "nor", "Norwegian", "Norwegian Bokmål"]),
        ("nn", ["nn", "nno_Latn"]),
        ("sq", ["sq", "als_Latn", "Tosk Albanian", "alb"]),
        ("gsw", ["als", "__label__als", "gsw_Latn"]),
        ("ps", ["pbt_Arab", "pus", "Pashto"]),
        ("yi", ["ydd_Hebr", "ji"]),
        ("mg", ["plt_Latn", "mlg"]),
        ("ku", ["kmr_Latn", "kur"]),
        ("ckb", ["ckb_Arab"]),
        ("ceb", ["ceb", "Cebuano"]),
        ("und", [None, "", "und", "NaN", "unknown", "nolang"]),
        (None, ["7", "a dog", "../en", "README"]),
    ],
)
def test_a_language_has_one_code_however_it_is_written(code, names):
    assert [code_of(name) for name in names] == [code] * len(names)


def test_detection_gives_the_codes_that_lists_and_columns_get():
    codes = {detection._RENAMED.get(each, each) for each in detection.load_identifier().codes}
    assert len(codes) > 130
    assert {code_of(each) for each in codes} == codes
    assert codes >= {*detection._NEVER_LATIN.split(), *detection._PRIOR_ODDS}


def test_only_what_is_compared_with_the_language_becomes_a_code():
    sql = "LANGUAGE not in ('nb', 'German', 'x y') or language='iw' or source_language = 'nb'"
    assert with_codes(sql) == (
        "LANGUAGE not in ('no', 'de', 'x y') or language='he' or source_language = 'nb'"
    )
