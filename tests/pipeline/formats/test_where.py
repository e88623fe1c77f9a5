import json

import polars as pl
import pytest

from equipoise.pipeline import InputError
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
