"""`score --scorer`: the user's own functions and classes."""

import re
import sys
import textwrap
import threading
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from PIL import Image

from equipoise.core import pictures
from equipoise.core.files import storage
from equipoise.pipeline import CurateConfig, InputError, ScoreConfig, curate, score
from equipoise.pipeline.pools.part import Part
from equipoise.pipeline.scoring import running, tables, vector_source
from equipoise.pipeline.scoring.builtin import scorer as builtin
from support import pools
from support.crashing import CRASHING_JPEG, break_the_decoder
from support.pairs import BUILTIN, caption, discs, picture, saved, write_shard
from support.vectors import topics, write_vectors

PAIRS = 150
FIXTURES = Path(__file__).parents[2] / "fixtures"
MINE = """
    from dataclasses import dataclass

    def length(batch):
        return {"length": [len(text) for text in batch.captions]}

    @dataclass
    class Redness:
        channel: int = 0

        def __call__(self, batch):
            tops = [image.getextrema()[self.channel][1] for image in batch.images]
            return {"red": tops, "tint": ["red" if top > 200 else "other" for top in tops]}
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_shard("pool/0.tar", discs(range(PAIRS)))
    write_code("mine.py", MINE)


def write_code(path, text):
    return pools.write(Path(path), textwrap.dedent(text).lstrip())


def scored(*scorers, pool="pool", out="scores", **options):
    found = score(ScoreConfig(pool=pool, out=out, scorer=scorers, **{"engine": "inline"} | options))
    return pl.read_parquet(f"{out}/*.parquet"), found.manifest


def forbid(monkeypatch, owner, name):
    monkeypatch.setattr(owner, name, lambda *_, **__: pytest.fail(f"{name} was called"))


def test_a_files_function_and_class_give_columns_that_curation_uses_and_charts(cli):
    flags = ["--scorer", "mine.py:length", "--scorer", "mine.py:Redness"]
    outcome = cli("score", "pool", *flags, "--out", "scores")
    assert "The columns are length, red, tint." in outcome.out
    table = pl.read_parquet("scores/*.parquet")
    assert table["length"].to_list() == [len(caption(number)) for number in range(PAIRS)]
    assert table["tint"].to_list() == [
        "red" if number % 6 in (0, 3, 5) else "other" for number in range(PAIRS)
    ]

    options = {"where": "length > 21", "weight": "length", "balance_on": "tint=even", "size": 40}
    run = curate(CurateConfig(pool="pool", scores="scores", out="run", **options))
    kept = table.with_columns(copies=pl.Series(pools.column(run, "copies"))).filter(
        pl.col("copies") > 0
    )
    assert kept["length"].min() > 21
    assert kept.group_by("tint").agg(pl.sum("copies"))["copies"].to_list() == [20, 20]
    page = Path("run/report.html").read_text()
    section = page[page.index('id="scores"') : page.index('id="extremes"')]
    assert re.findall(r"<h3><bdi>(\w+)", section) == ["length", "red", "tint"]
    assert "From the scorer mine.py:Redness." in section


@pytest.mark.usefixtures("no_charts")
def test_scores_without_ours_get_no_recipe_and_a_warning_if_nothing_uses_them():
    scored("mine.py:length")
    run = curate(CurateConfig(pool="pool", scores="scores", out="run"))
    assert run.counts["written"] == PAIRS
    assert "No option uses the scores' columns, 'length'" in run.manifest["warnings"][0]


def test_a_scorer_of_captions_reads_no_image_and_loads_no_model(monkeypatch):
    forbid(monkeypatch, Part, "images")
    forbid(monkeypatch, vector_source, "load_pool_encoder")
    assert scored("mine.py:length", model="no/such-model")[0]["length"].count() == PAIRS
    captions = pools.write(Path("p.csv"), "id,text\n7,a dog\n8,a kitten\n")
    table, _ = scored("mine.py:length", pool=captions, out="other")
    assert table.select("key", "length").rows() == [("7", 5), ("8", 8)]


def test_only_the_tower_that_a_scorer_uses_is_encoded_and_its_class_is_built_once(tmp_path):
    class Norms:
        def __init__(self):
            pools.write(tmp_path / f"built/{len(list(tmp_path.glob('built/*')))}", "")

        def __call__(self, batch):
            return {"norm": np.linalg.norm(batch.text_vectors, axis=1)}

    table, manifest = scored(Norms, cache="cache", **BUILTIN)
    np.testing.assert_allclose(table["norm"], 1, atol=1e-5)
    (record,) = manifest["scorers"]
    assert [each.name for each in Path("cache/v1").iterdir()] == [
        record["text_encoder"]["fingerprint"]
    ]
    assert len(list(Path("built").iterdir())) == 1


def test_a_pools_own_vectors_come_in_order_and_a_bad_one_spoils_only_its_tower():
    table, images, texts = topics(300)
    texts[70] = 0
    found, manifest = scored(
        lambda batch: {"image": batch.image_vectors[:, :1]},
        lambda batch: {"text": batch.text_vectors[:, 0]},
        pool=write_vectors("vectors", table, images, texts, "compressed"),
    )
    images = images.astype(float)
    np.testing.assert_allclose(found["image"], images[:, 0] / np.linalg.norm(images, axis=1), 1e-5)
    assert found["text"].is_null().arg_true().to_list() == [70]
    assert manifest["counts"]["dropped"] == {"bad_vector": 1}


def test_an_image_that_does_not_decode_gives_nulls_even_if_the_scorer_catches_everything():
    samples = discs(range(PAIRS))
    samples["s00003"]["png"], samples["s00064"]["png"] = b"not an image", picture(1)[:90]
    samples["s00005"]["png"] = saved(Image.new("L", (8, 4)), orientation=6)
    write_shard("pool/0.tar", samples)

    def width(batch):
        try:
            return {"width": [image.width * (image.mode == "RGB") for image in batch.images]}
        except BaseException:
            return {"width": [-1] * len(batch)}

    table, manifest = scored(width, "mine.py:length")
    assert table["width"].to_list() == [{3: None, 64: None, 5: 4}.get(n, 32) for n in range(PAIRS)]
    assert table["length"].count() == PAIRS
    assert table["dropped"].is_not_null().arg_true().to_list() == [3, 64]
    assert manifest["counts"]["dropped"] == {"bad_image": 2}


def test_scorers_share_the_decoding_but_not_the_images(monkeypatch):
    def shrink(batch):
        return {"shrunk": [image.thumbnail((4, 4)) or image.width for image in batch.images]}

    decoded, decode = [], pictures.with_images
    monkeypatch.setattr(
        pictures, "with_images", lambda files, how: decoded.extend(files) or decode(files, how)
    )
    table, _ = scored(shrink, lambda batch: {"width": [image.width for image in batch.images]})
    assert (table.select("shrunk", "width").unique().rows(), len(decoded)) == ([(4, 32)], PAIRS)


def test_a_batch_of_large_images_is_split(monkeypatch):
    monkeypatch.setattr(running, "_IMAGE_BYTES_PER_BATCH", 5 * len(picture(0)))
    table, _ = scored(lambda batch: {"size": [len(batch.images)] * len(batch), "own": batch.keys})
    assert 1 < table["size"].max() <= 5
    assert table["own"].to_list() == table["key"].to_list()


@pytest.mark.parametrize("layout", ["folder", "tar", "table"])
def test_a_pool_of_images_alone_can_be_scored(layout):
    images = {f"{number}.png": picture(number) for number in range(6)}
    if layout == "tar":
        write_shard("alone/0.tar", {name[:-4]: {"png": each} for name, each in images.items()})
    elif layout == "table":
        Path("alone").mkdir()
        pl.DataFrame({"image": images.values()}).write_parquet("alone/0.parquet")
    else:
        pools.write_files(Path("alone"), images)
    assert scored("mine.py:Redness", pool="alone")[0]["tint"].eq("red").arg_true().to_list() == [
        0,
        3,
        5,
    ]
    with pytest.raises(InputError, match="uses captions, and the pool has none"):
        scored("mine.py:length", pool="alone")


def test_an_exception_names_the_scorer_the_sample_and_the_line_and_the_job_resumes(cli):
    code = """
        from pathlib import Path

        def risky(batch):
            with open("seen", "a") as seen:
                print(*batch.keys, file=seen)
            return {"ratio": [ratio(text) for text in batch.captions]}

        def ratio(text):
            return 1 / (Path("mended").exists() or not text.endswith(" 133"))
    """
    write_code("risky.py", code)
    command = ["score", "pool", "--scorer", "risky.py:risky", "--out", "s", "--engine", "inline"]
    outcome = cli(*command)
    assert outcome.status == 2
    assert "risky.py:risky failed on the sample 's00133' of " in outcome.err
    assert re.search(r"ZeroDivisionError.*risky\.py, line 9: `return 1 / \(Path", outcome.err)
    Path("seen").unlink()
    Path("mended").touch()
    assert cli(*command).status == 0
    assert Path("seen").read_text().split() == [f"s{number:05d}" for number in range(128, PAIRS)]


def late(first, later):
    return lambda batch: (first if "s00000" in batch.keys else later)(len(batch))


@pytest.mark.parametrize(
    ("scorer", "message"),
    [
        (lambda batch: {"x": [1]}, "its length is 1, and the batch has 64 pairs"),
        (lambda batch: {"x": 1.0}, "it is one float"),
        (lambda batch: {"x": "a" * len(batch)}, "it is one str"),
        (lambda batch: {"x": np.ones((len(batch), 3))}, r"shape \(64, 3\)"),
        (lambda batch: {"x": [[1]] * len(batch)}, "of type list"),
        (lambda batch: {"x": [1, "a"] * (len(batch) // 2)}, "column 'x' of the scorer"),
        (lambda batch: [1] * len(batch), "returned list. Return a dict"),
        (lambda batch: {3: batch.keys}, "'3' cannot name a column"),
        (lambda batch: {"Key": batch.keys}, "clashes with one that all scores have"),
        (lambda batch: {"a": batch.keys, "A": batch.keys}, "column 'A' .* clashes"),
        (lambda batch: sys.exit(3), "failed on the sample 's00000'.*SystemExit"),
        (lambda batch: 1 / (len(batch) == 1), "to 's00063', though on none of them alone"),
        (
            late(lambda n: {"x": [1] * n}, lambda n: {"x": ["a"] * n}),
            "type of the column 'x' changes.*s00064",
        ),
        (late(lambda n: {"x": [1] * n}, lambda n: {"y": [1] * n}), "returned the columns 'y'"),
    ],
)
def test_a_faulty_result_gets_a_clear_error(scorer, message):
    with pytest.raises(InputError, match=message):
        scored(scorer)


def test_whole_numbers_nulls_and_fractions_may_mix():
    def first(n):
        return {"number": [1] * n, "text": [None] * n, "flag": [np.True_] * n}

    def later(n):
        return {
            "number": [np.float32(0.5), np.nan] * (n // 2),
            "text": ["a"] * n,
            "flag": [None] * n,
        }

    table = scored(late(first, later))[0].select("number", "text", "flag")
    assert table.dtypes == [pl.Float64, pl.String, pl.Boolean]
    assert table[[63, 64, 65]].rows() == [(1, None, True), (0.5, "a", None), (None, "a", None)]


@pytest.mark.parametrize(
    ("name", "code", "message"),
    [
        ("mine.py", None, "is not FILE.py:NAME or MODULE:NAME"),
        ("gone.py:f", None, "no such file"),
        ("mine.py:lenght", None, "has no 'lenght'. It defines 'length', 'Redness'"),
        ("mine:length", None, "No module named 'mine'.*write FILE.py:NAME"),
        ("bad.py:f", "def f(:", r"cannot be loaded: SyntaxError.*line 1"),
        ("bad.py:f", "x = 1\nimport not_installed", "line 2: `import not_installed`.*Install it"),
        ("bad.py:f", "f = 3", "is not a function or a class"),
        ("bad.py:F", "class F: pass", "needs a method `__call__"),
        ("bad.py:F", "class F:\n  def __init__(self): 1 / 0", "cannot be built.*line 2"),
        ("bad.py:F", "class F: batch_size = 0", "`batch_size` .* from 1 to"),
    ],
)
def test_a_scorer_that_cannot_be_loaded_is_explained(name, code, message):
    pools.write(Path("bad.py"), code or "")
    with pytest.raises(InputError, match=message):
        scored(name)


def test_a_file_saved_on_windows_loads():
    Path("mine.py").write_bytes(
        b"\xef\xbb\xbf" + Path("mine.py").read_bytes().replace(b"\n", b"\r\n")
    )
    assert scored("mine.py:length")[0]["length"][0] == len(caption(0))


def test_a_scorer_is_added_to_finished_scores_and_an_edit_replaces_only_its_columns(monkeypatch):
    pool = write_vectors("vectors", *topics(200))
    ours, before = scored(pool=pool)
    forbid(monkeypatch, builtin, "draw_sample")
    added, manifest = scored("mine.py:length", pool=pool)
    assert added.drop("length").equals(ours)
    assert manifest["columns"] == [*before["columns"], "length"]
    assert manifest["agreement"] == before["agreement"]

    write_code("mine.py", MINE.replace('"length": [len', '"twice": [2 * len'))
    edited, _ = scored("pairs", "mine.py:length", pool=pool)
    assert edited.drop("twice").equals(ours)
    assert edited["twice"].equals(2 * added["length"])

    with pytest.raises(
        InputError, match=r"'Cosine' of the scorer <lambda> clashes with that of pairs"
    ):
        scored(lambda batch: {"Cosine": batch.keys}, pool=pool)
    with pytest.raises(InputError, match=r"other k for the scorer pairs\. Pass --overwrite"):
        scored(pool=pool, k=2)
    assert scored("pairs", pool=pool, overwrite=True)[0].equals(ours.drop("nearest"))


def test_an_edit_to_a_module_that_a_scorer_imports_is_noticed(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    write_code(
        "outer.py", "from inner import value\ndef f(batch): return {'x': [value()] * len(batch)}"
    )
    for value in (1, 2):
        write_code("inner.py", f"def value(): return {value}")
        assert scored("outer:f")[0]["x"][0] == value
        del sys.modules["outer"], sys.modules["inner"]


def test_callables_of_one_name_are_told_apart_by_what_they_hold():
    def constant(name, value):
        return lambda batch: {name: [value] * len(batch)}

    for name, value in (("a", 1), ("b", 2), ("a", 3)):
        table, _ = scored(constant(name, value))
    assert table.select("a", "b").row(0) == (3, 2)


def test_a_callable_that_changes_only_by_running_is_not_run_again():
    calls = []

    def counted(batch):
        calls.append(len(batch))
        return {"x": batch.keys}

    scored(counted)
    scored(counted, "mine.py:length")
    assert sum(calls) == PAIRS


def test_an_interruption_while_columns_are_added_loses_none(monkeypatch):
    pool = write_vectors("vectors", *topics(200), files=40)
    ours, write = scored(pool=pool)[0], tables._write
    with monkeypatch.context() as patch:
        patch.setattr(tables, "_write", lambda n, *rest: 1 / 0 if n else write(n, *rest))
        with pytest.raises(ZeroDivisionError):
            scored("mine.py:length", pool=pool)
    with pytest.raises(InputError, match="is not finished"):
        curate(CurateConfig(pool=pool, scores="scores", out="run"))
    assert scored("mine.py:length", pool=pool)[0].drop("length").equals(ours)


def test_threads_decode_at_the_same_time(monkeypatch):
    both, decode = threading.Barrier(2, timeout=20), pictures.with_images

    def meeting(files, how):
        if files in ([picture(0)], [picture(64)]):
            both.wait()
        return decode(files, how)

    monkeypatch.setattr(pictures, "with_images", meeting)
    assert scored("mine.py:Redness", engine="auto", workers=2)[0]["red"].count() == PAIRS


def test_threads_never_share_an_instance():
    class Exclusive:
        is_busy = False

        def __call__(self, batch):
            was_busy, self.is_busy = self.is_busy, True
            widths = [image.width for image in batch.images]
            self.is_busy = False
            return {"clash": [was_busy] * len(widths), "instance": [id(self)] * len(widths)}

        batch_size = 2

    table, _ = scored(Exclusive, engine="auto", workers=3)
    assert not table["clash"].any()
    assert table["instance"].n_unique() <= 3


@pytest.mark.slow
def test_on_ray_a_class_is_built_once_a_worker_and_gives_the_inline_result(embedded_ray, bucket):
    code = """
        import os, uuid

        class Where:
            num_gpus, batch_size = 1, 8

            def __init__(self):
                self.name = uuid.uuid4().hex

            def __call__(self, batch):
                return {"instance": [self.name] * len(batch), "process": [os.getpid()] * len(batch)}

        def fails(batch):
            raise KeyError("mine")
    """
    write_code("where.py", code)
    storage.write_bytes(f"{bucket}/0.tar", Path("pool/0.tar").read_bytes())
    scorers = "mine.py:Redness", lambda batch: {"first": batch.image_vectors[:, 0]}
    here, _ = scored(*scorers, out="here", **BUILTIN)
    there, _ = scored(*scorers, "where.py:Where", pool=f"{bucket}/0.tar", engine="ray", **BUILTIN)
    assert there.drop("instance", "process").equals(here)
    assert there["instance"].n_unique() == there["process"].n_unique()
    with pytest.raises(InputError, match=r"sample 's00\d+'.*KeyError.*line 13"):
        scored("where.py:fails", out="failed", engine="ray")
    with pytest.raises(InputError, match=r"GPU\(s\) needed"):
        scored("where.py:Where", out="gpu", engine="ray", device="cuda")


@pytest.mark.slow
def test_an_image_that_crashes_its_decoder_is_named_and_skip_bad_gets_past_it(
    tmp_path, monkeypatch
):
    break_the_decoder(tmp_path, monkeypatch)
    write_shard("pool/0.tar", discs(range(3)) | {"bad": {"jpg": CRASHING_JPEG, "txt": "a"}})
    with pytest.raises(InputError, match=r"sample 'bad': the decoder crashed.*--skip-bad"):
        scored("mine.py:Redness")
    assert scored("mine.py:Redness", skip_bad=True)[0]["dropped"].to_list() == [
        *[None] * 3,
        "bad_image",
    ]
