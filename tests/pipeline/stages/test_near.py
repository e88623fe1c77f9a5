import io
import json
import tarfile

import numpy as np
import polars as pl
import pyarrow as pa
import pytest
from PIL import Image, ImageDraw, ImageEnhance, ImageOps

from equipoise.core.files import storage
from equipoise.pipeline import InputError
from equipoise.pipeline.similarity.likeness import are_alike
from equipoise.pipeline.similarity.thumbnails import decode_images
from equipoise.pipeline.stages.filter.near import search
from equipoise.pipeline.stages.read import plan
from support.photos import drawn, field, page, photo, saved, shirt
from support.pools import column, curate_plainly, digests, tar_bytes, write, write_files, written

pytestmark = pytest.mark.usefixtures("no_charts")


def marked(image):
    image = image.copy()
    ImageDraw.Draw(image).text((0.6 * image.width, 0.88 * image.height), "© stock", "white")
    return image


def copies_of(image):
    return [
        saved(image.resize((image.width * 3 // 5, image.height * 3 // 5))),
        saved(image, quality=50),
        saved(ImageEnhance.Brightness(image).enhance(1.12)),
        saved(marked(image), "WEBP", quality=90),
    ]


@pytest.fixture
def pool_of(tmp_path, monkeypatch):
    """Writes images as tars, each a partition. Keys are places in the list."""
    monkeypatch.setattr(plan, "GRAIN", 0)
    monkeypatch.setattr(plan, "LEAST_TASKS", 1000)

    def write_tars(images, shards=4):
        for shard, keys in enumerate(np.array_split(range(len(images)), min(shards, len(images)))):
            members = [
                each
                for key in keys
                for each in ((f"{key}.jpg", images[key]), (f"{key}.txt", f"photo {key}"))
            ]
            write(tmp_path / f"pool/{shard:02d}.tar", tar_bytes(members))
        return tmp_path / "pool"

    return write_tars


@pytest.mark.parametrize("relayed", [False, True])
def test_copies_go_and_the_largest_then_the_first_stays(tmp_path, pool_of, monkeypatch, relayed):
    if relayed:
        monkeypatch.setattr("equipoise.core.output.exchange._DIRECT_READS_PER_TASK", 0)
        monkeypatch.setattr(search, "_RECORDS_PER_BUCKET", 200)
    images = [
        (seed, each)
        for seed in range(12)
        for each in [saved(photo(seed)), saved(photo(seed)), *copies_of(photo(seed))]
    ]
    images += [(seed, saved(photo(seed, (400, 300)))) for seed in range(6, 18)]
    images = [images[at] for at in np.random.default_rng(0).permutation(len(images))]
    run = curate_plainly(tmp_path, pool_of([each for _, each in images]), dedup="near")

    widths = [Image.open(io.BytesIO(each)).width for _, each in images]
    best = {}
    for at in sorted(range(len(images)), key=lambda at: -widths[at]):
        best.setdefault(images[at][0], at)
    expected = [None if best[seed] == at else best[seed] for at, (seed, _) in enumerate(images)]
    assert run.manifest["outputs"]["samples"] == 4
    assert column(run, "duplicate_of_row") == expected
    assert column(run, "duplicate_of") == [each if each is None else str(each) for each in expected]
    assert run.counts["dropped"] == {"duplicate": len(images) - 18}
    assert len(written(run)) == 18


def test_one_product_in_two_colours_stays_twice(tmp_path, pool_of):
    colours = [(200, 30, 30), (30, 120, 30), (40, 60, 230), (81, 81, 81), (10, 10, 10)]
    images = [*(saved(shirt(each)) for each in colours), saved(shirt(colours[1]), quality=70)]
    run = curate_plainly(tmp_path, pool_of(images), dedup="near")
    assert column(run, "duplicate_of") == [None] * 5 + ["1"]


def padded(image, colour="white", quality=95):
    """As img2dataset saves an image by default."""
    return saved(ImageOps.pad(image, (256, 256), color=colour), quality=quality)


def test_a_leak_is_found_whichever_side_is_padded(tmp_path, pool_of):
    wide, tall, strip = photo(0), photo(1, (200, 300)), photo(2, (600, 200))
    boxed = ImageOps.expand(photo(3), (0, 20), "black")
    test = [*map(saved, (wide, tall, strip, boxed, shirt("red"))), padded(photo(4))]
    write_files(tmp_path / "test", {f"{at}.jpg": each for at, each in enumerate(test)})
    images = [padded(wide), padded(tall, "black", 70), padded(strip), padded(boxed)]
    images += [padded(shirt("red")), saved(photo(4)), padded(photo(5)), padded(shirt("blue"))]
    run = curate_plainly(tmp_path, pool_of(images), exclude_near=tmp_path / "test")
    assert column(run, "excluded_by") == [*"012345", None, None]


def test_small_crops_and_grey_copies_go_and_colour_stays(tmp_path, pool_of):
    image = drawn(field(0, 12), (400, 300))
    boxes = (8, 6, 392, 294), (16, 12, 384, 288), (0, 0, 400, 285), (16, 0, 400, 300)
    grey = image.convert("L")
    images = [
        grey,
        image,
        grey.convert("RGB"),
        *map(image.crop, boxes),
        image.crop((0, 0, 260, 200)),
    ]
    run = curate_plainly(tmp_path, pool_of(list(map(saved, images))), dedup="near")
    assert column(run, "duplicate_of") == ["1", None, *["1"] * 5, None]


@pytest.mark.parametrize(("size", "type_size"), [((420, 560), 14), ((700, 500), 11)])
def test_pages_of_one_layout_stay_and_their_copies_go(tmp_path, pool_of, size, type_size):
    pages = [page(seed, size, type_size) for seed in range(5)]
    images = [*(saved(each, "PNG") for each in pages), *copies_of(pages[2])[:2]]
    run = curate_plainly(tmp_path, pool_of(images), dedup="near", no_shards=True)
    assert column(run, "duplicate_of") == [None] * 5 + ["2"] * 2


def test_nearly_blank_images_with_other_words_stay(tmp_path, pool_of):
    images = [Image.new("RGB", (224, 224), "white") for _ in range(6)]
    for number, image in enumerate(images):
        ImageDraw.Draw(image).text((20, 100), f"page {137 * number + 100}", "black")
    run = curate_plainly(tmp_path, pool_of(list(map(saved, images))), dedup="near", no_shards=True)
    assert run.counts["dropped"] == {}


def test_flat_and_broken_images_are_copies_only_of_the_same_bytes(tmp_path, pool_of):
    flat = [saved(drawn(250 + field(seed) / 50)) for seed in range(3)]
    white = [saved(Image.new("RGB", (side, side), "white")) for side in (50, 60)]
    images = [*flat, *white, b"<html>404", b"<html>403", flat[1], b"<html>404"]
    run = curate_plainly(tmp_path, pool_of(images), dedup="near", no_shards=True)
    assert column(run, "duplicate_of") == [None] * 7 + ["1", "5"]
    assert any("3 images do not decode" in each for each in run.manifest["warnings"])


@pytest.mark.parametrize("shards", [1, 8])
def test_a_chain_is_thinned_and_each_dropped_image_is_like_one_that_stayed(
    tmp_path, pool_of, shards
):
    shares = np.linspace(0, 1, 120)
    images = [saved(drawn(field(1) * (1 - s) + field(2) * s), "PNG") for s in shares]
    run = curate_plainly(tmp_path, pool_of(images, shards), dedup="near", no_shards=True)
    originals = column(run, "duplicate_of_row")
    links = np.array([(at, each) for at, each in enumerate(originals) if each is not None])
    thumbnails = pa.array([each.thumbnails for each in decode_images(images)], pa.large_binary())
    assert 8 <= originals.count(None) <= 60
    assert all(originals[each] is None for each in links[:, 1])
    assert are_alike(*map(thumbnails.take, links.T)).all()


def test_a_samples_captions_stay_or_go_together(tmp_path):
    images = [copies_of(photo(0))[0], saved(photo(0)), saved(photo(1))]
    captions = [["a", "b"], ["", "c", "d"], ["e"]]
    members = [
        each
        for key in range(3)
        for each in ((f"{key}.jpg", images[key]), (f"{key}.json", json.dumps({"c": captions[key]})))
    ]
    pool = write(tmp_path / "0.tar", tar_bytes(members))
    run = curate_plainly(tmp_path, pool, dedup="near", caption="json.c")
    assert column(run, "dropped") == ["duplicate", "duplicate", "empty_caption", None, None, None]
    assert column(run, "duplicate_of_row")[:2] == [3, 3]


def test_a_few_rows_that_name_one_file_are_one_sample_and_many_are_a_placeholder(tmp_path):
    files = {"a.jpg": saved(photo(0)), "b.jpg": copies_of(photo(0))[0], "c.jpg": saved(photo(1))}
    names = ["b.jpg", "a.jpg", "b.jpg", "a.jpg", *["c.jpg"] * 50]
    rows = "".join(f"{name},caption {at}\n" for at, name in enumerate(names))
    write_files(tmp_path / "pool", {**files, "t.csv": f"image,caption\n{rows}"})
    run = curate_plainly(tmp_path, tmp_path / "pool/t.csv", dedup="near")
    assert column(run, "duplicate_of_row") == [1, None, 1, None, None, *[4] * 49]


def test_a_copy_stays_if_its_original_failed_an_earlier_filter(tmp_path, pool_of):
    pool = pool_of([saved(photo(0)), *copies_of(photo(0))[:2]])
    run = curate_plainly(tmp_path, pool, dedup="near", where="key != '0'")
    assert column(run, "dropped") == ["where", "duplicate", None]


@pytest.mark.parametrize("dedup", ["none", "near", "image"])
def test_near_copies_of_an_excluded_set_go_however_large(tmp_path, pool_of, dedup):
    test = {"x/leak.png": saved(photo(0, (100, 75)), "PNG"), "x/twin.jpg": saved(photo(0))}
    write_files(tmp_path / "test", {**test, "x/absent.jpg": saved(photo(9))})
    write(tmp_path / "exact/e.jpg", saved(photo(2)))
    images = [saved(photo(0, (400, 300))), *copies_of(photo(0))[1:], *[saved(photo(1))] * 2]
    images += [saved(photo(2)), copies_of(photo(2))[0]]
    sets = {"exclude_near": tmp_path / "test", "exclude": tmp_path / "exact"}
    run = curate_plainly(tmp_path, pool_of(images), dedup=dedup, **sets)
    repeat = None if dedup == "none" else "duplicate"
    assert column(run, "dropped") == [*["excluded"] * 4, None, repeat, "excluded", None]
    assert column(run, "excluded_by") == [*["x/leak"] * 4, None, None, "e", None]
    page = storage.read_bytes(f"{run.path}/report.html").decode()
    assert page.count("<b>in the set</b>") == page.count("<b>in the pool</b>") == 2
    assert page.count("<b>stayed</b>") == (dedup != "none")


def test_the_page_shows_the_largest_group_first_and_keys_as_text(tmp_path):
    images = [saved(photo(0)), copies_of(photo(0))[0], saved(photo(1)), *copies_of(photo(1))]
    table = pl.DataFrame({"key": [f"<i>{at}" for at in range(7)], "image": images, "text": "a"})
    table.write_parquet(tmp_path / "t.parquet")
    run = curate_plainly(tmp_path, tmp_path / "t.parquet", dedup="near")
    page = (tmp_path / "run/report.html").read_text()
    section = page[page.index('id="copies"') :].partition("</section>")[0]
    assert section.index("4 dropped") < section.index("&lt;i&gt;2") < section.index("1 dropped")
    assert section.count("<img") == run.counts["read"]
    assert "<i>" not in page


def test_checking_drops_broken_images_and_measures_the_rest(tmp_path):
    whole = saved(photo(0))
    images = [whole, b"<html>404", whole[:900], saved(photo(1, (90, 300))), b""]
    table = pl.DataFrame({"image": images, "text": "a", "width": [1, 999, 999, 999, 999]})
    table.write_parquet(pool := tmp_path / "t.parquet")
    run = curate_plainly(tmp_path, pool, check_images=True, where="width > 99 AND height = 120")
    assert column(run, "dropped") == [None, "bad_image", "bad_image", "where", "no_image"]
    run = curate_plainly(tmp_path, pool, where="width > 99", overwrite=True)
    assert "--check-images drops them" in run.manifest["warnings"][-1]


def test_a_set_without_images_is_refused(tmp_path, pool_of):
    table = write(tmp_path / "t.csv", "caption\na dog\n")
    with pytest.raises(InputError, match="--exclude-near names no images"):
        curate_plainly(tmp_path, pool_of([saved(photo(0))]), exclude_near=table)


@pytest.mark.slow
def test_a_search_that_is_cut_resumes_to_the_bytes_of_ray_on_s3(
    tmp_path, pool_of, monkeypatch, bucket, embedded_ray
):
    pool = pool_of(
        [*(saved(photo(n)) for n in range(9)), *(copies_of(photo(n))[0] for n in (1, 8))]
    )
    options = {"dedup": "near", "exclude_near": tmp_path / "x"}
    write(tmp_path / "x/a.jpg", copies_of(photo(3))[2])
    with monkeypatch.context() as patch:
        patch.setattr(search, "are_alike", None)
        with pytest.raises(TypeError):
            curate_plainly(tmp_path, pool, **options)
    monkeypatch.setattr(search.bands, "candidates", None)
    resumed = curate_plainly(tmp_path, pool, **options)
    on_ray = curate_plainly(tmp_path, pool, **options, engine="ray", out=f"{bucket}/run")
    assert resumed.counts["dropped"] == {"excluded": 1, "duplicate": 2}
    assert digests(resumed.path) == digests(on_ray.path)


@pytest.mark.slow
def test_real_photos_are_told_from_their_copies_and_a_shops_colours_stay(tmp_path, shared, pool_of):
    with tarfile.open(shared / "data/flickr8k/pool/00001.tar") as tar:
        photos = [tar.extractfile(each).read() for each in tar if each.name.endswith("jpg")][:100]
    copies = [each for one in photos for each in copies_of(Image.open(io.BytesIO(one)))]
    run = curate_plainly(tmp_path, pool_of([*photos, *copies]), dedup="near", no_shards=True)
    originals = column(run, "duplicate_of_row")
    assert originals[:100] == [None] * 100
    assert np.mean(np.array(originals[100:]) == np.arange(400) // 4) >= 0.99

    shop = shared / "data/web/lookalikes.tar"
    run = curate_plainly(tmp_path, shop, dedup="near", no_shards=True, overwrite=True)
    assert run.counts["dropped"]["duplicate"] <= 46
