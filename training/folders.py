"""Output folders: one job at a time, never a mix of two, and only our own files removed."""

import json
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

from equipoise.pipeline.errors import InputError
from equipoise.pipeline.formats import storage
from equipoise.pipeline.runtime import lock

_JOB = "job.json"


@dataclass(frozen=True)
class Layout:
    """A kind of output folder. `manifest` is written last, and marks it complete."""

    command: str
    manifest: str
    version: int
    # A pattern for the relative path of every other file that the command writes.
    files: str

    def open(self, folder: str) -> dict[str, Any]:
        """The manifest of a finished folder."""
        url = f"{folder}/{self.manifest}"
        manifest = storage.read_json(url)
        if manifest is None and storage.exists(f"{folder}/{_JOB}") and self._started(folder):
            raise InputError(f"{folder} is unfinished. Run its `equipoise {self.command}` again.")
        if not isinstance(manifest, dict) or not isinstance(manifest.get("format_version"), int):
            raise InputError(
                f"{folder}: no {self.manifest} from `equipoise {self.command}`. Give its --out."
            )
        if manifest["format_version"] > self.version:
            raise InputError(
                f"{url} has format version {manifest['format_version']}, and this Equipoise reads "
                f"up to {self.version}. Upgrade it."
            )
        return manifest

    def is_finished(self, folder: str) -> bool:
        return storage.exists(f"{folder}/{self.manifest}")

    def holds(self, folder: str) -> bool:
        """Whether the command has written here, to the end or not."""
        return self.is_finished(folder) or self._started(folder) is not None

    def finish(self, folder: str, manifest: dict[str, Any]) -> None:
        storage.write_json(
            f"{folder}/{self.manifest}", {"format_version": self.version, **manifest}
        )

    def remove_work(self, folder: str) -> None:
        """Remove what only an unfinished job needs."""
        urls = (file.url for file in storage.walk(f"{folder}/work"))
        storage.remove(*(url for url in urls if self._writes(url.removeprefix(f"{folder}/"))))
        if not storage.is_remote(folder):
            with suppress(OSError):
                os.rmdir(f"{folder}/work")

    @contextmanager
    def claim(self, folder: str, job: dict[str, Any], overwrite: bool) -> Iterator[None]:
        """Hold `folder` for `job`. Whatever is in it inside the block is that job's own work."""
        job = json.loads(json.dumps({"command": self.command, **job}))
        with lock.exclusive(folder):
            found = [file.url.removeprefix(f"{folder}/") for file in storage.walk(folder)]
            ours = [name for name in found if self._writes(name)]
            before = self._started(folder)
            if before is None and (clashes := [n for n in found if n == _JOB or n in ours]):
                raise InputError(
                    f"{folder}/{clashes[0]} was not written by `equipoise {self.command}`, and is "
                    "never replaced. Use another --out."
                )
            if before is not None and before != job:
                if not overwrite:
                    changed = (name for name in job if job[name] != before.get(name))
                    raise InputError(
                        f"{folder} holds a job with other {', '.join(changed).replace('_', ' ')}. "
                        "Use another --out, or --overwrite to replace it."
                    )
                storage.remove(f"{folder}/{self.manifest}")
                storage.remove(*(f"{folder}/{name}" for name in ours if name != self.manifest))
            partials = (name for name in found if self._writes(storage.meant_for(name) or ""))
            storage.remove(*(f"{folder}/{name}" for name in partials))
            if before != job:
                storage.write_json(f"{folder}/{_JOB}", job)
            yield

    def _writes(self, name: str) -> bool:
        return name == self.manifest or re.fullmatch(self.files, name) is not None

    def _started(self, folder: str) -> dict[str, Any] | None:
        job = storage.read_json(f"{folder}/{_JOB}")
        return job if isinstance(job, dict) and job.get("command") == self.command else None
