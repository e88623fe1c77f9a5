"""The names in a run folder."""

FORMAT_VERSION = 1

MANIFEST = "run.json"
WORK = "work"
JOB = f"{WORK}/job.json"
PAGE = "report.html"
KEYWORDS = "report/keywords.parquet"
ROUNDS = "report/rounds.parquet"
LOSSES = "report/losses.parquet"
SIZES = "shards/sizes.json"
SUBSET = "subset.npy"

REPORTS = (MANIFEST, PAGE, KEYWORDS, ROUNDS, LOSSES)
FOLDERS = ("report", "shards", WORK)


def samples_file(number: int) -> str:
    return f"report/samples/{number:08d}.parquet"


def shard_file(number: int) -> str:
    return f"shards/{number:08d}.tar"
