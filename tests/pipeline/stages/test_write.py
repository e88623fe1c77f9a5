"""The shards hold what loaders read, and a warning counts what they would lose."""

import io
import json

import numpy as np
import orjson
import polars as pl
import pytest
from PIL import Image, ImageCms

from equipoise.pipeline import InputError
from support.crashing import CRASHING_JPEG, break_the_decoder
from support.photos import every_format, lossless_jpeg, photo, saved, turned_by_xmp
from support.pools import curate_plainly, digests, tar_bytes, write, write_files, written

pytestmark = pytest.mark.usefixtures("no_charts")


def tar_of(tmp_path, samples):
    """Each sample is a dict of members, and its caption is its number."""
    members = [
        (f"{at}.{name}", content)
        for at, sample in enumerate(samples)
        for name, content in {**sample, "txt": str(at)}.items()
    ]
    return write(tmp_path / "pool.tar", tar_bytes(members))


def in_order(run):
    """The written members of each sample, in the pool's order."""
    samples = sorted(written(run), key=lambda each: each["key"])
    return [{k: v for k, v in each.items() if k not in ("key", "txt")} for each in samples]


def opened(content):
    return Image.open(io.BytesIO(content))


def test_jfif_is_written_as_jpg_and_what_loaders_lose_is_counted(tmp_path):
    images = every_format()
    files = {f"{at}.{name}": content for at, (name, content) in enumerate(images.items())}
    pool = write_files(tmp_path / "pool", files | {f"{at}.txt": "a" for at in range(9)})
    run = curate_plainly(tmp_path, pool, shard_size=4)
    assert in_order(run) == [{name.replace("jfif", "jpg"): each} for name, each in images.items()]
    skipped, mixed = run.manifest["warnings"]
    assert "open_clip silently skips 4 of the 9 samples" in skipped
    assert "1 avif, 1 bmp, 1 gif, 1 tif." in skipped
    assert "mix image extensions: 2 jpg, " in mixed
    assert "at least 7 images" in mixed


def test_a_member_that_only_some_samples_have_is_counted(tmp_path):
    image = {"jpg": saved(photo(0))}
    run = curate_plainly(tmp_path, tar_of(tmp_path, [image, image | {"cls": "1"}, image]))
    (warning,) = run.manifest["warnings"]
    assert "Only some of the 3 samples have these members: 1 cls." in warning


@pytest.mark.parametrize(
    ("extension", "format"), [("jpg", "JPEG"), ("png", "PNG"), ("webp", "WEBP")]
)
def test_one_format_is_written_and_images_that_have_it_keep_their_bytes(
    tmp_path, extension, format
):
    samples = [{name: each} for name, each in every_format().items()]
    samples += [{"jpg": saved(photo(0), "PNG")}, {"png": saved(photo(0))}]
    run = curate_plainly(tmp_path, tar_of(tmp_path, samples), image_format=extension)
    assert run.manifest["warnings"] == []
    for before, after in zip(samples, in_order(run), strict=True):
        (source,), (name,) = before.values(), after
        assert (name, opened(after[name]).format) == (extension, format)
        assert (after[name] == source) == (opened(source).format == format)
        difference = np.asarray(opened(after[name]), int) - opened(source).convert("RGB")
        assert abs(difference).mean() < 4


def test_only_larger_images_are_shrunk_and_each_keeps_its_format(tmp_path):
    small, wide, tall = photo(0, (100, 60)), photo(1, (1000, 600)), photo(2, (3, 900))
    samples = [
        {"jpg": saved(small)},
        {"jpeg": saved(wide)},
        {"png": saved(tall, "PNG")},
        {"bmp": saved(wide, "BMP")},
        {"jpg": lossless_jpeg(photo(3, (500, 400)))},
    ]
    output = in_order(curate_plainly(tmp_path, tar_of(tmp_path, samples), max_side=100))
    assert list(map(list, output)) == list(map(list, samples))
    assert output[0] == samples[0]
    images = [opened(*each.values()) for each in output[1:]]
    assert [each.format for each in images] == ["JPEG", "PNG", "BMP", "JPEG"]
    assert [each.size for each in images] == [(100, 60), (1, 100), (100, 60), (100, 80)]
    assert abs(np.asarray(images[0], int) - wide.resize((100, 60))).mean() < 3


def test_a_converted_image_is_what_a_viewer_showed(tmp_path):
    upright, profile = photo(0), ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    (clear := upright.convert("RGBA")).paste((0, 0, 0, 0), (0, 0, 80, 120))
    samples = [
        {"jpg": turned_by_xmp(upright)},
        {"webp": saved(clear, "WEBP", lossless=True)},
        {"jpg": saved(upright, icc_profile=profile)},
        {"jpg": saved(upright.convert("CMYK"), icc_profile=profile)},
    ]
    run = curate_plainly(tmp_path, tar_of(tmp_path, samples), image_format="png")
    turned, opaque, with_profile, from_cmyk = (opened(each["png"]) for each in in_order(run))
    assert abs(np.asarray(turned, int) - upright).mean() < 3
    assert not turned.getexif()
    assert opaque.getpixel((5, 5)) == (255, 255, 255)
    assert (with_profile.info["icc_profile"], from_cmyk.info) == (profile, {})


def test_a_further_image_moves_aside_for_the_converted_one(tmp_path):
    image, mask = saved(photo(0)), saved(photo(1), "PNG")
    pool = tar_of(tmp_path, [{"jpg": image, "png": mask, "depth.png": mask}])
    (sample,) = in_order(curate_plainly(tmp_path, pool, image_format="png"))
    assert np.array_equal(opened(sample.pop("png")), opened(image))
    assert sample == {"original.png": mask, "depth.png": mask}


def test_what_cannot_be_converted_is_written_as_it_was_and_named(tmp_path):
    samples = [{"png": saved(photo(0), "PNG")}, {"png": b"<html>404"}]
    run = curate_plainly(tmp_path, tar_of(tmp_path, samples), image_format="jpg")
    assert [list(each) for each in in_order(run)] == [["jpg"], ["png"]]
    assert in_order(run)[1] == samples[1]
    (warning,) = (each for each in run.manifest["warnings"] if "not be converted" in each)
    assert warning.startswith("1 images")
    assert "sample '1' (row 1 of report/samples), the cause is: not an image" in warning


@pytest.mark.slow
def test_a_crash_while_converting_is_named(tmp_path, monkeypatch):
    break_the_decoder(tmp_path, monkeypatch)
    pool = tar_of(tmp_path, [{"jpg": b"<html>"}, {"jpg": CRASHING_JPEG}, {"jpg": saved(photo(0))}])
    run = curate_plainly(tmp_path, pool, max_side=50)
    assert any("sample '1'" in each and "crashed" in each for each in run.manifest["warnings"])
    assert opened(in_order(run)[2]["jpg"]).size == (50, 38)


def test_a_tables_repeated_images_are_converted_alike_on_any_engine(tmp_path):
    images = [saved(photo(seed), "PNG") for seed in range(6)]
    pl.DataFrame({"image": images, "text": "a"}).write_parquet(pool := tmp_path / "t.parquet")
    options = {"image_format": "webp", "max_side": 32, "size": 18, "shard_size": 5}
    one, other = (
        curate_plainly(tmp_path / engine, pool, engine=engine, **options)
        for engine in ("inline", "auto")
    )
    assert [opened(each["webp"]).size for each in written(one)] == [(32, 24)] * 18
    assert digests(one.path) == digests(other.path)


def test_conversion_without_shards_is_refused(tmp_path):
    with pytest.raises(InputError, match="--max-side changes the shards"):
        curate_plainly(tmp_path, "pool", max_side=9, no_shards=True)


def test_a_tables_nan_is_written_as_null(tmp_path):
    columns = {"score": [np.nan], "box": [[np.inf, 0.5]], "note": ["NaN"]}
    table = pl.DataFrame({"image": [saved(photo(0))], "text": "a", **columns})
    table.write_parquet(tmp_path / "t.parquet")
    (sample,) = written(curate_plainly(tmp_path, tmp_path / "t.parquet"))
    expected = {"text": "a", "score": None, "box": [None, 0.5], "note": "NaN"}
    assert orjson.loads(sample["json"]) == expected


def test_a_tars_json_is_made_valid_and_keeps_its_bytes_if_it_is(tmp_path):
    documents = [
        b'{ "note":"NaN" }',
        json.dumps({"a": [np.nan, -np.inf], "id": 2**70, "cut": "dog \ud83d"}).encode(),
        '{"a": "é"}'.encode("utf-8-sig"),
        b'{"a": ',
    ]
    pool = tar_of(tmp_path, [{"jpg": saved(photo(0)), "json": each} for each in documents])
    run = curate_plainly(tmp_path, pool)
    valid, pythons, marked, cut = (each["json"] for each in in_order(run))
    assert (valid, cut) == (documents[0], documents[3])
    assert json.loads(pythons) == {"a": [None, None], "id": 2**70, "cut": "dog \ufffd"}
    assert orjson.loads(marked) == {"a": "é"}
    (warning,) = run.manifest["warnings"]
    assert warning.startswith("1 of the written JSON members")
    assert "sample '3' (row 3 of report/samples) is not valid JSON" in warning
