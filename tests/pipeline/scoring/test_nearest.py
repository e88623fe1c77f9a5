import subprocess
import sys

import numpy as np
import polars as pl
import pytest

from equipoise.pipeline import InputError, ScoreConfig, score
from equipoise.pipeline.scoring.builtin import nearest, neighbours
from support.pools import column, curate_plainly
from support.vectors import topics, write_vectors


def exact(images):
    images = images.astype(float) / np.linalg.norm(images.astype(float), axis=1, keepdims=True)
    return np.where(np.tri(len(images), k=-1), images @ images.T, -1).max(1)


def scored(folder, table, images, texts, name="scores", **options):
    if not (folder / "pool").exists():
        write_vectors(folder / "pool", table, images, texts)
    score(ScoreConfig(pool=folder / "pool", out=folder / name, **options))
    return pl.read_parquet(folder / name / "*.parquet")


def test_a_small_pool_is_searched_exactly_and_bad_vectors_are_no_neighbours(tmp_path):
    table, images, texts = topics()
    images[[11, 700, 701]], images[5] = images[10], 0
    found = scored(tmp_path, table, images, texts)["nearest"]
    assert found.is_null().arg_true().to_list() == [5]
    assert found[0] == -1
    np.testing.assert_allclose(found.drop_nulls(), exact(np.delete(images, 5, 0)), atol=1e-3)


@pytest.mark.slow
def test_many_cells_with_indexes_find_nearly_all_close_pairs_on_any_workers(tmp_path, monkeypatch):
    table, images, texts = topics(6000, (160, 160), shared=True)
    monkeypatch.setattr(neighbours, "CELL_BYTES", 1 << 19)
    monkeypatch.setattr(neighbours, "_EXACT_UP_TO", 300)
    monkeypatch.setattr(nearest, "_PAIRS_PER_SENDER", 700)
    found = scored(tmp_path, table, images, texts, engine="inline")
    assert found.equals(scored(tmp_path, table, images, texts, "threads", workers=3))
    found, truth = found["nearest"].to_numpy(), exact(images)
    assert (truth > 0.95).sum() > 500
    assert (found[truth > 0.95] > 0.95).mean() > 0.95
    assert (found <= truth + 1e-3).all()


@pytest.mark.slow
def test_on_macos_faiss_stays_out_of_the_process_and_finds_the_same(tmp_path):
    script = """if True:
        import sys
        from equipoise.pipeline import ScoreConfig, score
        from equipoise.pipeline.scoring.builtin import neighbours
        neighbours.CELL_BYTES = 3 << 20
        neighbours._FAISS_APART = sys.argv[1] == "apart"
        score(ScoreConfig(pool="pool", out=sys.argv[1]))
        print("faiss" in sys.modules)
    """
    # Three cells, of which some are large enough for an index.
    write_vectors(tmp_path / "pool", *topics(14_000, (160, 160), shared=True))
    loaded = [
        subprocess.check_output([sys.executable, "-c", script, place], cwd=tmp_path, text=True)
        for place in ("apart", "within")
    ]
    assert loaded == ["False\n", "True\n"]
    apart, within = (pl.read_parquet(tmp_path / each / "*.parquet") for each in ("apart", "within"))
    assert apart.equals(within)


def test_a_samples_further_captions_are_no_copies_of_it(tmp_path):
    table, images, texts = topics(90)
    images[7] = images[3]
    table = table.with_columns(captions=pl.concat_list("text", pl.lit("more"))).drop("text")
    found = scored(tmp_path, table, images, texts, caption="captions")["nearest"]
    np.testing.assert_allclose(found, exact(images).repeat(2), atol=1e-3)


@pytest.mark.usefixtures("no_charts")
def test_curate_drops_copies_by_it_and_says_so_if_it_was_not_searched(tmp_path):
    table, images, texts = topics(90)
    scored(tmp_path, table, images, texts)
    options = {"where": "nearest < 0.9", "weight": "1", "overwrite": True}
    run = curate_plainly(tmp_path, tmp_path / "pool", scores=tmp_path / "scores", **options)
    assert column(run, "dropped") == ["where" if each >= 0.9 else None for each in exact(images)]
    assert "nearest" not in scored(tmp_path, table, images, texts, "less", nearest=False)
    with pytest.raises(InputError, match="needs 'nearest', which no sample has"):
        curate_plainly(tmp_path, tmp_path / "pool", scores=tmp_path / "less", **options)
