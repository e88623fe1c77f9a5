"""A pool's own vectors are the same in every form in which people store them."""

import io
import json

import numpy as np
import polars as pl
import pytest

from equipoise.core.execution.engine import InlineEngine
from equipoise.core.output.work import WorkFolder
from equipoise.pipeline import InputError
from equipoise.pipeline.config import PoolOptions
from equipoise.pipeline.pools.opening import OpenPool
from support import layouts
from support.pools import write, write_files

IMAGES, TEXTS = np.random.default_rng(0).normal(size=(2, 5, 16)).round(3).astype(np.float32)
CAPTIONS = [f"dog {number}" for number in range(5)]
FORMS = {
    "parquet": lambda columns: layouts.parquet(**columns),
    "csv": lambda columns: pl.DataFrame(columns).write_csv(),
    "jsonl": lambda columns: layouts.jsonl(pl.DataFrame(columns).to_dicts()),
}
SPELLINGS = {
    "JSON": lambda vector: json.dumps(vector.tolist()),
    "nested JSON": lambda vector: json.dumps([vector.tolist()]),
    "NumPy": str,
    "repr": repr,
    "list of scalars": lambda vector: str(list(vector)),
    "spaces": lambda vector: " ".join(map(str, vector)),
    "PostgreSQL": lambda vector: "{" + ",".join(map(str, vector)) + "}",
}


def vectors_of(folder, named=None):
    out = f"{folder}/out"
    pool = OpenPool([f"{folder}/pool"], PoolOptions(), out)
    (part,) = pool.parts(InlineEngine(), WorkFolder(out, "plan"), named, prefer_images=False)
    return np.concatenate(list(part.vectors(part.pairs())), axis=1)


def write_table(folder, form, store, names=("image_embedding", "text_embedding")):
    columns = {
        name: list(map(store, each)) for name, each in zip(names, (IMAGES, TEXTS), strict=True)
    }
    write(folder / f"pool/t.{form}", FORMS[form]({"caption": CAPTIONS, **columns}))


def npy(matrix):
    np.save(content := io.BytesIO(), matrix)
    return content.getvalue()


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_vectors_may_be_spelt_out(tmp_path, form, spelling):
    write_table(tmp_path, form, SPELLINGS[spelling])
    np.testing.assert_allclose(vectors_of(tmp_path), [IMAGES, TEXTS], rtol=1e-6)


@pytest.mark.parametrize("form", ["parquet", "jsonl"])
@pytest.mark.parametrize(
    ("store", "named"),
    [
        (lambda vector: [vector.tolist()], "a,b"),
        (lambda vector: [[vector.tolist()]], "a,b"),
        (lambda vector: {"values": vector.tolist()}, "a.values,b.values"),
    ],
)
def test_vectors_may_be_nested(tmp_path, form, store, named):
    write_table(tmp_path, form, store, "ab")
    np.testing.assert_array_equal(vectors_of(tmp_path, named), [IMAGES, TEXTS])


@pytest.mark.parametrize("store", [lambda vector: [vector.tolist()], str])
def test_a_missing_vector_shifts_no_other(tmp_path, store):
    write_table(tmp_path, "parquet", lambda v: None if v[0] == IMAGES[0, 0] else store(v))
    found = vectors_of(tmp_path)
    assert np.isnan(found[0, 0]).all()
    np.testing.assert_allclose(found[0, 1:], IMAGES[1:], rtol=1e-6)


@pytest.mark.parametrize("named", [None, "image_embedding,text_embedding"])
@pytest.mark.parametrize(
    ("store", "fault"),
    [
        (lambda vector: vector.reshape(2, 8).tolist(), "several vectors in a row"),
        (lambda vector: str(vector.reshape(2, 8)), "several vectors in a row"),
        (lambda vector: np.array2string(vector, threshold=4), r"printed with `\.\.\.`"),
        (lambda vector: " ".join(map(str, vector)).replace(".", ","), "no list of numbers"),
        (lambda vector: vector.tobytes(), "no list of numbers"),
    ],
)
def test_a_column_that_holds_no_vectors_is_refused_with_its_fault(tmp_path, store, fault, named):
    write_table(tmp_path, "parquet", store)
    with pytest.raises(InputError, match=f"'image_embedding' holds .*{fault}"):
        vectors_of(tmp_path, named)


@pytest.mark.parametrize("shape", [(5, 16), (5, 1, 16)])
@pytest.mark.parametrize(
    "folders",
    [("laion2B-en-metadata/", "img_emb/", "text_emb/"), ("", "", "")],
    ids=["LAION", "flat"],
)
def test_clip_retrievals_tables_may_lie_in_a_folder_of_any_name(tmp_path, folders, shape):
    files = {
        f"{folders[0]}metadata_0000.parquet": layouts.parquet(caption=CAPTIONS),
        f"{folders[1]}img_emb_0000.npy": npy(IMAGES.reshape(shape)),
        f"{folders[2]}text_emb_0000.npy": npy(np.asfortranarray(TEXTS.reshape(shape))),
    }
    write_files(tmp_path / "pool", files)
    np.testing.assert_array_equal(vectors_of(tmp_path), [IMAGES, TEXTS])
