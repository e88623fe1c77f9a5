import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from sklearn.metrics import roc_auc_score

from equipoise.core.files import arrow, storage
from equipoise.pipeline import CurateConfig, InputError, ScoreConfig, curate, score
from equipoise.pipeline.formats.tables import parquet
from equipoise.pipeline.formats.vectors import arrays
from equipoise.pipeline.scoring.builtin import scorer as builtin
from support import pools
from support.pairs import BUILTIN, caption, picture, write_shard
from support.vectors import topics, write_vectors

SCORES = ["cosine", "alignment", "density"]


def scored(pool, out, **options):
    found = score(ScoreConfig(pool=pool, out=out, **options))
    files = (file.url for file in storage.walk(found.path) if file.url.endswith(".parquet"))
    return pl.concat(map(arrow.read_parquet, files)), found.manifest


@pytest.fixture(scope="module")
def reference(tmp_path_factory):
    folder = tmp_path_factory.mktemp("reference")
    return scored(write_vectors(folder / "pool", *topics()), folder / "scores")[0]


@pytest.mark.parametrize(
    ("widths", "shared", "heads"),
    [((24, 16), False, "fit"), ((24, 24), False, "fit"), ((24, 24), True, "none")],
)
def test_scores_find_wrong_captions_and_the_common_topic(tmp_path, widths, shared, heads):
    table, images, texts = topics(widths=widths, shared=shared)
    scores, manifest = scored(
        write_vectors(tmp_path / "pool", table, images, texts), tmp_path / "s"
    )
    assert (manifest["heads"], manifest["warnings"]) == (heads, [])
    assert scores["uid"].equals(table["uid"])
    assert roc_auc_score(~table["is_wrong"], scores["alignment"]) > 0.95
    assert roc_auc_score(table["topic"] == 0, scores["density"]) > 0.85
    common, rare = (
        scores.filter(~table["is_wrong"] & each)
        for each in (table["topic"] == 0, table["topic"] > 0)
    )
    assert rare["alignment"].mean() > common["alignment"].mean() + 1


@pytest.mark.parametrize("k", [1, 20])
def test_in_a_shared_space_the_scores_are_their_formulas(tmp_path, k):
    table, images, texts = topics(200, (24, 24), shared=True)
    scores, _ = scored(
        write_vectors(tmp_path / "pool", table, images, texts), tmp_path / "s", k=k, scale=10
    )

    def unit(vectors):
        return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)

    def density(vectors):
        centred = unit(vectors - vectors.mean(0))
        return np.log((np.exp(np.minimum(centred @ centred.T, 0.9) / 0.1) * others).sum(1))

    x, y, others = unit(images.astype(float)), unit(texts.astype(float)), 1 - np.eye(200)
    kernel = np.exp(10 * x @ y.T)
    chance = np.sqrt(kernel.diagonal() ** 2 / kernel.sum(0) / kernel.sum(1))
    if k > 1:
        rest, columns = kernel * others, np.ones(200)
        for _ in range(k // 2):
            rows = 1 / (rest @ columns)
            columns = 1 / (rows @ rest)
        odds = kernel.diagonal() / (rest @ columns) / (rows @ rest)
        chance = odds / (1 + odds)
    assert scores["cosine"].to_numpy() == pytest.approx((x * y).sum(1), abs=1e-5)
    assert scores["alignment"].to_numpy() == pytest.approx(np.log(200 * chance), abs=1e-3)
    assert scores["density"].to_numpy() == pytest.approx((density(x) + density(y)) / 2, abs=1e-3)


@pytest.mark.parametrize(
    "layout", ["compressed", "by column", "clip-retrieval", "columns", "jsonl"]
)
def test_every_layout_gives_the_same_scores(reference, tmp_path, monkeypatch, layout):
    monkeypatch.setattr(arrays, "BATCH_ROWS", 70)
    scores, _ = scored(write_vectors(tmp_path / "pool", *topics(), layout), tmp_path / "s")
    assert scores.equals(reference)


def test_a_file_in_many_pieces_keeps_its_rows_aligned(reference, tmp_path, monkeypatch):
    monkeypatch.setattr(parquet, "TASK_ROWS", 400)
    scores, manifest = scored(
        write_vectors(tmp_path / "pool", *topics(), "compressed"), tmp_path / "s"
    )
    assert manifest["files"] > 3
    assert scores.select(SCORES).to_numpy() == pytest.approx(
        reference.select(SCORES).to_numpy(), abs=0.01
    )


def test_pairs_that_cannot_be_scored_are_counted_and_curation_drops_them(tmp_path, cli):
    table, images, texts = topics()
    images[3], texts[4], texts[5, 0] = 0, np.nan, np.inf
    table[6, "text"] = " "
    pool = write_vectors(tmp_path / "pool", table, images, texts)
    with pytest.raises(InputError, match=r"4 of 900 pairs.*3 bad_vector.*--max-skipped"):
        scored(pool, pool / "scores", max_skipped=0)
    assert (
        "is not finished"
        in cli("curate", pool, "--scores", pool / "scores", "--out", tmp_path / "run").err
    )
    scores, manifest = scored(pool, pool / "scores")
    assert manifest["counts"] == {
        "read": 900,
        "scored": 896,
        "dropped": {"bad_vector": 3, "empty_caption": 1},
    }
    assert scores["alignment"].is_null().arg_true().to_list() == [3, 4, 5, 6]

    run = curate(CurateConfig(pool=pool, scores=pool / "scores", out=tmp_path / "run"))
    assert run.counts["dropped"].items() >= {"no_weight": 3, "empty_caption": 1}.items()
    assert (run.counts["selected"], run.counts["written"], run.manifest["warnings"]) == (90, 90, [])
    kept = table.filter(pl.Series(pools.column(run, "copies")) > 0)
    assert kept["is_wrong"].mean() < 0.05
    assert (kept["topic"] == 0).mean() < 0.1


@pytest.mark.parametrize("wrong", [0.65, 0.85])
def test_a_shared_space_is_kept_however_many_captions_are_wrong(tmp_path, wrong):
    table, images, texts = topics(widths=(24, 24), shared=True, wrong=wrong)
    pool = write_vectors(tmp_path / "pool", table, images, texts)
    scores, manifest = scored(pool, tmp_path / "scores")
    assert manifest["agreement"] < 0.7
    assert manifest["heads"] == "none"
    assert roc_auc_score(~table["is_wrong"], scores["alignment"]) > 0.95


@pytest.mark.parametrize("wrong", [0.65, 0.9])
@pytest.mark.slow
def test_siglips_vectors_are_not_traded_for_worse_heads_on_a_noisy_pool(shared, tmp_path, wrong):
    table = pl.read_parquet(shared / "data/flickr8k/siglip/00000.parquet")
    arrays = np.load(shared / "data/flickr8k/siglip/00000.npz")
    images, texts = (arrays[name] for name in sorted(arrays))
    is_wrong = table["swapped"].to_numpy().copy()
    rows = np.flatnonzero(~is_wrong)[: round(wrong * len(table)) - is_wrong.sum()]
    texts[rows], is_wrong[rows] = texts[np.roll(rows, 1)], True
    pool = write_vectors(tmp_path / "pool", table, images, texts)
    auto, fitted = (
        roc_auc_score(~is_wrong, scored(pool, tmp_path / heads, heads=heads)[0]["alignment"])
        for heads in ("auto", "fit")
    )
    assert auto > 0.99 > fitted


def test_heads_on_few_pairs_get_a_warning_that_curation_repeats(tmp_path):
    pool = write_vectors(tmp_path / "pool", *topics(300))
    (warning,) = scored(pool, tmp_path / "s")[1]["warnings"]
    assert "only 300 pairs, and these vectors need about 480" in warning
    run = curate(CurateConfig(pool=pool, scores=tmp_path / "s", out=tmp_path / "run"))
    assert run.manifest["warnings"] == [f"`score` warned: {warning}"]
    page = (tmp_path / "run/report.html").read_text()
    assert "own b32_img and b32_txt. They were compared through linear heads" in page

    shared = write_vectors(tmp_path / "shared", *topics(300, (24, 24), shared=True))
    assert scored(shared, tmp_path / "t")[1]["warnings"] == []


def test_vectors_out_of_order_get_a_warning(tmp_path):
    table, images, texts = topics()
    _, manifest = scored(
        write_vectors(tmp_path / "pool", table, images, texts[::-1]), tmp_path / "s"
    )
    assert "in the table's order" in manifest["warnings"][0]


class Payload:
    def __reduce__(self):
        return Path.touch, (Path("unpickled"),)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (Path.unlink, r"001\.npz: no such file"),
        (lambda path: path.write_bytes(path.read_bytes()[:5000]), r"001\.npz: not readable"),
        (lambda path: path.write_bytes(pickle.dumps(Payload())), r"001\.npz: not readable"),
        (lambda path: np.savez(path, b32_img=[Payload()], b32_txt=[1]), "pickled objects"),
        (
            lambda path: np.savez(path, b32_img=np.ones((299, 24)), b32_txt=np.ones((300, 16))),
            "has 299 rows, and .* has 300",
        ),
        (
            lambda path: np.savez(path, b32_img=np.ones((300, 9)), b32_txt=np.ones((300, 16))),
            r"b32_img \(9 wide\)",
        ),
        (
            lambda path: np.savez(path, b32_img=np.ones(300), b32_txt=np.ones(300)),
            r"shape \(300,\)",
        ),
        (
            lambda path: np.savez(path, a_img=[], a_txt=[], b_img=[], b_txt=[]),
            "--vectors a or --vectors b",
        ),
    ],
)
def test_a_faulty_file_of_vectors_is_named(tmp_path, monkeypatch, spoil, message):
    monkeypatch.chdir(tmp_path)
    spoil(write_vectors("pool", *topics()) / "001.npz")
    with pytest.raises(InputError, match=message):
        scored("pool", "scores")
    assert not Path("unpickled").exists()


def test_an_option_names_the_vectors_and_decides_on_heads(tmp_path, cli):
    table, images, texts = topics(200, (24, 24), shared=True)
    table.write_parquet(tmp_path / "p.parquet")
    np.savez(
        tmp_path / "p.npz", l14_img=images, l14_txt=texts, b32_img=images[:, :5], b32_txt=texts
    )
    command = ["score", tmp_path / "p.parquet", "--out", tmp_path / "s", "--overwrite", "--vectors"]
    assert "share a space" in cli(*command, "l14").out
    assert "through linear heads" in cli(*command, "l14_img,b32_txt", "--heads", "fit").out
    assert "5 and 24 wide" in cli(*command, "b32", "--heads", "none").err
    assert "its vectors are 'l14_img'" in cli(*command, "h14").err


def test_an_interrupted_job_resumes_and_changed_vectors_are_noticed(tmp_path, monkeypatch):
    pool = write_vectors(tmp_path / "pool", *topics(), files=40)
    whole, run = scored(pool, tmp_path / "whole")[0], builtin.run_scorers

    def fail_on(is_first):
        def run_or_fail(scorers, reader, size):
            return (
                1 / 0 if (reader.source.first_row == 0) == is_first else run(scorers, reader, size)
            )

        monkeypatch.setattr(builtin, "run_scorers", run_or_fail)

    fail_on(is_first=False)
    with pytest.raises(ZeroDivisionError):
        scored(pool, tmp_path / "s")
    fail_on(is_first=True)
    assert scored(pool, tmp_path / "s")[0].equals(whole)
    assert not (tmp_path / "s/work").exists()
    (pool / "007.npz").touch()
    with pytest.raises(InputError, match=r"other pool.*--overwrite"):
        scored(pool, tmp_path / "s")


def test_encoders_score_any_pool_and_each_caption_finds_its_row(tmp_path):
    samples = {
        f"s{n}": {"png": picture(n), "json": {"texts": [caption(n), caption(n + 1)]}}
        for n in range(90)
    }
    samples["s7"]["png"] = b"not an image"
    pool, options = write_shard(tmp_path / "0.tar", samples), {"caption": "json.texts"}
    scores, manifest = scored(pool, tmp_path / "s", engine="inline", **BUILTIN, **options)
    assert (scores.columns, manifest["counts"]["dropped"]) == (
        ["key", *SCORES, "nearest", "dropped", "caption_hash"],
        {"bad_image": 2},
    )
    run = curate(CurateConfig(pool=pool, scores=tmp_path / "s", out=tmp_path / "run", **options))
    assert [each["alignment"] for each in pools.column(run, "scores")] == scores[
        "alignment"
    ].to_list()
    assert len(pools.written(run)) == 18
    assert "Pictures of high-scoring pairs" in (tmp_path / "run/report.html").read_text()


@pytest.mark.slow
def test_scoring_vectors_needs_no_torch(tmp_path):
    pool = write_vectors(tmp_path / "pool", *topics(100))
    script = (
        "import atexit, sys; atexit.register(lambda: print('torch' in sys.modules)); "
        "from equipoise.cli.app import main; main()"
    )
    command = [sys.executable, "-c", script, "score", pool, "--out", tmp_path / "s"]
    assert subprocess.run(command, capture_output=True, text=True, check=True).stdout.endswith(
        "False\n"
    )


@pytest.mark.slow
def test_ray_and_object_storage_give_the_bits_of_an_inline_job(tmp_path, bucket, embedded_ray):
    pool = write_vectors(tmp_path / "pool", *topics(), files=20)
    for path in pool.iterdir():
        storage.write_bytes(f"{bucket}/pool/{path.name}", path.read_bytes())
    here, manifest = scored(pool, tmp_path / "s", engine="inline")
    assert manifest["files"] > 1
    assert scored(f"{bucket}/pool", f"{bucket}/scores", engine="ray")[0].equals(here)

    here.reverse().write_parquet(tmp_path / "reversed.parquet")
    options = {"pool": pool, "size": 100, "balance_on": "is_wrong=even"}
    inline = curate(
        CurateConfig(**options, scores=tmp_path / "reversed.parquet", out=tmp_path / "a")
    )
    on_ray = curate(
        CurateConfig(**options, scores=f"{bucket}/scores", out=tmp_path / "b", engine="ray")
    )
    assert pools.digests(inline.path) == pools.digests(on_ray.path)


def test_a_changed_image_that_a_table_names_is_noticed(tmp_path):
    for number in range(30):
        pools.write(tmp_path / f"{number}.png", picture(number))
    rows = "".join(f"{number}.png,{caption(number)}\n" for number in range(30))
    pool, options = (
        pools.write(tmp_path / "p.csv", f"image,text\n{rows}"),
        {"engine": "inline", **BUILTIN},
    )
    before = scored(pool, tmp_path / "s", **options)[0]
    pools.write(tmp_path / "3.png", picture(100))
    with pytest.raises(InputError, match=r"3\.png is new, changed or gone"):
        scored(pool, tmp_path / "s", **options)
    assert (
        scored(pool, tmp_path / "s", **options, overwrite=True)[0]["cosine"][3]
        != before["cosine"][3]
    )
