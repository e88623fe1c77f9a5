from dataclasses import dataclass
from typing import Any

from equipoise.cli.curate import describe
from equipoise.cli.output import Summary, table
from equipoise.core.environment import variables_set
from equipoise.core.options import Options, PathUse, option
from equipoise.pipeline.config import CurateConfig

_ARMS = {
    "budget": "what `curate --scores --budget` writes",
    "whole pool": "the whole pool",
    "scores": "the tenth that `curate --scores` keeps without a budget",
    "random": "a random tenth",
}
_ON_REAL_DATA = (
    "On real data, --budget helped such a model most in short runs, and keeping a tenth hurt it.\n"
    "A small CLIP model trained from scratch gained after one pass over the pool, but not four.\n"
    "docs/studies.md has the figures."
)


@dataclass(frozen=True, kw_only=True)
class DemoConfig(Options):
    """The options of `demo`."""

    out: str = option(
        "The folder to write the demo's files to.",
        "equipoise-demo",
        metavar="DIR",
        path=PathUse.OUTPUT,
    )


def run(config: DemoConfig) -> Summary:
    """Try Equipoise on a small synthetic dataset, without downloading anything."""
    from equipoise.core.files import storage
    from equipoise.eval.demo.pool import write_pool
    from equipoise.pipeline.curation import curate

    folder = storage.absolute(config.out)
    pool = write_pool(folder)
    curation = CurateConfig(
        pool=(pool.shards,),
        keywords=pool.keywords,
        out=f"{folder}/run",
        method="pooled",
        threshold=200,
        shard_size=1000,
    )
    curated = describe(curate(curation))
    notice = "The demo's data is synthetic: drawn shapes, with a long tail of forms and colours."
    study, trained, results = _train(curation.out, folder)
    return Summary(
        "\n\n".join(filter(None, [notice, study, curated.text, trained])),
        {"synthetic": True, "curate": curated.data, "eval": results},
    )


def _train(run: str, folder: str) -> tuple[str, str, dict[str, Any] | None]:
    """Run the stages that need torch. Return what to say of the study and the model, and data."""
    try:
        from equipoise.eval.demo.models import (
            CLASSES,
            WRONG_SHARE,
            compare_curations,
            train_and_score,
        )
    except ModuleNotFoundError as error:
        if (error.name or "").split(".")[0] not in ("torch", "safetensors"):
            raise
        return "", "Install the extra `train` to see score, train and eval as well.", None
    # The demo's files are on this machine, so it must not join a cluster that the user has.
    with variables_set({"RAY_ADDRESS": "local"}):
        result, chance = train_and_score(run, folder), 1 / len(CLASSES)
        arms = compare_curations(folder)
    rows = [(f"  {_ARMS[name]}", f"{arms[name]:.0%}") for name in _ARMS]
    study = (
        f"A model that learns its own word vectors was trained on a pool with {WRONG_SHARE:.0%} "
        "wrong captions.\nThis is its accuracy after equally short training on:\n"
        f"{table(rows)}\n\n{_ON_REAL_DATA}\nStudy: {folder}/study/report.html\n\n"
        "A pool without scores can be balanced by its keywords:"
    )
    trained = (
        f"Heads trained on the curated shards name {result['metrics']['acc1']:.0%} of new drawings "
        f"correctly,\namong {len(CLASSES)} classes; chance is {chance:.0%}.\n"
        f"Model: {result['pretrained']}"
    )
    return study, trained, {**result, "chance": chance, "study": arms}
