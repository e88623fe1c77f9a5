"""A job's hold on its run folder. An earlier run stays whole until the new one starts to write."""

import glob
import re

from equipoise.core.files import storage
from equipoise.core.output.folder import OutputFolder, Record
from equipoise.core.output.work import WORK, WorkFolder
from equipoise.pipeline import layout
from equipoise.pipeline.job.job import Job

_WORK_FOLDER = re.compile(rf"{WORK}/(\w+-[0-9a-f]{{16}})/")
_NO_OUTPUTS = {"samples": 0, "shards": 0, "sample": None, "write": None}


def _output_names(outputs: Record) -> dict[str, list[str]]:
    """List the files outside `work/` that follow from the draw, and those of the shards."""
    samples = [layout.samples_file(number) for number in range(outputs["samples"])]
    shards = [layout.shard_file(number) for number in range(outputs["shards"])]
    lists = map(layout.list_file, outputs.get("lists", ()))
    return {
        "sample": [*samples, *lists, layout.SUBSET] if samples else [],
        "write": [*shards, layout.SIZES] if shards else [],
    }


class RunFolder(OutputFolder):
    """The run folder, held by one job. Its record lists the outputs that are the run's own."""

    def __init__(self, job: Job, folders: dict[str, WorkFolder]) -> None:
        self._job, self._stages = job, {step: work.name for step, work in folders.items()}
        record = {**job.record, "stages": self._stages, "outputs": _NO_OUTPUTS}
        super().__init__(layout.RUN, job.out, record)

    @property
    def is_complete(self) -> bool:
        """Whether the folder already holds this job's finished run, with every file intact."""
        if (manifest := self._manifest) is None:
            return False
        is_current = manifest["format_version"] == self.layout.version
        if not (is_current and self._is_same_job(manifest)):
            return False
        # An earlier release may have got it wrong, so --overwrite does its job again.
        if self._job.config.overwrite and manifest["stages"] != self._stages:
            return False
        return self._last_work(manifest).is_intact("outputs", self._files_of(manifest))

    def finish(self, manifest: Record) -> None:
        """Remove other jobs' work, record the sizes of the outputs, and write `run.json`."""
        self._tidy()
        self._last_work(manifest).commit("outputs", lambda: None, writes=self._files_of(manifest))
        super().finish(manifest)

    def start(self) -> None:
        """Record that the job has started."""
        self._save()

    def clear_for(self, samples: int, shards: int, lists: list[str]) -> None:
        """Remove an earlier run's outputs, and record the files that this job will write."""
        before = self.job["outputs"]
        after: Record = {"samples": samples, "shards": shards} | ({"lists": lists} if lists else {})
        after |= {step: self._stages[step] for step in ("sample", "write")}
        old, new = _output_names(before), _output_names(after)
        added = {*new["sample"], *new["write"]} - {*old["sample"], *old["write"]}
        self._refuse_foreign(added.intersection(self._names()))
        stale = [name for step in old if before[step] != after[step] for name in old[step]]
        self._withdraw([*layout.REPORTS, *stale])
        self.job["outputs"] = after
        self._save()

    def _files_of(self, manifest: Record) -> list[str]:
        """List a run's files. They include the stored matches, which `sweep` needs."""
        written = _output_names(manifest["outputs"])
        names = {*layout.REPORTS, *written["sample"], *written["write"]} - {layout.MANIFEST}
        names -= set() if manifest["subset"] else {layout.SUBSET}
        matches, count = (
            WorkFolder(self.url, manifest["stages"]["match"]),
            manifest["outputs"]["samples"],
        )
        urls = [f"{self.url}/{name}" for name in sorted(names)]
        return [*urls, *(matches.part(number) for number in range(count))]

    def _earlier_job(self) -> Record | None:
        self._manifest = self.layout.read_manifest(self.url)
        return super()._earlier_job() or self._manifest

    def _is_needed(self, name: str) -> bool:
        """Which of the others are needed is known only once the pool has been sampled."""
        return name in layout.REPORTS

    def _last_work(self, manifest: Record) -> WorkFolder:
        return WorkFolder(self.url, manifest["stages"]["write"])

    def _is_same_job(self, record: Record) -> bool:
        return record["stages"] == self._stages or self._job.repeats_older_job(record)

    def _has_results(self) -> bool:
        return bool(self.job["outputs"] != _NO_OUTPUTS)

    def _continues(self, earlier: Record) -> bool:
        records = filter(None, (earlier, self._manifest))
        return any(map(self._is_same_job, records))

    def _difference(self, earlier: Record) -> str:
        record = self._manifest or earlier
        is_current = record.get("work_version") == self.job["work_version"]
        cause = "paths that start in another folder" if is_current else "work of another version"
        return self._job.changes_since(record) or cause

    def _take_over(self, earlier: Record | None) -> None:
        if earlier:
            self.job["outputs"] = earlier["outputs"]

    def _names(self, below: str = "") -> list[str]:
        """By default only where outputs lie, since the folder may also hold the pool."""
        if below:
            return super()._names(below)
        top = (layout.MANIFEST, layout.PAGE, layout.SUBSET)
        found = [name for name in top if storage.exists(f"{self.url}/{name}")]
        return [*found, *self._names("/report"), *self._names("/shards")]

    def _tidy(self) -> None:
        """Remove other jobs' work, and what killed tasks left half written."""
        hidden = storage.glob(f"{glob.escape(self.url)}/.*{storage.PARTIAL_SUFFIX}")
        names = [*self._names(), *self._names(f"/{WORK}")]
        self._remove_partials([*names, *(file.url.removeprefix(f"{self.url}/") for file in hidden)])
        stored = {found[1] for name in names if (found := _WORK_FOLDER.match(name))}
        for name in stored - set(self._stages.values()):
            WorkFolder(self.url, name).remove()
