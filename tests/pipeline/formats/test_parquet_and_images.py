import datetime
import io
import json

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from PIL import Image

from equipoise.pipeline import InputError
from equipoise.pipeline.formats.tables import parquet
from support.pools import column, curate_in, jpeg, write, written
from support.reading import Reading

CAPTIONS = ["a dog", None, "NA", "007"]


def table(path, row_group_size=None, **columns):
    path.parent.mkdir(exist_ok=True)
    pq.write_table(pa.table(columns), path, row_group_size=row_group_size)
    return path


@pytest.mark.parametrize(
    "kind",
    [pa.large_string(), pa.string_view(), pa.binary(), pa.dictionary(pa.int8(), pa.string())],
)
def test_every_string_type_is_text(tmp_path, kind):
    read = Reading(table(tmp_path / "t.data", TEXT=pa.array(CAPTIONS).cast(kind)))
    assert (read.captions, read.dropped) == (CAPTIONS, [None, "empty_caption", None, None])


def test_files_may_differ_in_schema(tmp_path):
    table(tmp_path / "0.parquet", id=[7], caption=["a dog"])
    table(
        tmp_path / "1.parquet",
        Text=[["one", "two"], [], None],
        key=["a.b", None, "c"],
        extra=[1, 2, 3],
    )
    table(tmp_path / "2.parquet", caption=[float("nan")])
    table(tmp_path / "3.parquet", caption=pa.array([], pa.string()))
    read = Reading(tmp_path)
    assert read.keys == ["7", "a.b", "a.b", "1", "c", "0"]
    assert read.captions == ["a dog", "one", "two", None, None, None]


@pytest.mark.parametrize("nested", [[{"en": "a dog"}], ['{"en": "a dog"}']])
def test_a_caption_may_lie_in_a_struct_or_in_json_text(tmp_path, nested):
    assert Reading(table(tmp_path / "t.parquet", json=nested), caption="json.en").captions == [
        "a dog"
    ]


def test_invalid_utf8_is_damage(tmp_path):
    path = table(tmp_path / "t.parquet", caption=pa.array([b"ok", b"\xff\xc3"]).view(pa.string()))
    with pytest.raises(InputError, match=r"t\.parquet, row 1.*not UTF-8"):
        Reading(path)


def test_a_small_file_that_would_expand_to_gigabytes_is_refused(tmp_path):
    repeated = pa.DictionaryArray.from_arrays(pa.repeat(0, 100_000), ["dog " * 100_000])
    pq.write_table(pa.table({"caption": repeated}), tmp_path / "t.parquet", write_statistics=False)
    with pytest.raises(InputError, match="expands past the limit of 2 GiB"):
        Reading(tmp_path / "t.parquet")


def test_a_cut_file_stops_the_job_or_is_recorded(tmp_path):
    whole = table(tmp_path / "in/0.parquet", caption=["a dog"])
    cut = write(tmp_path / "in/1.parquet", whole.read_bytes()[:-9])
    with pytest.raises(InputError, match=r"1\.parquet: not readable as Parquet.*--skip-bad"):
        curate_in(tmp_path, tmp_path / "in")
    run = curate_in(tmp_path, tmp_path / "in", skip_bad=True)
    assert (run.counts["read"], run.losses()["source"].to_list()) == (1, [str(cut)])
    assert "damage in 1 of the input files" in run.manifest["warnings"][0]


@pytest.mark.parametrize("row_group_size", [3, 100])
def test_one_large_file_becomes_many_tasks(tmp_path, monkeypatch, row_group_size):
    monkeypatch.setattr(parquet, "TASK_ROWS", 16)
    captions = [f"dog {number}" for number in range(100)]
    path = table(
        tmp_path / "t.parquet", row_group_size, caption=captions, jpg=list(map(jpeg, range(100)))
    )
    run = curate_in(tmp_path, path)
    assert run.manifest["outputs"]["samples"] > 5
    assert (column(run, "caption"), column(run, "key")) == (captions, list(map(str, range(100))))
    assert {sample["txt"].decode(): sample["jpg"] for sample in written(run)} == dict(
        zip(captions, map(jpeg, range(100)), strict=True)
    )


def test_hugging_face_images_become_members_with_the_row_as_json(tmp_path):
    Image.new("RGB", (4, 4)).save(png := io.BytesIO(), "PNG")
    write(tmp_path / "beside.jpg", jpeg(5))
    images = [
        {"bytes": png.getvalue(), "path": "a.png"},
        None,
        {"bytes": None, "path": "beside.jpg"},
    ]
    taken = [datetime.date(2020, 1, 2)] * 3
    path = table(
        tmp_path / "t.parquet", image=images, text=["a dog", "a cat", "a bird"], taken=taken
    )
    run = curate_in(tmp_path, path)
    dog, bird = sorted(written(run), key=lambda sample: sample["key"])
    assert (dog["png"], bird["jpg"]) == (png.getvalue(), jpeg(5))
    assert json.loads(dog["json"]) == {"image": "a.png", "text": "a dog", "taken": "2020-01-02"}
    assert run.counts["dropped"] == {"no_image": 1}


def test_rows_that_failed_to_download_are_not_samples(tmp_path):
    path = table(
        tmp_path / "00000.parquet",
        caption=["a dog", "a cat"],
        status=["success", "failed_to_download"],
        error_message=[None, "404"],
        jpg=[jpeg(1), None],
    )
    assert Reading(path).captions == ["a dog"]


@pytest.mark.parametrize("start", ["table", "working folder", "--image-root"])
def test_image_paths_start_at_the_table_the_working_folder_or_the_option(
    tmp_path, monkeypatch, start
):
    root = tmp_path / ("tables" if start == "table" else "elsewhere")
    write(root / "images/a.b.JPG", jpeg(1))
    path = write(
        tmp_path / "tables/t.csv", "filepath\ttitle\nimages\\a.b.JPG\ta dog\nimages/x.jpg\ta cat\n"
    )
    monkeypatch.chdir(root if start == "working folder" else tmp_path)
    run = curate_in(tmp_path, path, image_root=root if start == "--image-root" else None)
    assert [sample["jpg"] for sample in written(run)] == [jpeg(1)]
    assert run.counts["dropped"] == {"no_image": 1}


def test_a_table_whose_images_are_all_absent_gives_reports_and_says_so(tmp_path):
    path = write(tmp_path / "t.csv", "filepath,title\nx.jpg,a dog\n")
    run = curate_in(tmp_path, path)
    assert (run.shards, run.counts["written"]) == ([], 1)
    assert "names no image file that exists" in run.manifest["warnings"][0]
    with pytest.raises(InputError, match="Check --image and --image-root"):
        Reading(path, image="filepath")


def test_links_are_never_fetched(tmp_path):
    path = write(tmp_path / "t.csv", "image,title\nhttp://127.0.0.1:9/x.jpg,a dog\n")
    assert not Reading(path).plan.has_images
