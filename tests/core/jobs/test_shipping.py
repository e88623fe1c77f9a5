import os
import tomllib
import zipfile
from pathlib import Path

import pytest

from equipoise.core.errors import InputError
from equipoise.core.jobs import bundle, shipping
from equipoise.eval import CompareConfig, EvalConfig
from equipoise.pipeline import CurateConfig, KeywordsConfig

ROOT = Path(__file__).parents[3]
OUT = "s3://bucket/run"


def ship(values):
    return shipping.ship(values, CurateConfig, KeywordsConfig, EvalConfig, CompareConfig)


@pytest.fixture(autouse=True)
def working_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in (
        "words.txt",
        "secrets.env",
        "pool/a.csv",
        "pool/b.csv",
        "pool/.hidden",
        "lists/words.txt",
    ):
        Path(name).parent.mkdir(exist_ok=True)
        Path(name).write_text(f"content of {name}")


def test_the_archive_holds_named_inputs_only():
    shipment = ship({"keywords": "words.txt", "caption": "secrets.env", "out": OUT})
    shipment.bundle.write(Path("job.zip"))
    names = zipfile.ZipFile("job.zip").namelist()
    assert [name for name in names if not name.startswith("equipoise")] == [
        shipment.values["keywords"]
    ]


def test_the_package_is_copied_without_caches():
    bundle.copy_package(Path("copy"))
    assert Path("copy/cli/submit.py").read_bytes() == (ROOT / "cli/submit.py").read_bytes()
    assert Path("copy/pipeline/balancing/step.py").exists()
    assert not list(Path("copy").rglob("__pycache__"))


def test_every_kind_of_package_data_is_shipped():
    setuptools = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]
    assert {Path(name).suffix for name in setuptools["package-data"]["*"]} <= set(
        bundle.PACKAGE_SUFFIXES
    )


def test_files_of_one_name_stay_apart():
    shipment = ship({"keywords": os.path.abspath("words.txt"), "target": "lists/words.txt"})
    shipped = [shipment.bundle.files[shipment.values[name]] for name in ("keywords", "target")]
    assert shipped == [b"content of words.txt", b"content of lists/words.txt"]


def test_urls_and_absolute_paths_belong_to_the_cluster():
    values = {
        "pool": [os.path.abspath("pool"), "s3://bucket/{0..9}.tar"],
        "keywords": f"file://{os.path.abspath('words.txt')}",
        "target": "/mounted/there/only.csv",
        "dataset": ["wds/flickr8k"],
        "out": "/mounted/run",
    }
    shipment = ship(values)
    assert (shipment.values, shipment.bundle.files, shipment.shared) == (values, {}, None)


def test_a_local_pool_gets_a_place_beside_the_output_that_follows_its_content():
    first = ship({"pool": ["pool"], "out": OUT})
    folder, home = first.shared
    assert home.startswith(f"{OUT}.inputs/")
    assert first.values["pool"] == [f"{home}/pool"]
    assert set(first.bundle.files) == {f"{folder}/pool/a.csv", f"{folder}/pool/b.csv"}
    os.utime("pool/a.csv", (0, 0))
    assert ship({"pool": ["pool"], "out": OUT}).shared == first.shared
    Path("pool/a.csv").write_text("changed")
    assert ship({"pool": ["pool"], "out": OUT}).shared[1] != home


def test_sharing_data_again_leaves_it_untouched():
    bundle.share_data("pool", "shared")
    os.utime("shared/a.csv", (0, 0))
    bundle.share_data("pool", "shared")
    assert Path("shared/b.csv").read_text() == "content of pool/b.csv"
    assert os.stat("shared/a.csv").st_mtime == 0


def test_a_study_brings_the_files_that_it_names():
    Path("lists/study.toml").write_text(
        'pool = "pool/a.csv"\nseeds = [0, 1]\nprobe-datasets = ["pool", "${DATA}/x"]\n'
        '[curation."naïve \\"one\\""]\ntarget = "lists/words.txt"\n'
        "ignore-case = true\nshare = 1e-3\n"
    )
    shipment = ship({"study": "lists/study.toml", "out": OUT})
    study = tomllib.loads(shipment.bundle.files[shipment.values["study"]].decode())
    arm = study["curation"]['naïve "one"']
    assert shipment.bundle.files[arm.pop("target")] == b"content of lists/words.txt"
    assert arm == {"ignore-case": True, "share": 0.001}
    pool = f"{shipment.shared[1]}/pool"
    assert (study["pool"], study["seeds"]) == (f"{pool}/a.csv", [0, 1])
    assert study["probe-datasets"] == [pool, "${DATA}/x"]


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"out": "run"}, "--out 'run' would vanish"),
        ({"keywords": "absent.txt"}, "absent.txt: no such file here"),
        ({"pool": ["pool/*.csv"]}, "cannot be a pattern"),
        ({"pool": ["pool"], "out": "s3://bucket/"}, "give a folder within s3://bucket/"),
    ],
)
def test_paths_that_cannot_work_are_refused(values, message):
    with pytest.raises(InputError, match=message):
        ship(values)


def test_inputs_past_the_limit_are_refused_unread():
    os.truncate("pool/b.csv", 1 << 40)
    with pytest.raises(InputError, match=r"b\.csv: a job carries at most 64 MiB"):
        ship({"pool": ["pool"], "out": OUT})


def test_a_table_of_shares_travels_and_a_rule_stays_a_rule():
    shipment = ship({"balance_on": ["source=words.txt", "year=even"]})
    (shipped,) = shipment.bundle.files
    assert shipment.values["balance_on"] == [f"source={shipped}", "year=even"]


def test_a_folder_of_lists_travels_whole():
    shipment = ship({"keywords": "lists", "include": [os.path.abspath("lists")], "out": OUT})
    for folder in (shipment.values["keywords"], *shipment.values["include"]):
        assert shipment.bundle.files[f"{folder}/words.txt"] == b"content of lists/words.txt"
    assert shipment.shared is None


def test_an_arm_that_builds_its_list_names_no_file():
    Path("study.toml").write_text('[curation.own]\nkeywords = "built"\n')
    shipped = ship({"study": "study.toml", "out": OUT}).bundle.files["study.toml"]
    assert tomllib.loads(shipped.decode())["curation"]["own"]["keywords"] == "built"
