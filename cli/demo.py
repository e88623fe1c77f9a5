from dataclasses import dataclass

from equipoise.cli.curate import describe
from equipoise.cli.output import Summary, table
from equipoise.core.environment import variables_set
from equipoise.core.options import Options, PathUse, option
from equipoise.pipeline.config import CurateConfig

_ARMS = {
    "whole pool": "the whole pool",
    "random": "a random tenth",
    "scores": "the tenth that `score` and `curate --scores` keep",
}


@dataclass(frozen=True, kw_only=True)
class DemoConfig(Options):
    """The options of `demo`."""

    out: str = option(
        "Where the demo's files go.", "equipoise-demo", metavar="DIR", path=PathUse.OUTPUT
    )


def run(config: DemoConfig) -> Summary:
    """Run every installed stage on a small synthetic pool, offline."""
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
    trained = _train(curation.out, folder)
    return Summary(
        f"{notice}\n\n{curated.text}\n\n{trained.text}",
        {"synthetic": True, "curate": curated.data, "eval": trained.data},
    )


def _train(run: str, folder: str) -> Summary:
    try:
        from equipoise.eval.demo.models import (
            CLASSES,
            WRONG_SHARE,
            tenth_against_pool,
            train_and_score,
        )
    except ModuleNotFoundError as error:
        if (error.name or "").split(".")[0] not in ("torch", "safetensors"):
            raise
        return Summary("Install the extra `train` to see score, train and eval as well.", None)
    # The demo's files are on this machine, so it must not join a cluster that the user has.
    with variables_set({"RAY_ADDRESS": "local"}):
        result, chance = train_and_score(run, folder), 1 / len(CLASSES)
        arms = tenth_against_pool(folder)
    rows = [(f"  {_ARMS[name]}", f"{arms[name]:.0%}") for name in _ARMS]
    text = (
        f"Heads trained on the curated shards name {result['metrics']['acc1']:.0%} of new drawings "
        f"correctly,\namong {len(CLASSES)} classes; chance is {chance:.0%}.\n\n"
        f"Model: {result['pretrained']}\n\n"
        f"With {WRONG_SHARE:.0%} of the captions wrong, and the same short training on:\n"
        f"{table(rows)}\n\n"
        f"Study: {folder}/study/report.html"
    )
    return Summary(text, {**result, "chance": chance, "study": arms})
