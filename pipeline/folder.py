"""A job's hold on its run folder: what it may resume or replace, and what it must leave."""

import glob
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from equipoise.pipeline import layout
from equipoise.pipeline.chain import Stages
from equipoise.pipeline.config import CurateConfig
from equipoise.pipeline.errors import InputError
from equipoise.pipeline.formats import storage
from equipoise.pipeline.inputs import Inputs
from equipoise.pipeline.options import flag
from equipoise.pipeline.run import read_manifest
from equipoise.pipeline.runtime.lock import exclusive
from equipoise.pipeline.stages.stage import Stage

_NO_OUTPUTS = {"samples": 0, "shards": 0, "sample": None, "write": None}


def _output_names(outputs: dict[str, Any]) -> dict[str, list[str]]:
    """The files of the two stages that write outside `work`."""
    samples = [layout.samples_file(number) for number in range(outputs["samples"])]
    shards = [layout.shard_file(number) for number in range(outputs["shards"])]
    return {
        "sample": [*samples, layout.SUBSET] if samples else [],
        "write": [*shards, layout.SIZES] if shards else [],
    }


class RunFolder:
    """`work/job.json` names the job last started here, and the outputs that are a run's own."""

    def __init__(self, url: str, config: CurateConfig, inputs: Inputs, stages: Stages) -> None:
        self.url, self._stages = url, stages.names()
        self._manifest = read_manifest(url)
        earlier = storage.read_json(f"{url}/{layout.JOB}") or self._manifest
        self._job: dict[str, Any] = {
            "format_version": layout.FORMAT_VERSION,
            "options": config.as_json(operational=False),
            "inputs": inputs.fingerprints,
            "stages": self._stages,
            "outputs": earlier["outputs"] if earlier else _NO_OUTPUTS,
        }
        if earlier is None:
            self._refuse_foreign(layout.REPORTS)
        elif not (config.overwrite or self._may_continue(earlier)):
            state = "a finished run" if self._manifest else "an unfinished run"
            raise InputError(
                f"{url} holds {state} with {self._difference(self._manifest or earlier)}. "
                "Pass --overwrite to replace it, or choose another --out."
            )

    @property
    def is_complete(self) -> bool:
        if self._manifest is None or self._manifest["stages"] != self._stages:
            return False
        names = _output_names(self._manifest["outputs"])
        expected = {*layout.REPORTS, *names["sample"], *names["write"]}
        # The stored matches are part of a run: `sweep` needs them.
        matches = Stage(self.url, self._stages["match"])
        stored = {file.url for file in storage.walk(matches.folder)}
        if any(
            matches.part(number, "arrow") not in stored
            for number in range(self._manifest["outputs"]["samples"])
        ):
            return False
        return expected - self._present() <= (
            set() if self._manifest["subset"] else {layout.SUBSET}
        )

    @property
    def record(self) -> dict[str, Any]:
        return dict(self._job)

    @contextmanager
    def working(self) -> Iterator[None]:
        self._save()
        try:
            yield
        except InputError:
            # A job that was refused before it made any output need not stand in the way of its
            # correction, though its scan may still be of use.
            if self._job["outputs"] == _NO_OUTPUTS:
                self._save(refused=True)
            raise
        self._tidy()

    def claim(self, samples: int, shards: int) -> None:
        """Clear the way for new outputs. Until now, an earlier run here was still whole."""
        before = self._job["outputs"]
        after = {"samples": samples, "shards": shards}
        after |= {step: self._stages[step] for step in ("sample", "write")}  # type: ignore[misc]
        old, new = _output_names(before), _output_names(after)
        self._refuse_foreign({*new["sample"], *new["write"]} - {*old["sample"], *old["write"]})
        storage.remove(f"{self.url}/{layout.MANIFEST}")
        stale = [name for step in old if before[step] != after[step] for name in old[step]]
        storage.remove(*(f"{self.url}/{name}" for name in (*layout.REPORTS[1:], *stale)))
        self._job["outputs"] = after
        self._save()

    def _may_continue(self, earlier: dict[str, Any]) -> bool:
        records = filter(None, (earlier, self._manifest))
        return earlier.get("refused", False) or any(
            each["stages"] == self._stages for each in records
        )

    def _difference(self, earlier: dict[str, Any]) -> str:
        inputs, options = self._job["inputs"], self._job["options"]
        for name in ("pool", "exclude"):
            before, now = (
                {tuple(file.values()) for file in each[name]}
                for each in (earlier["inputs"], inputs)
            )
            if before != now:
                return f"other input ({min(before ^ now)[0]} is new, changed or gone)"
        changed = [
            name for name in ("keywords", "target") if earlier["inputs"][name] != inputs[name]
        ]
        changed += [
            name
            for name in options
            if name not in inputs and earlier["options"].get(name) != options[name]
        ]
        return f"another {', '.join(map(flag, changed))}" if changed else "work of another version"

    def _present(self) -> set[str]:
        found = [
            file.url for name in ("report", "shards") for file in storage.walk(f"{self.url}/{name}")
        ]
        found += filter(
            storage.exists,
            (f"{self.url}/{name}" for name in (layout.MANIFEST, layout.PAGE, layout.SUBSET)),
        )
        return {url.removeprefix(f"{self.url}/") for url in found}

    def _refuse_foreign(self, names: Any) -> None:
        if foreign := self._present().intersection(names):
            raise InputError(
                f"{self.url}/{min(foreign)} was not written by a run, so it is not replaced. "
                "Move it, or choose another --out."
            )

    def _save(self, **marks: bool) -> None:
        storage.write_json(f"{self.url}/{layout.JOB}", {**self._job, **marks})

    def _tidy(self) -> None:
        """Remove other jobs' stages, and what killed tasks left half written."""
        stage = re.compile(rf"{layout.WORK}/((?:{'|'.join(self._stages)})-[0-9a-f]{{16}})/")
        files = [file for name in layout.FOLDERS for file in storage.walk(f"{self.url}/{name}")]
        files += storage.glob(f"{glob.escape(self.url)}/.*{storage.PARTIAL_SUFFIX}")
        names = [file.url.removeprefix(f"{self.url}/") for file in files]
        storage.remove(*(f"{self.url}/{name}" for name in names if storage.meant_for(name)))
        stages = {found[1] for name in names if (found := stage.match(name))}
        for name in stages - set(self._stages.values()):
            storage.remove_tree(f"{self.url}/{layout.WORK}/{name}")


@contextmanager
def hold(url: str, config: CurateConfig, inputs: Inputs, stages: Stages) -> Iterator[RunFolder]:
    with exclusive(url):
        yield RunFolder(url, config, inputs, stages)
