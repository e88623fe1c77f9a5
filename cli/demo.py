from dataclasses import dataclass

from equipoise.cli.curate import describe
from equipoise.cli.output import Summary
from equipoise.pipeline.config import CurateConfig
from equipoise.pipeline.options import Options, option


@dataclass(frozen=True, kw_only=True)
class DemoConfig(Options):
    out: str = option("Where the demo's files go.", "equipoise-demo", metavar="DIR")


def run(config: DemoConfig) -> Summary:
    """Run every installed stage on a small synthetic pool, offline."""
    from equipoise.pipeline.curation import curate
    from equipoise.pipeline.formats import storage
    from equipoise.pipeline.synthetic import write_pool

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
    return Summary(f"{notice}\n\n{curated.text}", {"synthetic": True, "curate": curated.data})
