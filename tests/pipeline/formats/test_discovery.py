import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from equipoise.pipeline import InputError
from support import pools
from support.pools import column, curate_in, jpeg, tar_bytes, write, written
from support.reading import Reading


def side_files(folder, name):
    table = pa.table({"caption": ["a dog", "a cat"], "status": ["success", "failed_to_download"]})
    pq.write_table(table, folder / f"{name}.parquet")
    write(folder / f"{name}_stats.json", '{"count": 2}')


@pytest.fixture
def folder(tmp_path):
    for number in (0, 1, 2):
        write(tmp_path / f"in[1]/{number:05d}.tar", tar_bytes(pools.sample(number)))
        side_files(tmp_path / "in[1]", f"{number:05d}")
    write(tmp_path / "in[1]/._00000.tar", b"resource fork")
    return tmp_path / "in[1]"


def test_a_folder_its_names_a_glob_and_a_range_all_give_the_tars_once(folder):
    ways = [
        [folder],
        sorted(folder.glob("0*"), reverse=True),
        [f"{folder.parent}/*/0*"],
        [f"{folder}/{{00000..00002}}.tar"],
        [f"file://{folder}/", folder / "00001.tar"],
    ]
    for locations in ways:
        assert Reading(*locations).keys == ["000000", "000001", "000002"]


def test_a_gap_in_a_range_is_named_or_recorded(folder):
    (folder / "00001.tar").unlink()
    with pytest.raises(InputError, match=r"00001\.tar: no such file, though the range"):
        Reading(f"{folder}/{{00000..00002}}.tar")
    read = Reading(f"{folder}/{{00000..00002}}.tar", skip_bad=True)
    assert (read.keys, len(read.losses)) == (["000000", "000002"], 1)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("nope", "no such file or folder"),
        ("*.nope", "nothing matches"),
        ("empty", "no tars, tables"),
        ("{0..99999999999}.tar", "at most 1,000,000 files"),
    ],
)
def test_a_location_with_no_pool_is_refused(tmp_path, name, message):
    (tmp_path / "empty").mkdir()
    with pytest.raises(InputError, match=message):
        Reading(tmp_path / name)


def test_images_with_caption_files_are_a_pool(tmp_path):
    files = {
        "00000/a.jpg": jpeg(1),
        "00000/a.txt": "a dog\r\n",
        "00000/photo.2020.JPG": jpeg(2),
        "00000/photo.2020.txt": "a cat",
        "00001/b.jpg": jpeg(3),
        "00001/b.json": '{"caption": "a bird"}',
        "00002/uncaptioned.jpg": jpeg(4),
    }
    for name, content in files.items():
        write(tmp_path / "in" / name, content)
    side_files(tmp_path / "in", "00000")
    run = curate_in(tmp_path, tmp_path / "in")
    assert column(run, "key") == ["00000/a", "00000/photo.2020", "00001/b", "00002/uncaptioned"]
    assert run.counts["dropped"] == {"no_caption": 1}
    images = {sample["txt"]: sample["jpg"] for sample in written(run)}
    assert images == {b"a dog": jpeg(1), b"a cat": jpeg(2), b"a bird": jpeg(3)}


def test_a_table_beside_its_images_is_the_pool_unless_they_have_captions_too(tmp_path):
    write(tmp_path / "a.jpg", jpeg(1))
    write(tmp_path / "metadata.csv", "file_name,text\na.jpg,a dog\n")
    assert Reading(tmp_path).captions == ["a dog"]
    write(tmp_path / "a.txt", "another dog")
    with pytest.raises(InputError, match="both images with caption files and a table"):
        Reading(tmp_path)


def test_runs_and_the_keyword_list_inside_the_pool_are_not_read_as_pool(tmp_path):
    pool, _ = pools.write_pool(tmp_path, shards=2)
    keywords = write(f"{pool}/keywords.csv", "keyword\ndog\n")
    for out in ("first", "second", "first"):
        assert curate_in(tmp_path, pool, keywords, out=f"{pool}/{out}").counts["read"] == 20


def test_a_run_can_be_the_pool_of_another(tmp_path):
    first = curate_in(tmp_path, *pools.write_pool(tmp_path, shards=2), size=7)
    assert curate_in(tmp_path, first.path, out=tmp_path / "second").counts["read"] == 7
