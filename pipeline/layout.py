"""The names in a run folder, and in a folder of scores."""

from equipoise.core.output.folder import Layout

MANIFEST = "run.json"
JOB = "work/job.json"
PAGE = "report.html"
KEYWORDS = "report/keywords.parquet"
ROUNDS = "report/rounds.parquet"
MARGINALS = "report/marginals.parquet"
LOSSES = "report/losses.parquet"
SIZES = "shards/sizes.json"
SUBSET = "subset.npy"

REPORTS = (MANIFEST, PAGE, KEYWORDS, ROUNDS, MARGINALS, LOSSES)
FOLDERS = ("report", "shards", "work")

RUN = Layout(
    command="curate",
    noun="run",
    manifest=MANIFEST,
    version=2,
    files=r"report\.html|subset\.npy|(report|shards|work)/.+",
    job=JOB,
    required=frozenset({"counts", "stages", "outputs"}),
)
# While a job adds columns to a folder of scores: the scorers that it already held.
KEPT_SCORERS = "work/kept.json"
# The underscores let Arrow, pandas and Spark read the folder as one table.
SCORES = Layout(
    command="score",
    noun="scores",
    manifest="_scores.json",
    version=2,
    files=r"\d{8}\.parquet|work/kept\.json|work/(plan|score|features)-[0-9a-f]{16}/.+",
    job="_job.json",
    required=frozenset({"files", "options", "warnings"}),
    preliminary=r"work/.+",
)


def samples_file(number: int) -> str:
    """Name the table that accounts for each pair of one partition."""
    return f"report/samples/{number:08d}.parquet"


def list_file(language: str) -> str:
    """Name the keyword list that the job built for a language."""
    return f"report/keywords/{language}.txt" if language else "report/keywords.txt"


def shard_file(number: int) -> str:
    """Name one of a run's shards."""
    return f"shards/{number:08d}.tar"


def scores_file(number: int) -> str:
    """Name one table in a folder of scores."""
    return f"{number:08d}.parquet"
