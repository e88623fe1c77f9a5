"""A job's hold on its run folder. An earlier run stays whole until the new one starts to write."""

import glob
import re
from collections.abc import Iterator
from contextlib import contextmanager

from equipoise.core.errors import InputError
from equipoise.core.files import storage
from equipoise.core.options import declarations, flag
from equipoise.core.output.folder import OutputFolder, Record
from equipoise.core.output.work import WORK, WorkFolder
from equipoise.pipeline import layout
from equipoise.pipeline.config import CurateConfig
from equipoise.pipeline.stages.fingerprints import Stages
from equipoise.pipeline.stages.inputs import EXCLUDING, Inputs

_NO_OUTPUTS = {"samples": 0, "shards": 0, "sample": None, "write": None}


def _output_names(outputs: Record) -> dict[str, list[str]]:
    """The files of the two stages that write outside `work`."""
    samples = [layout.samples_file(number) for number in range(outputs["samples"])]
    shards = [layout.shard_file(number) for number in range(outputs["shards"])]
    lists = map(layout.list_file, outputs.get("lists", ()))
    return {
        "sample": [*samples, *lists, layout.SUBSET] if samples else [],
        "write": [*shards, layout.SIZES] if shards else [],
    }


class RunFolder(OutputFolder):
    """The job's record also counts the outputs that are a run's own."""

    def __init__(self, url: str, config: CurateConfig, inputs: Inputs, stages: Stages) -> None:
        self._stages, self._last = stages.names(), stages.write
        job = {
            "format_version": layout.RUN.version,
            "options": config.as_json(operational=False),
            "inputs": inputs.fingerprints,
            "stages": self._stages,
            "outputs": _NO_OUTPUTS,
        }
        super().__init__(layout.RUN, url, job)

    @property
    def is_complete(self) -> bool:
        if self._manifest is None or self._manifest["stages"] != self._stages:
            return False
        return self._last.is_intact("outputs", self._files_of(self._manifest))

    def finish(self, manifest: Record) -> None:
        self._last.commit("outputs", lambda: None, writes=self._files_of(manifest))
        super().finish(manifest)

    @contextmanager
    def working(self) -> Iterator[None]:
        self._save()
        try:
            yield
        except InputError:
            # A job that was refused before it made any output need not stand in the way of its
            # correction, though its scan may still be of use.
            if self.job["outputs"] == _NO_OUTPUTS:
                self._save(refused=True)
            raise
        self._tidy()

    def clear_for(self, samples: int, shards: int, lists: list[str]) -> None:
        """Make way for this many files of new outputs, and for these languages' lists."""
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
        """The stored matches are part of a run: `sweep` needs them."""
        written = _output_names(manifest["outputs"])
        names = {*layout.REPORTS, *written["sample"], *written["write"]} - {layout.MANIFEST}
        names -= set() if manifest["subset"] else {layout.SUBSET}
        matches, count = WorkFolder(self.url, self._stages["match"]), manifest["outputs"]["samples"]
        urls = [f"{self.url}/{name}" for name in sorted(names)]
        return [*urls, *(matches.part(number, "arrow") for number in range(count))]

    def _earlier_job(self) -> Record | None:
        self._manifest = self.layout.read_manifest(self.url)
        return super()._earlier_job() or self._manifest

    def _is_needed(self, name: str) -> bool:
        """Which of the others are needed is known only once the pool has been sampled."""
        return name in layout.REPORTS

    def _continues(self, earlier: Record) -> bool:
        """Work of an earlier version, on the same input and options, is done anew."""
        records = filter(None, (earlier, self._manifest))
        return earlier.get("refused") or any(
            each["stages"] == self._stages
            or (each["format_version"] < self.layout.version and not self._changes(each))
            for each in records
        )

    def _difference(self, earlier: Record) -> str:
        return self._changes(self._manifest or earlier) or "work of another version"

    def _changes(self, earlier: Record) -> str:
        inputs, options = self.job["inputs"], self.job["options"]
        for name in ("pool", *EXCLUDING, "join"):
            before, now = (
                {tuple(file.values()) for file in each.get(name, [])}
                for each in (earlier["inputs"], inputs)
            )
            if before != now:
                return f"other input ({min(before ^ now)[0]} is new, changed or gone)"
        if "images" in inputs and inputs["images"] != earlier["inputs"].get("images"):
            return f"other input ({inputs['images']['changed']} is new, changed or gone)"
        changed = [
            name
            for name in inputs
            if (earlier["inputs"].get(name) or None) != (inputs[name] or None)
        ]
        defaults = {each.name: each.default for each in declarations(CurateConfig)}
        changed += [
            name
            for name in options
            if name not in inputs and earlier["options"].get(name, defaults[name]) != options[name]
        ]
        return f"another {', '.join(map(flag, changed))}" if changed else ""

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
        """Remove other jobs' stages, and what killed tasks left half written."""
        hidden = storage.glob(f"{glob.escape(self.url)}/.*{storage.PARTIAL_SUFFIX}")
        names = [*self._names(), *self._names(f"/{WORK}")]
        self._remove_partials([*names, *(file.url.removeprefix(f"{self.url}/") for file in hidden)])
        stage = re.compile(rf"{WORK}/((?:{'|'.join(self._stages)})-[0-9a-f]{{16}})/")
        stages = {found[1] for name in names if (found := stage.match(name))}
        for name in stages - set(self._stages.values()):
            storage.remove_tree(f"{self.url}/{WORK}/{name}")
