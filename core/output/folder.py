"""Output folders: one job at a time, never a mix of two, and only our own files removed."""

import json
import os
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass
from typing import Any, Self

from equipoise.core.errors import InputError, JobError
from equipoise.core.files import storage
from equipoise.core.output.lock import exclusive

Record = dict[str, Any]

# In a job's file, this marks a job that was refused before it had any result.
_REFUSED = "refused"


@dataclass(frozen=True)
class Layout:
    """A kind of output folder. `manifest` is written last, and marks it complete."""

    command: str
    # What a message calls the content, as in "not a run folder".
    noun: str
    manifest: str
    version: int
    # A pattern for the relative path of every other file that the command writes.
    files: str
    # Names the job last started here.
    job: str = "job.json"
    # What a manifest holds besides its version.
    required: frozenset[str] = frozenset()
    # A pattern for those of `files` that a job writes before it has any result to protect.
    preliminary: str = ""

    def open(self, folder: str) -> Record:
        """The manifest of a finished folder."""
        if manifest := self.read_manifest(folder):
            return manifest
        if self.read_job(folder):
            raise InputError(
                f"{folder} is not finished. Run the same `equipoise {self.command}` command "
                "again to finish it."
            )
        raise InputError(
            f"{folder}: not a {self.noun} folder; it has no {self.manifest}. "
            f"Give the --out of `equipoise {self.command}`."
        )

    def read_manifest(self, folder: str) -> Record | None:
        url = f"{folder}/{self.manifest}"
        if (manifest := storage.read_json(url)) is None:
            return None
        version = manifest.get("format_version") if isinstance(manifest, dict) else None
        if isinstance(version, int) and version > self.version:
            raise InputError(
                f"{url} has format version {version}, and this release reads up to "
                f"{self.version}. Upgrade Equipoise."
            )
        if not isinstance(version, int) or not self.required <= manifest.keys():
            raise InputError(f"{url} is not the record of an Equipoise {self.noun}.")
        return dict(manifest)

    def read_job(self, folder: str) -> Record | None:
        job = storage.read_json(f"{folder}/{self.job}")
        if not isinstance(job, dict):
            return None
        # The first runs named no command, and were the only jobs to carry a version.
        is_ours = job["command"] == self.command if "command" in job else "format_version" in job
        return job if is_ours else None

    def is_finished(self, folder: str) -> bool:
        return storage.exists(f"{folder}/{self.manifest}")

    def holds(self, folder: str) -> bool:
        """Whether the command has written here, to the end or not."""
        return self.is_finished(folder) or self.read_job(folder) is not None

    def writes(self, name: str) -> bool:
        return name == self.manifest or re.fullmatch(self.files, name) is not None

    def finish(self, folder: str, manifest: Record) -> None:
        content = {"format_version": self.version, **manifest}
        storage.write_json(f"{folder}/{self.manifest}", content)

    def claim(
        self, folder: str, job: Record, overwrite: bool, stale: str | None = None
    ) -> AbstractContextManager["OutputFolder"]:
        """`stale` is an input that has changed under the folder's work, though `job` has not."""
        return OutputFolder(self, folder, job, stale).claim(overwrite)


class OutputFolder:
    """One job's hold on a folder. A command that can reuse another job's work extends it."""

    def __init__(self, layout: Layout, url: str, job: Record, stale: str | None = None) -> None:
        self.layout, self.url, self._stale = layout, url, stale
        self.job: Record = json.loads(json.dumps({"command": layout.command, **job}))

    @contextmanager
    def claim(self, overwrite: bool) -> Iterator[Self]:
        """Hold the folder. Another job's results are replaced only under `overwrite`.

        A job that is refused before it has any result does not stand in the way of its correction.
        """
        with exclusive(self.url):
            earlier = self._earlier_job()
            was_refused = earlier is not None and earlier.pop(_REFUSED, False)
            if earlier is None:
                self._refuse_foreign(filter(self._is_needed, self._names()))
            elif not (overwrite or was_refused or self._continues(earlier)):
                state = "a finished" if self.is_finished else "an unfinished"
                raise InputError(
                    f"{self.url} holds {state} job with {self._difference(earlier)}. "
                    "Pass --overwrite to replace it, or choose another --out."
                )
            self._take_over(earlier)
            if was_refused:
                self._save()
            try:
                yield self
            except InputError:
                # The refusal may have come from the storage itself, and is the error to report.
                with suppress(InputError, JobError):
                    if not self._has_results():
                        self._save(**{_REFUSED: True})
                raise

    @property
    def is_finished(self) -> bool:
        return self.layout.is_finished(self.url)

    def finish(self, manifest: Record) -> None:
        self.layout.finish(self.url, manifest)

    def remove_work(self, keep: Callable[[str], bool] = lambda name: False) -> None:
        """Remove what only an unfinished job needs."""
        self._remove(n for n in self._names("/work") if self.layout.writes(n) and not keep(n))
        if not storage.is_remote(self.url):
            for folder, _, _ in os.walk(f"{self.url}/work", topdown=False):
                with suppress(OSError):
                    os.rmdir(folder)

    def _earlier_job(self) -> Record | None:
        return self.layout.read_job(self.url)

    def _is_needed(self, name: str) -> bool:
        return name == self.layout.job or self.layout.writes(name)

    def _has_results(self) -> bool:
        ours = filter(self.layout.writes, self._names())
        return not all(re.fullmatch(self.layout.preliminary, name) for name in ours)

    def _continues(self, earlier: Record) -> bool:
        return earlier == self.job and not self._stale

    def _difference(self, earlier: Record) -> str:
        if earlier == self.job:
            return f"other input ({self._stale} is new, changed or gone)"
        changed = (name for name in self.job if self.job[name] != earlier.get(name))
        return f"other {', '.join(changed).replace('_', ' ')}"

    def _take_over(self, earlier: Record | None) -> None:
        """From here on, whatever is in the folder is this job's own work."""
        names = self._names()
        self._remove_partials(names)
        if earlier != self.job or self._stale:
            self._withdraw(filter(self.layout.writes, names))
            self._save()

    def _withdraw(self, names: Iterable[str]) -> None:
        """The manifest goes first, so that a folder never looks finished with parts missing."""
        self._remove([self.layout.manifest])
        self._remove(name for name in names if name != self.layout.manifest)

    def _remove_partials(self, names: Iterable[str]) -> None:
        """What killed tasks left half written."""
        self._remove(name for name in names if self.layout.writes(storage.meant_for(name) or ""))

    def _refuse_foreign(self, names: Iterable[str]) -> None:
        if foreign := min(names, default=None):
            raise InputError(
                f"{self.url}/{foreign} was not written by `equipoise {self.layout.command}`, and "
                "is never replaced. Move it, or choose another --out."
            )

    def _names(self, below: str = "") -> list[str]:
        return [file.url.removeprefix(f"{self.url}/") for file in storage.walk(self.url + below)]

    def _remove(self, names: Iterable[str]) -> None:
        storage.remove(*(f"{self.url}/{name}" for name in names))

    def _save(self, **marks: bool) -> None:
        storage.write_json(f"{self.url}/{self.layout.job}", {**self.job, **marks})
