"""A folder of scores as a job finds it: which scorers it holds, and which of them can stay."""

from collections.abc import Iterator
from dataclasses import fields

from equipoise.core.errors import InputError
from equipoise.core.files import storage
from equipoise.core.output.folder import OutputFolder, Record
from equipoise.core.progress import log
from equipoise.pipeline import layout
from equipoise.pipeline.config import PoolOptions
from equipoise.pipeline.job.identity import changed_options
from equipoise.pipeline.recipe import PAIR_COLUMNS
from equipoise.pipeline.scoring.config import ScoreConfig
from equipoise.pipeline.scoring.request import Request, Scoring
from equipoise.pipeline.scoring.user.scorer import UserScorer
from equipoise.pipeline.scoring.vector_source import VECTOR_SETTINGS

# What the manifest says at its top level about the scorer `pairs`.
_OF_PAIRS = ("vectors", "image_encoder", "text_encoder", "heads", "scale", "agreement")


class ScoresFolder(OutputFolder):
    """Holds the scores of one pool. Any later job on that pool may add scorers to it."""

    def __init__(self, url: str, config: ScoreConfig, pool: str, stale: str | None) -> None:
        super().__init__(layout.SCORES, url, {**changed_options(config), "pool": pool}, stale)

    def stored(self) -> Record | None:
        """Return the `scorers`, `files` and `counts` of the tables here, if they are all here."""
        found = self.layout.read_manifest(self.url) or storage.read_json(self._kept_url)
        if not found:
            return None
        present = {file.url for file in storage.walk(self.url) if file.size}
        if {f"{self.url}/{layout.scores_file(at)}" for at in range(found["files"])} - present:
            return None
        if "scorers" not in found:
            found["scorers"] = list(_of_version_1(found, self.layout.read_job(self.url) or {}))
        return found

    def reopen(self, stored: Record | None, kept: list[Record]) -> None:
        """Mark the folder as unfinished, before its tables are replaced one by one.

        Each table has the columns of `kept` both before and after, so an interruption loses none.
        """
        if stored:
            shape = {name: stored[name] for name in ("files", "counts")}
            storage.write_json(self._kept_url, {**shape, "scorers": kept})
        self._remove([self.layout.manifest])
        self._save()

    def finish_with(self, scorers: list[Record], summary: Record) -> None:
        """Write the manifest."""
        pairs = next((each for each in scorers if each["name"] == "pairs"), {})
        of_pairs = {name: pairs[name] for name in _OF_PAIRS if name in pairs}
        columns = [name for each in scorers for name in each["columns"]]
        warnings = [warning for each in scorers for warning in each.get("warnings", ())]
        found = {"columns": columns, **of_pairs, "warnings": warnings, "scorers": scorers}
        self.finish({**summary, **found})

    @property
    def _kept_url(self) -> str:
        return f"{self.url}/{layout.KEPT_SCORERS}"

    def _earlier_job(self) -> Record | None:
        """The job of format version 1 also held the options of its scorers."""
        if not (earlier := super()._earlier_job()):
            return None
        usual = {each.name: each.default for each in fields(PoolOptions)}
        of_scorers = {each.name for each in fields(ScoreConfig)} - {*usual, "pool"}
        return {
            name: value
            for name, value in earlier.items()
            if name not in of_scorers and (name, value) not in usual.items()
        }


def choose_work(
    scoring: Scoring, requests: list[Request], stored: list[Record]
) -> tuple[list[Request], list[Record]]:
    """Split a job into the scorers to run, and the stored ones whose columns stay.

    Without `--overwrite` nothing is lost but the columns of a scorer whose code has changed.
    """
    overwrite, to_run, current, replaced = scoring.config.overwrite, [], [], []
    for request in requests:
        namesakes = [each for each in stored if each["name"] == request.name]
        changes = [_changes(scoring, request, each) for each in namesakes]
        # Nothing tells whether the files that a user's scorer opens have changed.
        if [] in changes and not (overwrite and isinstance(request, UserScorer)):
            current.append(namesakes[changes.index([])])
            continue
        to_run.append(request)
        # Callables may share a name, such as `<lambda>`. Only their columns will tell them apart.
        if overwrite or not namesakes or (isinstance(request, UserScorer) and not request.is_named):
            continue
        if "code" not in changes[0]:
            raise InputError(
                f"{scoring.root.out} holds a finished job with other "
                f"{', '.join(changes[0]).replace('_', ' ')} for the scorer {request.name}. Pass "
                "--overwrite to replace it, or choose another --out."
            )
        log.info("%s has changed, so its columns are computed again", request.name)
        replaced += namesakes
    if not overwrite:
        return to_run, [each for each in stored if each not in replaced]
    asked = {each.name for each in requests}
    for each in stored:
        if each["name"] not in asked:
            log.info("--overwrite drops %s, which this command does not name", each["name"])
    return to_run, current


def _changes(scoring: Scoring, request: Request, record: Record) -> list[str]:
    """Name the settings in which a request differs from a stored scorer."""
    now, then = request.settings(scoring), record["settings"]
    if "code" in now and now["code"] == record.get("code_as_left"):
        then = now
    if "vector_settings" in record:
        now, then = now | scoring.vectors.settings, then | record["vector_settings"]
    return [name for name in now | then if now.get(name) != then.get(name)]


def _of_version_1(manifest: Record, job: Record) -> Iterator[Record]:
    """Describe the scorers of a folder in format version 1, which could only be these two."""
    vectors = {name: job.get(name) for name in VECTOR_SETTINGS}
    vectors["precision"] = "auto" if manifest["vectors"] else job.get("precision", "auto")
    options = manifest["options"]
    yield {
        "name": "pairs",
        "columns": list(PAIR_COLUMNS),
        "settings": {name: options[name] for name in ("heads", "k", "scale", "seed")},
        "vector_settings": vectors,
        **{name: manifest[name] for name in (*_OF_PAIRS, "warnings") if name in manifest},
    }
    if options.get("nearest"):
        settings = {"settings": {"seed": options["seed"]}, "vector_settings": vectors}
        yield {"name": "nearest", "columns": ["nearest"], **settings}
