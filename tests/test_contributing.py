"""The reader and the scorer of CONTRIBUTING.md work. `stages/test_step.py` runs its step."""

import re
import sys
from pathlib import Path
from types import ModuleType

import numpy as np
import polars as pl
import pyarrow as pa
import pytest
from pyarrow import orc

from equipoise.pipeline import InputError, ScoreConfig, score
from equipoise.pipeline.formats import readers
from equipoise.pipeline.scoring import job
from support import pools

pytestmark = pytest.mark.usefixtures("no_charts")
PAGE = (Path(__file__).parent.parent / "CONTRIBUTING.md").read_text()


def example(defining, monkeypatch):
    """Import the example that defines this class, as a module."""
    (code,) = (each for each in re.findall(r"(?s)```python\n(.*?)```", PAGE) if defining in each)
    monkeypatch.setitem(sys.modules, "example", module := ModuleType("example"))
    exec(code, vars(module))
    return module


def test_the_reader_gives_shards_and_names_a_damaged_file(tmp_path, monkeypatch):
    (entry,) = re.findall(r"Reader\(\{.*", PAGE)
    reader = eval(entry, {"Reader": readers.Reader, "orc": example("OrcPiece", monkeypatch)})
    monkeypatch.setattr(readers, "READERS", [reader, *readers.READERS])
    pairs = {f"photo number {number}": pools.jpeg(number) for number in range(5)}
    path = tmp_path / "pool.orc"
    orc.write_table(pa.table({"caption": list(pairs), "image": list(pairs.values())}), path)

    run = pools.curate_plainly(tmp_path, path)
    assert {each["txt"].decode(): each["jpg"] for each in pools.written(run)} == pairs

    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(InputError, match=r"pool\.orc.*not readable as ORC"):
        pools.curate_plainly(tmp_path, path, overwrite=True)


def test_the_scorer_gives_each_images_mean_cosine(tmp_path, monkeypatch):
    scorer = example("Typicality", monkeypatch).Typicality()
    monkeypatch.setattr(job, "_requests", lambda config: [scorer])
    images, texts = np.random.default_rng(0).random((2, 40, 8), np.float32)
    pl.DataFrame({"caption": ["a photo"] * 40}).write_parquet(tmp_path / "pool.parquet")
    np.savez(tmp_path / "pool.npz", own_img=images, own_txt=texts)

    scores = score(ScoreConfig(pool=tmp_path / "pool.parquet", out=tmp_path / "scores"))
    images /= np.linalg.norm(images, axis=1, keepdims=True)
    found = pl.read_parquet(f"{scores.path}/*.parquet")["typicality"]
    assert found.to_numpy() == pytest.approx((images @ images.T).mean(axis=1), abs=1e-3)
