"""One word, language, class or number is counted as one, however a file spells it."""

import json

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from equipoise.pipeline import InputError
from support import layouts
from support.pools import column, curate_in, curate_plainly, write, write_files
from support.reading import Reading

pytestmark = pytest.mark.usefixtures("no_charts")


def captions(folder, *texts):
    return write(folder / "pool.jsonl", layouts.jsonl({"text": text} for text in texts))


def test_an_underscore_is_a_space_in_captions_and_keywords(tmp_path):
    pool = captions(tmp_path, "solo, long_hair, hot_dog", "long hair, hot dog", "long, hair")
    run = curate_in(tmp_path, pool, ["long hair", "hot_dog"])
    assert run.keywords()["count"].to_list() == [2, 2]


@pytest.mark.parametrize("clean", [False, True])
def test_marker_tokens_never_become_keywords(tmp_path, clean):
    pool = captions(tmp_path, *(f"<__dj__image>\nbrown dog {n} <|__dj__eoc|>" for n in range(6)))
    run = curate_in(tmp_path, pool, None, clean=clean)
    assert set(run.keywords()["keyword"]) <= {"brown", "dog", "brown dog"}
    assert (column(run, "caption")[0] == "brown dog 0") == clean
    assert any("--clean" in each for each in run.manifest["warnings"]) != clean


def test_norwegian_is_one_language_to_detection_lists_conditions_and_targets(tmp_path):
    pool = captions(
        tmp_path,
        "En svart hund løper etter ballen sin, mens noen barn leker ved sjøen",
        "Hva heter denne? Det er en hund som ble født i Norge, og den er veldig søt",
    )
    lists = write_files(tmp_path / "lists", {"nb.txt": "hund"})
    target = write(tmp_path / "target.csv", "value,weight\nnob_Latn,1\n")
    given = {"where": "language = 'nb'", "balance_on": f"language={target}"}
    run = curate_in(tmp_path, pool, lists, language="detect", **given)
    assert column(run, "keywords") == [["hund"]] * 2


def test_a_point_that_may_mark_thousands_is_refused_in_a_target_with_semicolons(tmp_path):
    pool = captions(tmp_path, "a dog", "a cat")
    target = write(tmp_path / "t.csv", "keyword;weight\ncat;800\ndog;1.200\n")
    with pytest.raises(InputError, match=r"line 3: .*'1\.200', which is ambiguous"):
        curate_in(tmp_path, pool, ["dog", "cat"], target=target)
    write(target, "keyword;weight\ncat;400,0\ndog;1.200\n")
    run = curate_in(tmp_path, pool, ["dog", "cat"], target=target)
    assert run.keywords()["target"].to_list() == [0.75, 0.25]


@pytest.mark.parametrize("use", [{"where": "n > 2"}, {"kept": ("n",)}])
def test_so_it_is_in_a_pool_or_a_side_table(tmp_path, use):
    with pytest.raises(InputError, match=r"line 2: column 'n' holds '1\.200', which is ambiguous"):
        Reading(write(tmp_path / "t.csv", "text;n\na dog;1.200\na cat;800\n"), **use)


@pytest.mark.parametrize(
    ("table", "dropped"),
    [
        ("text,n\na dog,1.200\na cat,800", "where"),
        ("text;n\na dog;1.200\na cat;80.5", "where"),
        ("text;n;m\na dog;1.200;0.5\na cat;800;1", "where"),
        ("text;n\na dog;1.200\na cat;1.000.000", None),
    ],
)
def test_other_cells_settle_what_a_point_means(tmp_path, table, dropped):
    assert Reading(write(tmp_path / "t.csv", table), where="n > 2").dropped == [dropped, None]


def labelled(path, names):
    features = {"info": {"features": {"label": {"names": names, "_type": "ClassLabel"}}}}
    table = pa.table({"text": [f"{path.stem} {n}" for n in range(8)], "label": [0] * 6 + [1] * 2})
    pq.write_table(table.replace_schema_metadata({"huggingface": json.dumps(features)}), path)
    return path


@pytest.mark.parametrize(
    ("names", "values"),
    [(["dog", "cat"], ["dog", "cat"]), (["dog", "cat"], "01"), (["1", "2"], "12")],
)
def test_a_target_may_call_a_class_by_its_name_or_its_number(tmp_path, names, values):
    target = write(tmp_path / "t.csv", "value,weight\n{},1\n{},3\n".format(*values))
    pool = labelled(tmp_path / "pool.parquet", names)
    run = curate_plainly(tmp_path, pool, balance_on=f"label={target}", size=4)
    assert run.marginals()["value", "curated_count"].rows() == [("0", 1), ("1", 3)]


def test_a_target_that_fits_no_value_is_shown_beside_the_pools_values(tmp_path):
    target = write(tmp_path / "t.csv", "value,weight\ndog,1\ncat,1\n")
    # The two files disagree on what the numbers mean.
    pool = [
        labelled(tmp_path / "a.parquet", ["dog", "cat"]),
        labelled(tmp_path / "b.parquet", ["cat", "dog"]),
    ]
    with pytest.raises(InputError, match="target has 'dog', 'cat', and the pairs have '0', '1'"):
        curate_plainly(tmp_path, pool, balance_on=f"label={target}")
