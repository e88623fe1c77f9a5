import json
from pathlib import Path

import numpy as np
import polars as pl
import pytest

from equipoise.pipeline import InputError, ScoreConfig, score
from support import layouts
from support.pools import column, curate_plainly, jpeg, tar_bytes, write, write_files, written
from support.reading import Reading

ROWS = [
    {"id": 7, "caption": "a dog", "meta": {"url": "u/1"}, "Name": " x "},
    {"id": 8, "caption": "a cat", "meta": {"url": "u/2"}, "Name": "y"},
]


def as_files(rows):
    members = ({f"{n}.jpg": jpeg(n), f"{n}.json": json.dumps(row)} for n, row in enumerate(rows))
    return {name: content for each in members for name, content in each.items()}


FORMS = {
    "folder": as_files,
    "tar": lambda rows: {"0.tar": tar_bytes(as_files(rows).items())},
    "uniform tar": lambda rows: {
        "0.tar": tar_bytes(sorted((as_files(rows) | {"0.txt": "a", "1.txt": "b"}).items()))
    },
    "jsonl": lambda rows: {"t.jsonl": "\n".join(map(json.dumps, rows))},
    "parquet": lambda rows: {"t.parquet": layouts.parquet(**pl.DataFrame(rows).to_dict())},
}


@pytest.mark.parametrize("form", FORMS)
def test_the_named_field_is_the_key_in_every_format(tmp_path, form):
    pool = write_files(tmp_path, FORMS[form](ROWS))
    for field, keys in {
        "name": ["x", "y"],
        "json.id": ["7", "8"],
        "meta.url": ["u/1", "u/2"],
    }.items():
        assert Reading(pool, key=field).keys == keys
    with pytest.raises(InputError, match=r"'nmae'.*Name"):
        Reading(pool, key="nmae")


@pytest.mark.parametrize("form", FORMS)
def test_a_sample_without_the_named_key_cannot_pass_for_another(tmp_path, form):
    rows = [ROWS[0] | {"id": 1}, ROWS[1] | {"id": None}]
    read = Reading(write_files(tmp_path, FORMS[form](rows)), key="id")
    assert read.keys == ["1", "unnamed 1"]
    assert "some samples have no 'id'" in read.notes.warnings[0]


def test_a_column_of_a_table_without_a_header_is_named_by_its_number(tmp_path):
    path = write(tmp_path / "t.tsv", "12\ta dog\n13\ta cat\n")
    assert Reading(path, key="1").keys == ["12", "13"]


NESTED = {
    f"all/{pet}/0.{end}": data
    for pet in ("cat", "dog")
    for end, data in (("jpg", jpeg(0)), ("txt", pet))
}


@pytest.mark.parametrize(
    ("locations", "keys"),
    [
        ([""], ["all/cat/0", "all/dog/0"]),
        (["all"], ["cat/0", "dog/0"]),
        (["all/*/*"], ["cat/0", "dog/0"]),
        (["all/cat", "all/dog"], ["cat/0", "dog/0"]),
        (list(NESTED), ["cat/0", "dog/0"]),
        (["all/dog"], ["0"]),
    ],
)
def test_a_loose_files_key_is_its_path_within_the_pool(tmp_path, locations, keys):
    write_files(tmp_path, NESTED)
    assert Reading(*(tmp_path / each for each in locations)).keys == keys


def test_a_key_with_a_folder_is_written_flat_and_found_by_its_last_part(tmp_path, cli, no_charts):
    run = curate_plainly(tmp_path, write_files(tmp_path / "pool", NESTED))
    assert sorted(each["key"][15:] for each in written(run)) == ["all-cat-0", "all-dog-0"]
    found = cli("inspect", run.path, "--sample", "dog/0", "--json").json["sample"]
    assert [pair["caption"] for pair in found] == ["dog"]


@pytest.mark.parametrize("others", [{}, {"id": list(range(24))}])
def test_clip_retrievals_scores_reach_the_samples_that_image_path_names(
    tmp_path, others, no_charts
):
    rng = np.random.default_rng(0)
    order, vectors = rng.permutation(24), rng.normal(size=(24, 16))
    texts = np.where(
        np.isin(order, [13, 18, 21])[:, None], vectors, vectors + rng.normal(size=(24, 16))
    )
    table = layouts.parquet(
        image_path=list(map(str, order)), caption=[f"dog {n}" for n in order], **others
    )
    write(tmp_path / "e/metadata/metadata_0.parquet", table)
    for name, matrix in {"img_emb": vectors, "text_emb": texts}.items():
        (tmp_path / "e" / name).mkdir()
        np.save(tmp_path / f"e/{name}/{name}_0.npy", matrix)
    members = [
        each for n in range(24) for each in ((f"{n}.jpg", jpeg(n)), (f"{n}.txt", f"dog {n}"))
    ]
    pool = write(tmp_path / "0.tar", tar_bytes(members))
    scores = score(
        ScoreConfig(pool=tmp_path / "e", out=tmp_path / "scores", heads="none", engine="inline")
    )
    run = curate_plainly(
        tmp_path, pool, scores=scores.path, weight="1 + cosine", sampler="top", size=3
    )
    assert np.flatnonzero(column(run, "copies")).tolist() == [13, 18, 21]


@pytest.mark.parametrize(
    ("files", "keys"),
    [
        (NESTED, ["0", "0"]),
        (
            {"metadata_0.parquet": layouts.parquet(image_path=["1", "0"], caption=["cat", "dog"])},
            ["0", "1"],
        ),
    ],
    ids=["loose files", "clip-retrieval"],
)
def test_scores_from_before_these_keys_still_reach_their_pairs(tmp_path, files, keys, no_charts):
    manifest = Path(__file__).parents[2] / "fixtures/scores-v1/_scores.json"
    scores = {
        "_scores.json": manifest.read_bytes(),
        "00000000.parquet": layouts.parquet(key=keys, cosine=[0.0, 1.0]),
    }
    given = {"scores": write_files(tmp_path / "scores", scores), "weight": "cosine"}
    run = curate_plainly(tmp_path, write_files(tmp_path / "pool", files), **given)
    assert (column(run, "caption"), column(run, "copies")) == (["cat", "dog"], [0, 1])
