"""`--check-images`, the search for copies, the report and the encoders all decode alike."""

import io
from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from PIL import Image

from equipoise.core import pictures
from equipoise.pipeline import InputError
from equipoise.pipeline.reasons import Reason
from equipoise.pipeline.similarity.thumbnails import decode_images
from equipoise.training import EmbedConfig, embed
from equipoise.training.embedding.encoding import encode_images
from equipoise.training.encoders.loading import load_encoder
from support.crashing import CRASHING_JPEG, break_the_decoder
from support.pairs import BUILTIN
from support.photos import arithmetic_jpeg, lossless_jpeg, photo, saved, turned_by_xmp
from support.pools import column, curate_plainly, write_files, written

pytestmark = pytest.mark.usefixtures("no_charts")

PHOTO = photo(0, (400, 330))
UNUSUAL = {
    "lossless": lambda: lossless_jpeg(PHOTO),
    "small arithmetic": lambda: arithmetic_jpeg(64, 2000),
    "large arithmetic": lambda: arithmetic_jpeg(4000, 200_000),
    "turned by xmp": lambda: turned_by_xmp(PHOTO),
    "cut": lambda: saved(PHOTO)[:-500],
    "with stray bytes": lambda: saved(PHOTO).replace(b"\xff\xc0", b"stray\xff\xff\xc0", 1),
}


def folder_of(tmp_path, *images):
    files = {f"{at}.{kind}": b"a" for at in range(len(images)) for kind in ("jpg", "txt")}
    return write_files(tmp_path / "pool", files | {f"{at}.jpg": x for at, x in enumerate(images)})


def trainer_reads(content):
    try:
        return bool(Image.open(io.BytesIO(content)).load())
    except OSError:
        return False


@pytest.mark.parametrize("kind", UNUSUAL)
def test_the_check_and_the_encoders_agree_with_trainers_on_what_decodes(kind):
    content, shown = UNUSUAL[kind](), []
    encoder = load_encoder("builtin:patches", "image")
    watched = replace(encoder, prepare=lambda image: shown.append(image) or encoder.prepare(image))
    failures = encode_images(watched, [content], "cpu").failures
    assert bool(failures) != trainer_reads(content)
    expected = (Reason.BAD_IMAGE, None, None) if failures else (Reason.NONE, *shown[0].size)
    for sketch in (True, False):
        assert decode_images([content], sketch=sketch)[0][:3] == expected


def test_only_what_can_be_scaled_is_decoded_at_a_reduced_size():
    assert pictures.decode(saved(PHOTO), 40).size == (50, 42)
    assert np.array_equal(
        pictures.decode(lossless_jpeg(PHOTO), 40), PHOTO.convert("L").convert("RGB")
    )


def test_a_lossless_jpeg_is_checked_compared_shown_and_written(tmp_path):
    images = [lossless_jpeg(PHOTO), saved(photo(1)), saved(PHOTO.convert("L"))]
    run = curate_plainly(tmp_path, folder_of(tmp_path, *images), check_images=True, dedup="near")
    assert column(run, "duplicate_of") == [None, None, "0"]
    assert sorted(each["jpg"] for each in written(run)) == sorted(images[:2])
    assert "400 × 330" in (tmp_path / "run/report.html").read_text()


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["inline", "auto"])
@pytest.mark.parametrize("option", [{"check_images": True}, {"dedup": "near"}])
def test_a_crash_names_its_sample_and_skip_bad_gets_past_it(tmp_path, monkeypatch, engine, option):
    break_the_decoder(tmp_path, monkeypatch)
    pool = folder_of(tmp_path, saved(photo(0)), CRASHING_JPEG, saved(photo(1)))
    with pytest.raises(InputError, match=r"sample '1': the decoder crashed.*--skip-bad"):
        curate_plainly(tmp_path, pool, engine=engine, **option)
    run = curate_plainly(tmp_path, pool, engine=engine, skip_bad=True, **option)
    assert column(run, "dropped") == [None, "damaged", None]
    assert "sample '1'" in str(pl.read_parquet(f"{run.path}/report/losses.parquet").rows())


@pytest.mark.slow
def test_a_crash_in_the_report_names_its_sample_and_ends_no_job(tmp_path, monkeypatch, cli):
    break_the_decoder(tmp_path, monkeypatch)
    pool = folder_of(tmp_path, saved(photo(0)), CRASHING_JPEG)
    outcome = cli("curate", pool, "--method", "none", "--out", tmp_path / "run")
    assert outcome.status == 0
    assert "On sample '1', the decoder crashed (SIGSEGV)" in outcome.err


@pytest.mark.slow
def test_embedding_names_a_crash_and_skip_bad_gets_past_it(tmp_path, monkeypatch):
    break_the_decoder(tmp_path, monkeypatch)
    pool = folder_of(tmp_path, saved(photo(0)), CRASHING_JPEG, saved(photo(1)))
    options = {"shards": pool, "out": tmp_path / "features", "engine": "inline", **BUILTIN}
    with pytest.raises(InputError, match=r"'1' in .*the decoder crashed \(SIGSEGV\)"):
        embed(EmbedConfig(**options))
    embed(EmbedConfig(**options, skip_bad=True, overwrite=True))
    assert pl.read_parquet(tmp_path / "features/skipped.parquet")["key"].to_list() == ["1"]
