import gzip
import io
import json
import tracemalloc
import zipfile

import openpyxl
import pyarrow as pa
import pytest

from equipoise.pipeline import InputError, limits
from equipoise.pipeline.formats.lists.keywords import read_keywords, read_target
from equipoise.pipeline.formats.tables import json_stream, table
from equipoise.pipeline.formats.tables.json_layouts import JsonRows
from support import layouts
from support.layouts import CAPTIONS, CODECS, DOG, LAYOUTS, pictures, tar
from support.pools import jpeg, write, write_files, zip_bytes
from support.reading import Reading


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_layout_gives_each_image_with_its_caption(tmp_path, layout):
    read = Reading(write_files(tmp_path, LAYOUTS[layout]), unpack=True)
    assert (read.captions, read.dropped) == (CAPTIONS, [None, None])
    assert [members["jpg"] for members in read.members] == layouts.IMAGES


def test_images_and_captions_may_be_given_apart(tmp_path):
    write_files(tmp_path, pictures("a/") | layouts.texts("b/{}.txt") | layouts.texts("c/{}.txt"))
    with pytest.raises(InputError, match=r"both .*/b and .*/c") as refusal:
        Reading(tmp_path)
    assert Reading(*str(refusal.value).split()[-2:]).captions == CAPTIONS


@pytest.mark.parametrize("pack", [dict, lambda files: {"0.tar": tar(files)}])
def test_a_class_folder_gives_its_name_as_the_caption(tmp_path, pack):
    write_files(tmp_path, pack({"train/hot dog/0.jpg": jpeg(0), "train/cat/0.jpg": jpeg(1)}))
    assert Reading(tmp_path, caption="folder").captions == ["cat", "hot dog"]


@pytest.mark.parametrize(
    "captions", [["a dog", "a cat", "12"], ["a dog, brown", "a cat, grey"], ["dog", "cat"]]
)
def test_a_text_file_may_hold_a_caption_on_each_line(tmp_path, captions):
    assert Reading(write(tmp_path / "lines.txt", "\n".join(captions))).captions == captions


@pytest.mark.parametrize("cell", ['["a, b", "it\'s"]', "['a, b', \"it's\"]", "['a, b' 'it\\'s']"])
def test_a_cell_that_spells_a_list_gives_a_pair_for_each_item(tmp_path, cell):
    path = write(tmp_path / "t.tsv", f"id\tcaption\n1\t{cell}\n2\t[new] shoes\n")
    assert Reading(path).captions == ["a, b", "it's", "[new] shoes"]


def test_partition_folders_are_columns(tmp_path):
    for value in ("en", "a%2Fb", "__HIVE_DEFAULT_PARTITION__"):
        write(tmp_path / f"year=2020/lang={value}/0.parquet", layouts.parquet(text=[value[0]]))
    read = Reading(tmp_path, where="year > 999 AND (LANG = 'a/b' OR lang IS NULL)")
    assert dict(zip(read.captions, read.dropped, strict=True)) == {
        "_": None,
        "a": None,
        "e": "where",
    }


def test_a_lone_row_is_not_taken_for_a_document_of_rows(tmp_path):
    path = write(tmp_path / "a.jsonl", '{"caption": "a dog", "regions": [{"text": "a paw"}]}')
    assert Reading(path).captions == ["a dog"]


@pytest.mark.parametrize("caption", ["caption", "annotations.caption"])
def test_the_caption_of_coco_may_be_named(tmp_path, caption):
    path = write(tmp_path / "c.json", json.dumps(layouts.COCO))
    assert Reading(path, caption=caption).captions == CAPTIONS


def test_coco_counts_what_lacks_its_other_half(tmp_path):
    extra = [{"image_id": 0, "caption": "again"}, {"image_id": 7, "caption": "lost"}]
    document = {
        "images": [*layouts.COCO["images"], {"id": 2, "file_name": "0.jpg", "score": float("nan")}],
        "annotations": layouts.COCO["annotations"] + extra,
    }
    read = Reading(write_files(tmp_path, {"c.json": json.dumps(document), **pictures()}))
    assert read.captions == [DOG, "again", CAPTIONS[1], None, "lost"]
    assert read.dropped == [None, None, None, "empty_caption", "no_image"]


def test_a_json_document_is_read_in_bounded_memory(monkeypatch):
    monkeypatch.setattr(json_stream, "_STEP", 1 << 10)
    monkeypatch.setattr(limits, "RECORD_BYTES", 32 << 10)
    images = [{"id": number, "file_name": "é" * 200} for number in range(2000)]
    notes = [{"image_id": number, "caption": f"{number} " * 200} for number in range(2000)]
    text = json.dumps({"annotations": notes[::-1], "images": images}, ensure_ascii=False).encode()
    rows = JsonRows(lambda: (text[at : at + 999] for at in range(0, len(text), 999)), None)
    tracemalloc.start()
    for line, image, note in zip(rows.lines(), images, notes, strict=True):
        assert json.loads(line) == {**image, "annotations": [note]}
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < len(text) / 4


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('[\n{"text": "a"},\n{"text": "b"', "line 3: not valid JSON"),
        ('[\n{"text": "a"}\n{"text": "b"}]', "line 3: not valid JSON"),
        ('[{"text": "a"}, {"text": "b"}, 7]', "item 3: not a JSON object"),
        ('// exported\n[{"text": "a"}]', "line 1: not valid JSON"),
        ('[{"text": ' + "[" * 99999, "nested too deep"),
    ],
    ids=["cut", "comma", "number", "comment", "deep"],
)
def test_broken_json_is_named_by_its_place(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        Reading(write(tmp_path / "a.json", text))


@pytest.mark.parametrize("new", [pa.ipc.new_stream, pa.ipc.new_file])
def test_an_arrow_file_is_cut_into_pieces_and_a_cut_one_is_damage(tmp_path, monkeypatch, new):
    monkeypatch.setattr(table.task_rows, "__defaults__", (32,))
    captions = [f"dog {number}" for number in range(9)]
    content = layouts.arrow(pa.table({"text": pa.array(captions).dictionary_encode()}), new)
    read = Reading(write(tmp_path / "a.arrow", content))
    assert (read.captions, read.keys, read.pieces) == (captions, list("012345678"), 5)
    for end in (7, 300, -20):
        with pytest.raises(InputError, match="not readable as Arrow"):
            Reading(write(tmp_path / "a.arrow", content[:end]))


def workbook(*rows, cover=None):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    if cover:
        book.create_sheet("About", 0).append([cover])
    book.save(content := io.BytesIO())
    return content.getvalue()


def test_keywords_and_targets_come_from_a_workbook(tmp_path):
    words = ["dog", "Washington, D.C.", "007", 747.0, 'a "b"']
    path = write(tmp_path / "k.xlsx", workbook(*([word] for word in words)))
    assert read_keywords(str(path), None, []).to_list() == [*words[:3], "747", words[4]]
    rows = [["My target"], [], ["Keyword", "Weight"], ["café", 1.234], ["dog", 2]]
    path = write(tmp_path / "t.xlsx", workbook(*rows, cover="Made in May"))
    assert read_target(str(path), None, []) == {"café": 1.234, "dog": 2}
    with pytest.raises(InputError, match="line 6"):
        read_target(str(write(path, workbook(*rows, ["cat", "many"]))), None, [])


ZEROS = bytes(2 << 20)
BOMBS = {
    **{f"0.tar.{name}": lambda pack=pack: pack(ZEROS) for name, pack in CODECS.items()},
    "0.zip": lambda: zip_bytes({"0.txt": ZEROS}),
    "0.tar": lambda: tar({"0.jpg": jpeg(0), "0.txt.gz": gzip.compress(ZEROS)}),
    "0.arrow": lambda: layouts.arrow(pa.table({"text": [ZEROS]}), compression="zstd"),
    "0.xlsx": lambda: zip_bytes({"xl/workbook.xml": ZEROS}),
}


@pytest.mark.parametrize("name", BOMBS)
def test_every_kind_of_compression_is_limited(tmp_path, monkeypatch, name):
    monkeypatch.setattr(limits, "EXPANSION_FLOOR_BYTES", 1 << 20)
    path = str(write(tmp_path / name, BOMBS[name]()))
    with pytest.raises(InputError, match=r"over (100 times its size|the limit of 1 MiB once)"):
        read_keywords(path, None, []) if name.endswith("xlsx") else Reading(path)


@pytest.mark.parametrize("codec", CODECS)
def test_cut_compressed_data_is_damage(tmp_path, codec):
    with pytest.raises(InputError, match=r"broken or cut.*--skip-bad"):
        Reading(write(tmp_path / f"0.tar.{codec}", CODECS[codec](tar(layouts.LOOSE))[:-30]))


def test_a_broken_member_of_a_zip_costs_only_its_sample(tmp_path):
    with zipfile.ZipFile(content := io.BytesIO(), "w") as archive:
        for name, data in layouts.LOOSE.items():
            archive.writestr(name, data)
    path = write(tmp_path / "a.zip", content.getvalue().replace(b"grass", b"glass"))
    with pytest.raises(InputError, match=r"a\.zip/0\.txt: broken"):
        Reading(path)
    assert Reading(path, skip_bad=True).dropped == ["damaged", None]


POINTER = "version https://git-lfs.github.com/spec/v1\noid sha256:00\nsize 9\n"
RECORD = b"\x2a\0\0\0\0\0\0\0\xf1\xf2\xf3\xf4\x0a\x28\x0a\x12"
FOREIGN = [
    (
        {"index.json": '{"shards": [{"a": 1}]}', "shard.00000.mds": b"\2\0\0\0\xff"},
        "MDS.*streaming",
    ),
    ({"train.tfrecord": RECORD}, "TFRecord.*write_parquet"),
    ({"train-00000-of-00001": RECORD}, "TFRecord"),
    ({"a.lance/data/0.lance": b"\xff\0LANC", "a.lance/_versions/1.manifest": b"\xff"}, "Lance"),
    ({"0.tar": POINTER}, "Git LFS.*git lfs pull"),
    ({"0.parquet": POINTER}, "Git LFS.*git lfs pull"),
    ({"0.zip": POINTER}, "Git LFS.*git lfs pull"),
    ({"0.xlsx": workbook(["caption"])}, "Excel.*CSV"),
]


@pytest.mark.parametrize(("files", "message"), FOREIGN, ids=[each[1] for each in FOREIGN])
def test_a_format_that_is_not_read_is_named_with_the_way_out(tmp_path, files, message):
    with pytest.raises(InputError, match=message) as refusal:
        Reading(write_files(tmp_path, files))
    assert not [word for word in ("Repair", "damage", "--encoding") if word in str(refusal.value)]
