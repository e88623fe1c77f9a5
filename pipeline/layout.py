"""The names in a run folder."""

from equipoise.core.output.folder import Layout

MANIFEST = "run.json"
JOB = "work/job.json"
PAGE = "report.html"
KEYWORDS = "report/keywords.parquet"
ROUNDS = "report/rounds.parquet"
LOSSES = "report/losses.parquet"
SIZES = "shards/sizes.json"
SUBSET = "subset.npy"

REPORTS = (MANIFEST, PAGE, KEYWORDS, ROUNDS, LOSSES)
FOLDERS = ("report", "shards", "work")

RUN = Layout(
    command="curate",
    noun="run",
    manifest=MANIFEST,
    version=1,
    files=r"report\.html|subset\.npy|(report|shards|work)/.+",
    job=JOB,
    required=frozenset({"counts", "stages", "outputs"}),
)


def samples_file(number: int) -> str:
    return f"report/samples/{number:08d}.parquet"


def shard_file(number: int) -> str:
    return f"shards/{number:08d}.tar"
