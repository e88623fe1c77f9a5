import json
import re

import polars as pl
import pytest

from equipoise.pipeline import InputError
from equipoise.pipeline.formats.lists.keywords import read_target
from support.pools import jpeg, tar_bytes, write
from support.reading import Reading

ROWS = [
    {"caption": "a", "WIDTH": 1000, "score": 0.5, "code": "007", "safe": True},
    {"caption": "bb", "WIDTH": 90, "score": float("nan"), "code": "7", "safe": False},
    {"caption": "ccc", "WIDTH": None, "score": 0.1, "code": "70", "safe": True},
]


@pytest.fixture(params=["csv", "parquet", "jsonl", "tar"])
def pool(request, tmp_path):
    path = tmp_path / f"pool.{request.param}"
    if request.param == "tar":
        members = [
            each
            for key, row in enumerate(ROWS)
            for each in ((f"{key}.jpg", jpeg(key)), (f"{key}.json", json.dumps(row)))
        ]
        return write(path, tar_bytes(members))
    if request.param == "jsonl":
        return write(path, "\n".join(map(json.dumps, ROWS)))
    getattr(pl.DataFrame(ROWS), f"write_{request.param}")(path)
    return path


@pytest.mark.parametrize(
    ("condition", "kept"),
    [
        ("width >= 200", ["a"]),
        ("score > 0.3", ["a"]),
        ("code = '007' OR width IS NULL", ["a", "ccc"]),
        ("safe AND LENGTH(caption) > 1", ["ccc"]),
    ],
)
def test_a_condition_means_the_same_in_every_format(pool, condition, kept):
    read = Reading(pool, where=condition)
    assert [
        text for text, reason in zip(read.captions, read.dropped, strict=True) if reason != "where"
    ] == kept


def test_a_dotted_name_reaches_into_json(tmp_path):
    lines = ['{"text": "a", "exif": {"iso": 100}}', '{"text": "b", "exif": {"iso": 800}}']
    assert Reading(
        write(tmp_path / "t.jsonl", "\n".join(lines)), where="exif.iso < 200.5"
    ).dropped == [None, "where"]


@pytest.mark.parametrize(
    ("condition", "message"),
    [
        ("width > 1 oops", "--where"),
        ("width > AVG(width)", "aggregate"),
        ("height > 1", "no column 'height'"),
        ("width > 1", "holds the text 'wide'"),
        ("caption", "cannot be applied"),
    ],
)
def test_a_condition_that_cannot_hold_is_refused(tmp_path, condition, message):
    with pytest.raises(InputError, match=message):
        Reading(write(tmp_path / "t.csv", "caption,width\na,5\nb,wide\n"), where=condition)


def kept_by(tmp_path, condition, cells):
    rows = "".join(f"{row}\t{cell}\t5\n" for row, cell in enumerate(cells))
    read = Reading(write(tmp_path / "t.tsv", f"caption\tscore\tleast\n{rows}"), where=condition)
    return [cell for cell, reason in zip(cells, read.dropped, strict=True) if not reason]


@pytest.mark.parametrize(
    "condition",
    [
        "score > 5.0",
        "5e0 < score",
        "NOT score <= 5.0 AND least = 5",
        "score BETWEEN 5.0 AND 20.0",
        "score IN (10.5, 11.5)",
        "COALESCE(score, 0.0) > 5.0",
        "score * 2 > 10.0",
        "score > least",
    ],
)
def test_a_comparison_with_a_number_is_numeric_or_names_the_cell(tmp_path, condition):
    assert kept_by(tmp_path, condition, ["10.5", "2.5", "N/A"]) == ["10.5"]
    cells = ["10.5", "2.5", "unknown"]
    with pytest.raises(InputError, match=r"'score' holds the text 'unknown'.*TRY_CAST") as refusal:
        kept_by(tmp_path, condition, cells)
    advice = re.search(r"TRY_CAST\(.*?\)", str(refusal.value))[0]
    assert kept_by(tmp_path, condition.replace("score", advice), cells) == ["10.5"]


def test_text_is_still_compared_with_text(tmp_path):
    cells = ["10.5", "unknown"]
    assert kept_by(tmp_path, "score = 'unknown' AND least > 1.5", cells) == ["unknown"]
    assert kept_by(tmp_path, "SUBSTR(score, 1, 2) = '10' OR score = least", cells) == ["10.5"]


@pytest.mark.parametrize(
    "cells",
    [
        ["1234.5", "0.5", "1000"],
        ["1,234.5", "50%", "1,000"],
        ["1.234,5", "0,5", "1.000"],
        ["1\u202f234,5", "50 %", "1 000"],
        ["1'234.5", "5E-1", "+1'000"],
    ],
)
def test_marks_follow_one_rule_in_conditions_and_weights(tmp_path, cells):
    assert kept_by(tmp_path, "score IN (1234.5, 0.5, 1000.0)", cells) == cells
    rows = "".join(f"{name}\t{cell}\n" for name, cell in zip("abc", cells, strict=True))
    target = write(tmp_path / "target.tsv", f"keyword\tweight\n{rows}")
    assert read_target(str(target), None, []) == {"a": 1234.5, "b": 0.5, "c": 1000}


@pytest.mark.parametrize(
    ("cells", "message"),
    [(["1,234", "7"], "'1,234', whose comma could"), (["0,5", "0.25"], "decimal marks differ")],
)
def test_an_ambiguous_number_is_refused(tmp_path, cells, message):
    with pytest.raises(InputError, match=message):
        kept_by(tmp_path, "score > 0.3", cells)
