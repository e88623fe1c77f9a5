import io
import json

import polars as pl
import pytest

from equipoise.pipeline import InputError
from equipoise.pipeline.formats.lists.keywords import read_keywords, read_target
from support.pools import write

KEYWORDS = ["dog", "word", "café", "Washington, D.C.", "NA", "007", "hot dog"]
LINES = "\n".join(KEYWORDS) + "\n"
QUOTED = LINES.replace("Washington, D.C.", '"Washington, D.C."')


def parquet(**columns):
    pl.DataFrame(columns).write_parquet(content := io.BytesIO())
    return content.getvalue()


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("k.txt", LINES),
        ("k.txt", LINES.replace("\n", "\r\n").encode("utf-8-sig")),
        ("k.txt", LINES.replace("\n", "\r").encode("utf-16")),
        ("k.txt", LINES.encode("cp1252")),
        ("k.txt", "\n" + LINES.replace("\n", " \t\n\n\xa0").replace("t d", "t  d") + LINES),
        ("metadata.json", json.dumps([*KEYWORDS, " dog", ""])),
        ("k", json.dumps(KEYWORDS, indent=1).encode("utf-16")),
        ("k.csv", QUOTED),
        ("k.csv", "Keyword\n" + QUOTED),
        ("k.csv", "sep=,\nkeyword\n" + QUOTED),
        ("k.csv", "# exported in May\n# by the wiki job\nkeyword\n" + QUOTED),
        ("k.csv", "My list\n\nkeyword\n" + LINES),
        ("k.csv", QUOTED.replace("\n", ",,\n")),
        (
            "k.csv",
            ",keyword\n"
            + "".join(f"{row},{line}\n" for row, line in enumerate(QUOTED.splitlines())),
        ),
        ("k.parquet", parquet(anything=[*KEYWORDS, None])),
        ("k.parquet", parquet(count=range(7), keyword=KEYWORDS)),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 14 else "",
)
def test_a_list_saved_any_usual_way_gives_the_same_keywords(tmp_path, name, content):
    assert read_keywords(str(write(tmp_path / name, content)), None, []).to_list() == KEYWORDS


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("k.txt", " \n\n", "holds no keywords"),
        ("k.txt", "dog\n" + "x" * 2000, "line 2.*over the limit of 1 KiB"),
        ("k.txt", "dog\t5\ncat\t7\n", "this is a table"),
        ("k.txt", "собака".encode("cp1251"), "--encoding"),
        ("k.json", '{"dog": 1}', "not a list of keywords"),
        ("k.json", '["dog", ["cat"]]', "is not text"),
        ("k.json", '["dog",', "not valid JSON"),
        ("k.csv", "a,b\ndog,cat\n", "no column is called `keyword`"),
        ("k.pkl", b"\x80\x04\x95\x00", "a pickle"),
    ],
    ids=lambda value: value[:14] if isinstance(value, str) else "",
)
def test_a_bad_list_is_refused_with_its_cause(tmp_path, name, content, message):
    with pytest.raises(InputError, match=f"{name}.*{message}"):
        read_keywords(str(write(tmp_path / name, content)), None, [])


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("t.csv", "keyword,weight\ndog,0.5\ncafé,2\n"),
        ("t.csv", "dog,0.5\ncafé,2\n"),
        ("t.csv", "Weight;Keyword\r\n0,5; dog\r\n\r\n2;café\r\n0,5;dog\r\n".encode("cp1252")),
        ("t.txt", "Target\n\nterm\tmass\ndog\t50%\ncafé\t2e0\n".encode("utf-16")),
        ("t.json", '{"dog": 0.5, "café": 2}'),
        ("t.parquet", parquet(keyword=["dog", "café"], weight=[0.5, 2], note=["", ""])),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 14 else "",
)
def test_a_target_saved_any_usual_way_gives_the_same_weights(tmp_path, name, content):
    assert read_target(str(write(tmp_path / name, content)), None, []) == {"dog": 0.5, "café": 2}


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("cat,-1", "line 3.*not a keyword with a weight"),
        ("cat,nan", "line 3.*not a keyword with a weight"),
        ('cat,"1,234"', "line 3.*such as 1234.5"),
        ("cat", "line 3.*not a keyword with a weight"),
        ("cat,1,2", "line 3.*more than 2 fields"),
        ("dog,2", "line 3.*already has another weight"),
        ("cat,0", "no keyword has a weight above 0"),
    ],
)
def test_a_bad_target_is_refused_by_line(tmp_path, rows, message):
    with pytest.raises(InputError, match=message):
        read_target(str(write(tmp_path / "t.csv", f"keyword,weight\ndog,0\n{rows}\n")), None, [])
