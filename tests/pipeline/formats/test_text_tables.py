import csv
import gzip
import io
import json
import random
import re

import pytest

from equipoise.pipeline import InputError
from equipoise.pipeline.formats.tables import records, survey
from support.pools import write
from support.reading import Reading

CAPTIONS = ["a dog", "café, naïve", 'say "hi"', "two\nlines", "NA", "null", "007", "=1+1; x"]
KEYS = [f"img.{number:03d}" for number in range(len(CAPTIONS))]


def delimited(separator=",", header=("id", "caption"), **dialect):
    writer = csv.writer(text := io.StringIO(), delimiter=separator, lineterminator="\n", **dialect)
    writer.writerows([header, *zip(KEYS, CAPTIONS, strict=True)])
    return text.getvalue()


CSV = delimited()
JSONL = "".join(
    json.dumps({"id": key, "text": text}) + "\n" for key, text in zip(KEYS, CAPTIONS, strict=True)
)
SAME_AS_CLEAN = {
    "clean": CSV,
    "tabs": delimited("\t"),
    "semicolons": delimited(";"),
    "bars": delimited("|"),
    "all quoted": delimited(quoting=csv.QUOTE_ALL),
    "Excel's hint": "sep=;\n" + delimited(";"),
    "mark": CSV.encode("utf-8-sig"),
    "UTF-16": delimited("\t").encode("utf-16"),
    "UTF-16 unmarked": CSV.encode("utf-16-be"),
    "Windows-1252": CSV.encode("cp1252"),
    "CRLF": CSV.replace("\n", "\r\n"),
    "CR": CSV.replace("\n", "\r"),
    "no last line break": CSV.rstrip(),
    "title": "Photo captions, May export\n\n" + CSV,
    "title padded by a spreadsheet": "Captions,\n,\n" + CSV,
    "empty rows": "\n" + CSV.replace("\nimg", "\n\n,\n \nimg") + ",\n\n",
    "empty last column": CSV.replace("\nimg", ",\nimg").rstrip() + ",\n",
    "upper case": delimited(header=("ID", " TEXT ")),
    "called title": delimited(header=("key", "Title")),
    "a space after each comma": re.sub(r"(?m)^(id|img\.\d+),", r"\1, ", CSV),
    "gzip": gzip.compress(CSV.encode()),
    "JSON Lines": JSONL,
    "JSON Lines from Windows": JSONL.replace("\n", "\r\n\r\n").encode("utf-16"),
}


@pytest.mark.parametrize("kind", SAME_AS_CLEAN)
def test_an_ordinary_table_gives_the_rows_of_a_clean_one(tmp_path, kind):
    read = Reading(write(tmp_path / "table.csv", SAME_AS_CLEAN[kind]))
    assert (read.keys, read.captions, set(read.dropped)) == (KEYS, CAPTIONS, {None})


RAW = ['"Yes" she said', '12" pizza', '"quoted"', '"never closed', "plain", 'closes late"']


@pytest.mark.parametrize("line", ["{caption}\t{url}\n", "{url}\t{caption}\n"])
def test_a_headerless_tsv_that_never_quotes_keeps_its_quotes(tmp_path, line):
    text = "".join(line.format(caption=caption, url="http://example.test/1") for caption in RAW)
    read = Reading(write(tmp_path / "train.tsv", text))
    assert (read.captions, read.keys) == (RAW, list("012345"))


def test_a_first_caption_that_is_a_column_name_does_not_make_a_header(tmp_path):
    text = "title\thttp://example.test/1\na dog\thttp://example.test/2\n"
    assert Reading(write(tmp_path / "train.tsv", text)).captions == ["title", "a dog"]


def test_one_unescaped_quote_in_a_table_that_quotes_is_text(tmp_path):
    text = 'id\tcaption\n1\t"say ""hi"""\n2\t12" pizza\n3\t"Yes" she said\n'
    assert Reading(write(tmp_path / "t.tsv", text)).captions == ['say "hi"', *RAW[1::-1]]


def test_a_single_column_keeps_its_commas(tmp_path):
    text = 'caption\nred, white\n"blue, green"\ntext, design\n'
    assert Reading(write(tmp_path / "t.csv", text)).captions == [
        "red, white",
        "blue, green",
        "text, design",
    ]


@pytest.mark.parametrize(
    ("content", "message", "option", "captions"),
    [
        (
            'text\tid\n"a\t1\nb"\t2\n',
            "--quotes csv or --quotes none",
            {"quotes": "none"},
            ['"a', 'b"'],
        ),
        (
            "id,caption\n1,собака\n".encode("cp1251"),
            "line 2.*--encoding",
            {"encoding": "cp1251"},
            ["собака"],
        ),
        (
            "id,caption\n1,żółw\n".encode("cp1250"),
            "line 2.*--encoding",
            {"encoding": "cp1250"},
            ["żółw"],
        ),
        ("a dog\na cat\n", "--no-header", {"header": False}, ["a dog", "a cat"]),
        (
            "id,blurb\n1,a dog\n",
            "--caption; the columns are 'id', 'blurb'",
            {"caption": "blurb"},
            ["a dog"],
        ),
        (
            "1\ta dog\tein Hund\n2\ta cat\tKatze\n",
            "--caption 1 to --caption 3",
            {"caption": "3"},
            ["ein Hund", "Katze"],
        ),
        ("caption,caption\na,b\n", "two columns are called", {"caption": "2"}, ["b"]),
        ("Text,TEXT\na,b\n", "could both be", {"caption": "TEXT"}, ["b"]),
    ],
)
def test_an_ambiguous_table_names_the_option_that_settles_it(
    tmp_path, content, message, option, captions
):
    path = write(tmp_path / "t.csv", content)
    with pytest.raises(InputError, match=f"t.csv.*{message}"):
        Reading(path)
    assert Reading(path, **option).captions == captions


def test_a_guessed_code_page_and_a_skipped_title_are_mentioned(tmp_path):
    path = write(tmp_path / "t.csv", SAME_AS_CLEAN["title"].encode("cp1252"))
    guess, title = Reading(path).notes.warnings
    assert "Windows-1252" in guess
    assert "header on line 3" in title


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('id,caption\n1,"a\ndog"\n2,red, white\n3,cat\n', "line 4: 3 fields where the table has 2"),
        ("id,caption\n1,dog\n2\n3,cat\n", "line 3: 1 fields"),
        (b"id,caption\n1,caf\xc3\xa9\n2,cut \xe2\x80\n3,cat\n", "line 3: byte 0xe2 is not valid"),
        ('{"text": "dog"}\n\n{"text": "cu\n{"text": "cat"}\n', "line 3: not valid JSON"),
        (
            '{"text": "dog"}\n{"text": {"en": "x"}}\n{"text": "cat"}\n',
            "line 2: the caption is unreadable",
        ),
    ],
)
def test_a_broken_row_is_named_by_its_line_or_counted(tmp_path, content, message):
    path = write(tmp_path / "t.txt", content)
    with pytest.raises(InputError, match=f"t.txt, {message}"):
        Reading(path)
    assert Reading(path, skip_bad=True).dropped == [None, "damaged", None]


def test_json_lines_count_null_nan_and_absent_captions_as_empty(tmp_path):
    lines = ['{"text": 7}', '{"text": null}', '{"text": NaN}', '{"id": 1}', '{"text": ["a", "b"]}']
    read = Reading(write(tmp_path / "t.jsonl", "\n".join(lines)))
    assert read.captions == ["7", None, None, None, "a", "b"]
    assert read.dropped == [None, *["empty_caption"] * 3, None, None]


@pytest.mark.parametrize("kind", ["clean", "UTF-16", "gzip", "CRLF", "JSON Lines"])
def test_a_large_table_is_split_at_whole_rows(tmp_path, monkeypatch, kind):
    monkeypatch.setattr(survey, "TASK_ROWS", 16)
    monkeypatch.setattr(survey, "_STEP_BYTES", 7)
    read = Reading(write(tmp_path / "table.csv", SAME_AS_CLEAN[kind]))
    assert (read.keys, read.captions, read.pieces) == (KEYS, CAPTIONS, len(KEYS))


def test_the_splitter_reads_back_whatever_pythons_csv_writes():
    rng = random.Random(0)
    for _ in range(300):
        cell = lambda: "".join(rng.choices('ab é,\t"\n', k=rng.randint(0, 5)))  # noqa: E731
        rows = [["x" + cell(), *(cell() for _ in range(rng.randint(0, 3)))] for _ in range(6)]
        separator, ending = rng.choice(",\t"), rng.choice(["\n", "\r\n"])
        csv.writer(text := io.StringIO(), delimiter=separator, lineterminator=ending).writerows(
            rows
        )
        data, step = text.getvalue().encode(), rng.randint(1, 40)
        chunks = [data[start : start + step] for start in range(0, len(data), step)]
        batches = records.stream(chunks, records.Syntax(separator), 1, "test")
        assert [batch.cells(row) for batch in batches for row in range(len(batch))] == rows


@pytest.mark.slow
def test_the_papers_own_table_is_read_as_pythons_csv_reads_it(shared):
    path = shared / "data/captions/flickr-titles.csv"
    with path.open(newline="", encoding="utf-8") as file:
        titles = [row["title"] for row in csv.DictReader(file, delimiter="\t")]
    assert Reading(path).captions == titles
