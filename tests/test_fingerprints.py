"""Every option changes a fingerprint of its job, unless it is declared `operational`.

An option that changed none would let a job reuse work that was made under another value of it.
Each job is started for real, and stopped as soon as its fingerprints are known.
"""

import json

import numpy as np
import polars as pl
import pytest

from equipoise.cli.command import COMMANDS, action, options_of
from equipoise.core.options import declarations
from equipoise.core.output.folder import OutputFolder
from equipoise.eval import CompareConfig, compare
from equipoise.eval.study.config import Grid
from equipoise.pipeline import (
    CurateConfig,
    InputError,
    KeywordsConfig,
    ScoreConfig,
    build_keywords,
    curate,
    curation,
    keywords,
    score,
)
from equipoise.pipeline.scoring import job as score_job
from equipoise.pipeline.stages.step import name_folders
from equipoise.training import EmbedConfig, TrainConfig, embed, train
from support import models, pools
from support.pairs import BUILTIN, discs, write_benchmark, write_shard

# These keep no work between runs. `eval` caches only vectors, under their encoder's fingerprint.
STORE_NO_WORK = {"demo", "eval", "inspect", "job", "simulate", "submit", "sweep"}

# Two valid values for each option that cannot be given them by its type alone.
VALUES = {
    "pool": ("a.tar", "b.tar"),
    "shards": ("a.tar", "b.tar"),
    "source": ("a.tar", "b.tar"),
    "exclude": ("b.tar", "c.tar"),
    "exclude_near": ("b.tar", "c.tar"),
    "keywords": ("a.txt", "b.txt"),
    "include": ("a.txt", "b.txt"),
    "wordnet": ("wordnet-a", "wordnet-b"),
    "target": ("a.csv", "b.csv"),
    "scores": ("a.csv", "b.csv"),
    "join": ("a.csv", "b.csv"),
    "keep": ("a.txt", "b.txt"),
    "drop": ("a.txt", "b.txt"),
    "study": ("a.toml", "b.toml"),
    "datasets": ("set-a", "set-b"),
    "probe_datasets": ("set-a", "set-b"),
    "encoding": ("cp1251", "cp1252"),
    "where": ("width > 1", "width > 2"),
    "weight": ("width", "height"),
    "balance_on": ("width=even", "width=sqrt"),
    "model": ("clip-a", "clip-b"),
    "image_encoder": ("clip-a", "clip-b"),
    "text_encoder": ("clip-a", "clip-b"),
    "text_encoders": ("clip-a", "clip-b"),
    "pairs_seen": (8, 12),
    "scale": (10, 20),
    "scorer": ("a.py:same", "b.py:same"),
    "like": ("a.txt", "b.txt"),
    "label": ("kind=a.txt", "kind=b.txt"),
}
# What must be set for an option to be valid, or to have any effect.
NEEDS = {
    "model": {"image_encoder": None, "text_encoder": None, "text_encoders": None},
    "sampler": {"size": 10},
    "join_on": {"join": "a.csv"},
    (ScoreConfig, "vectors"): {"image_encoder": None, "text_encoder": None, "pool": "two.parquet"},
}


class Stop(Exception):  # noqa: N818
    """Ends a job whose fingerprints are known."""


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("inputs")
    for number, name in enumerate("abc"):
        write_shard(folder / f"{name}.tar", discs(range(number, number + 4)))
    for number, name in enumerate("ab", 1):
        pools.write(folder / f"{name}.txt", f"red\ndisc\n{name}\n")
        pools.write(folder / f"{name}.csv", f"keyword,weight\nred,{number}\ndisc,3\n")
        pools.write(folder / f"wordnet-{name}/index.noun", f"{name} n 1 0 1 0 00000001\n")
        pools.write(folder / f"{name}.py", f"def same(batch): return {name!r}")
        write_study(folder / f"{name}.toml", STUDY | {"seeds": [number]})
        write_benchmark(folder / f"set-{name}", "classification", 6)
    pl.DataFrame({"text": ["a disc"]}).write_parquet(folder / "two.parquet")
    np.savez(
        folder / "two.npz", **dict.fromkeys(["x_img", "x_txt", "y_img", "y_txt"], np.ones((1, 2)))
    )
    models.save_clip(folder / "clip-a")
    models.save_siglip(folder / "clip-b")
    return folder


STUDY = {
    "pool": "a.tar",
    "image_encoder": "builtin:patches",
    "text_encoders": ["builtin:words"],
    "datasets": ["set-a"],
    "batch_sizes": [2],
    "pairs_seen": 8,
}


def write_study(path, values):
    given = {name: value for name, value in values.items() if value is not None}
    return pools.write(path, "".join(f"{name} = {json.dumps(v)}\n" for name, v in given.items()))


def compare_grid(out, **values):
    study = write_study(out.with_suffix(".toml"), values)
    compare(CompareConfig(study=study, out=out))


def starter(job, options):
    def start(**values):
        job(options(**{name: value for name, value in values.items() if value is not None}))

    return start


# How to start each job, and the options that it is given unless a test changes them.
JOBS = {
    CurateConfig: (starter(curate, CurateConfig), {"pool": "a.tar", "keywords": "a.txt"}),
    KeywordsConfig: (starter(build_keywords, KeywordsConfig), {"pool": "a.tar"}),
    ScoreConfig: (starter(score, ScoreConfig), {"pool": "a.tar", **BUILTIN}),
    EmbedConfig: (starter(embed, EmbedConfig), {"shards": "a.tar", **BUILTIN}),
    TrainConfig: (starter(train, TrainConfig), {"source": "a.tar", **BUILTIN}),
    CompareConfig: (starter(compare, CompareConfig), {"study": "a.toml"}),
    Grid: (compare_grid, STUDY),
}


@pytest.fixture
def fingerprints(inputs, tmp_path_factory, monkeypatch):
    """Starts a job, and returns the names of its work folders or the records of its folders."""
    found, claim = [], OutputFolder.claim

    def stop_at_steps(steps, context, clock):
        found.append([work.name for work in name_folders(steps, context.job).values()])
        raise Stop

    def stop_at_claim(folder, overwrite):
        # A run's record repeats all its options, but its work is reused by the steps' fingerprints.
        if folder.layout.command != "curate":
            found.append(folder.job)
        # A study goes on to its features, and `score` to its scorers, which have their own.
        if folder.layout.command not in ("curate", "compare", "score"):
            raise Stop
        return claim(folder, overwrite)

    def stop_at_scorers(folder, scoring, requests, clock):
        found.append([[each.name, each.settings(scoring)] for each in requests])
        found.append(scoring.vectors.settings)
        raise Stop

    def of(options, values):
        start, usual = JOBS[options]
        found.clear()
        # A made-up column may be refused, but only after the job has been recorded.
        with pytest.raises((Stop, InputError) if options is ScoreConfig else Stop):
            start(**usual | values, out=tmp_path_factory.mktemp("job") / "out")
        assert found
        return json.dumps(found)

    monkeypatch.chdir(inputs)
    monkeypatch.setattr(OutputFolder, "claim", stop_at_claim)
    monkeypatch.setattr(curation, "run_steps", stop_at_steps)
    monkeypatch.setattr(keywords, "run_steps", stop_at_steps)
    monkeypatch.setattr(score_job, "_update", stop_at_scorers)
    return of


def values_of(declared):
    if declared.name in VALUES:
        return VALUES[declared.name]
    by_type = {bool: (False, True), int: (2, 4), float: (0.125, 0.25), str: ("x", "y")}
    return declared.choices or by_type[declared.item_type]


def unnoticed_values(fingerprints, options, declared):
    """Count the values of an option that give the fingerprints of another value."""
    needs = NEEDS.get(declared.name, {}) | NEEDS.get((options, declared.name), {})
    values = values_of(declared)
    return len(values) - len({fingerprints(options, needs | {declared.name: v}) for v in values})


@pytest.mark.parametrize("options", JOBS, ids=lambda options: options.__name__)
def test_each_option_that_can_affect_the_result_changes_a_fingerprint(fingerprints, options):
    assert fingerprints(options, {}) == fingerprints(options, {})
    affecting = [each for each in declarations(options) if not each.spec.operational]
    assert [each.name for each in affecting if unnoticed_values(fingerprints, options, each)] == []


def test_a_step_that_forgets_an_option_is_caught(fingerprints, monkeypatch):
    (seed,) = (each for each in declarations(CurateConfig) if each.name == "seed")
    for step in curation.STEPS:
        monkeypatch.setattr(type(step), "options", tuple(set(step.options) - {"seed"}))
    assert unnoticed_values(fingerprints, CurateConfig, seed) == 1


def test_every_command_that_stores_work_is_tested():
    storing = set(COMMANDS) - STORE_NO_WORK
    assert {options_of(action(name)) for name in storing} == JOBS.keys() - {Grid}
