"""What a table's columns hold does not depend on which rows come first."""

import base64
import gzip
import json

import polars as pl
import pyarrow as pa
import pytest

from equipoise.pipeline.formats.tables import delimited, jsonl
from support import layouts
from support.pools import jpeg, tar_bytes, write, write_files
from support.reading import Reading

TOP = 1100
FORMS = {
    "jsonl": layouts.jsonl,
    "json": json.dumps,
    "csv": lambda rows: pl.DataFrame(rows, infer_schema_length=None).write_csv(),
    "parquet": lambda rows: layouts.parquet(**as_table(rows).to_pydict()),
    "arrow": lambda rows: layouts.arrow(as_table(rows).combine_chunks()),
}


def as_table(rows):
    return pa.Table.from_struct_array(pa.array(rows))


@pytest.fixture(autouse=True)
def _short_first_look(monkeypatch):
    monkeypatch.setattr(jsonl, "_SAMPLED_BYTES", 4096)
    monkeypatch.setattr(delimited, "_SNIFFED_BYTES", 4096)


def read(folder, form, rows, **options):
    write(folder / "im/0.jpg", jpeg(0))
    return Reading(write(folder / f"t.{form}", FORMS[form](rows)), **options)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    ("top", "last"),
    [
        ({}, {"image": "im/0.jpg"}),
        ({}, {"image": "im/0"}),
        ({"photo": None}, {"photo": "im/0.jpg"}),
        ({"photo": "N/A"}, {"photo": "im/0.jpg"}),
        ({"photo": ""}, {"photo": base64.b64encode(jpeg(0)).decode()}),
        ({"photo": "im/gone.jpg"}, {"photo": "im/0.jpg"}),
    ],
    ids=["absent", "bare", "null", "a word", "base64", "missing files"],
)
def test_rows_without_an_image_may_come_first(tmp_path, form, top, last):
    rows = [{"text": "only words", **top}] * TOP + [{"text": "a dog", **last}]
    for image in (None, *last):
        assert read(tmp_path, form, rows, image=image).dropped == ["no_image"] * TOP + [None]


@pytest.mark.parametrize("form", ["parquet", "arrow"])
@pytest.mark.parametrize(
    ("top", "last"),
    [
        (None, jpeg(0)),
        ([], [jpeg(0)]),
        ({"bytes": None, "path": None}, {"bytes": None, "path": "im/0.jpg"}),
    ],
    ids=["bytes", "list", "struct"],
)
def test_so_may_they_in_a_column_of_bytes(tmp_path, form, top, last):
    rows = [{"text": "only words", "photo": top}] * TOP + [{"text": "a dog", "photo": last}]
    assert read(tmp_path, form, rows).dropped == ["no_image"] * TOP + [None]


def test_a_thumbnail_is_not_taken_for_an_image_that_starts_later(tmp_path):
    rows = [{"text": "a", "thumb": jpeg(1), "image": image} for image in [None] * TOP + [jpeg(0)]]
    assert read(tmp_path, "parquet", rows).notes.image_fields == {"image"}


@pytest.mark.parametrize("form", ["jsonl", "parquet"])
@pytest.mark.parametrize(
    ("last", "caption"),
    [
        ({"caption": "a dog"}, None),
        ({"caption": '["a dog"]'}, None),
        ({"annotations": [{"caption": "a dog"}]}, None),
        ({"messages": [{"role": "assistant", "content": "a dog"}]}, None),
        ({"meta": {"alt": "a dog"}}, "meta.alt"),
    ],
)
def test_rows_without_a_caption_may_come_first(tmp_path, form, last, caption):
    found = read(tmp_path, form, [{"id": 0}] * TOP + [{"id": 1, **last}], caption=caption)
    assert found.captions == [None] * TOP + ["a dog"]


@pytest.mark.parametrize("form", ["jsonl", "csv", "parquet"])
def test_lists_are_noticed_where_the_first_captions_are_plain(tmp_path, form):
    found = read(tmp_path, form, [{"text": "a bird"}] * TOP + [{"text": '["a", "b"]'}] * 2 * TOP)
    assert found.captions[TOP - 1 :] == ["a bird", *"ab" * 2 * TOP]
    assert "spells out lists" in found.notes.warnings[0]


def test_a_late_row_with_several_images_is_reported(tmp_path):
    rows = [{"text": "a", "images": ["im/0.jpg"] * count} for count in [1] * TOP + [2]]
    assert "--image images.1" in read(tmp_path, "parquet", rows).notes.warnings[0]


def test_a_compressed_image_is_unpacked_wherever_it_lies_in_its_tar(tmp_path):
    images = {"0.jpg": jpeg(0) + bytes(1 << 19), "1.jpg.gz": gzip.compress(jpeg(1))}
    pool = write(tmp_path / "0.tar", layouts.tar(images | layouts.texts()))
    assert Reading(pool, unpack=True).members[1]["jpg"] == jpeg(1)


def turns(answer, has_system, role="role", content="content", names=("user", "assistant")):
    said = [("system", "Be brief.")] * has_system
    said += [(names[0], "<image>What is it?"), (names[1], answer), (names[0], "?"), (names[1], "!")]
    return [{role: name, content: text} for name, text in said]


CHATS = {
    "OpenAI": lambda *given: {"messages": turns(*given)},
    "LLaVA": lambda *given: {"conversations": turns(*given, "from", "value", ("human", "gpt"))},
    "other names": lambda *given: {"chat": turns(*given, content="text", names=("User", "Model"))},
    "typed parts": lambda *given: {
        "messages": [
            each | {"content": [{"type": "image"}, {"type": "text", "text": each["content"]}]}
            for each in turns(*given)
        ]
    },
    "object of lists": lambda *given: {"conversations": as_table(turns(*given)).to_pydict()},
    "spelt out": lambda *given: {"messages": json.dumps(turns(*given))},
    "by pandas": lambda *given: {"messages": str(turns(*given))},
    "in pairs": lambda answer, _: {"texts": [{"user": "What is it?", "assistant": answer}]},
}
ANSWERS = ["a dog", "a cat", "a car"]


@pytest.mark.parametrize("form", ["json", "parquet"])
@pytest.mark.parametrize("chat", CHATS)
def test_the_answer_is_found_by_its_role_in_each_item(tmp_path, form, chat):
    for with_system in (0, 2):
        rows = [CHATS[chat](answer, at == with_system) for at, answer in enumerate(ANSWERS)]
        found = read(tmp_path, form, [row | {"images": ["im/0.jpg"]} for row in rows])
        assert (found.captions, found.dropped) == (ANSWERS, [None] * 3)
        assert not found.notes.warnings


def test_a_file_may_mix_forms_of_chat_and_an_item_may_lack_an_answer(tmp_path):
    unanswered = {"messages": turns("", False)[:1]}
    rows = [unanswered, CHATS["LLaVA"]("a dog", True), CHATS["typed parts"]("a cat", False)]
    assert read(tmp_path, "jsonl", rows).captions == [None, "a dog", "a cat"]


@pytest.mark.parametrize("pack", [dict, lambda files: {"0.tar": tar_bytes(files.items())}])
def test_a_samples_json_may_hold_a_chat(tmp_path, pack):
    files = {"0.jpg": jpeg(0), "0.json": json.dumps(CHATS["LLaVA"]("a dog", True))}
    assert Reading(write_files(tmp_path, pack(files))).captions == ["a dog"]
