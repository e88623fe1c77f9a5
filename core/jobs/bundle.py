"""What is sent with a job: this package, and the small local files that it was given."""

import hashlib
import os
import zipfile
from collections.abc import Iterator, Mapping
from importlib import metadata
from importlib.util import find_spec
from pathlib import Path

from equipoise.core.errors import InputError
from equipoise.core.files import storage

# Ray's job server takes 100 MiB in one request.
MAX_INPUT_BYTES = 64 << 20
MAX_INPUT_FILES = 10_000
PACKAGE_SUFFIXES = (".py", ".typed", ".html", ".css", ".js")
_PACKAGES = ("cli", "core", "eval", "pipeline", "training")


class Bundle:
    """Files by their path in the job's working folder."""

    def __init__(self) -> None:
        self.files: dict[str, bytes] = {}
        self._bytes = 0

    def add_file(self, path: Path) -> str:
        """Ship a file that only the driver reads, and return its path in the job."""
        content = self._read(path)
        shipped = f"inputs/{_digest({path.name: content})}/{path.name}"
        self.files[shipped] = content
        return shipped

    def add_data(self, paths: list[Path]) -> tuple[str, list[str]]:
        """Ship files and folders as one tree, which keeps their names and so their order.

        Returns the tree's folder in the job, named for its content, and each path within it.
        """
        root = Path(os.path.commonpath([path.parent for path in paths]))
        tree: dict[str, bytes] = {}
        for file in (file for path in paths for file in _files(path)):
            if (name := file.relative_to(root).as_posix()) not in tree:
                tree[name] = self._read(file)
        folder = f"data/{_digest(tree)}"
        self.files |= {f"{folder}/{name}": content for name, content in tree.items()}
        return folder, [path.relative_to(root).as_posix() for path in paths]

    def write(self, path: Path) -> None:
        """Equal content gives equal bytes, so Ray uploads and unpacks it only once."""
        with zipfile.ZipFile(path, "w") as archive:
            for name, content in sorted({**_version_record(), **self.files}.items()):
                archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED, 1)

    def _read(self, path: Path) -> bytes:
        self._bytes += path.stat().st_size
        if self._bytes > MAX_INPUT_BYTES:
            raise _too_much(path)
        return path.read_bytes()


def share_data(folder: str, destination: str) -> None:
    """In the job: copy a shipped tree to where all nodes, and later jobs, see one path for it."""
    for file in _files(Path(folder)):
        url = f"{storage.absolute(destination)}/{file.relative_to(folder).as_posix()}"
        # Writing it again would look like changed input to a resumed run.
        if not storage.exists(url):
            storage.write_bytes(url, file.read_bytes())


def copy_package(destination: Path) -> None:
    """The code that is running now, from a checkout or from a wheel."""
    destination.mkdir()
    # A regular package, unlike a namespace, takes nothing from a copy installed on the node.
    (destination / "__init__.py").touch()
    for package in _PACKAGES:
        spec = find_spec(f"equipoise.{package}")
        assert spec is not None
        folder = Path(str(spec.origin)).parent
        for file in _files(folder):
            if file.suffix in PACKAGE_SUFFIXES:
                copy = destination / package / file.relative_to(folder)
                copy.parent.mkdir(parents=True, exist_ok=True)
                copy.write_bytes(file.read_bytes())


def _version_record() -> dict[str, bytes]:
    """Lets the job report the version that was sent, not the one that the node has."""
    version = metadata.version("equipoise")
    record = f"Metadata-Version: 2.1\nName: equipoise\nVersion: {version}\n"
    return {f"equipoise-{version}.dist-info/METADATA": record.encode()}


def _files(path: Path) -> Iterator[Path]:
    """The file itself, or those below the folder that are not hidden."""
    pending, seen = [path], 0
    while pending:
        current = pending.pop()
        if (seen := seen + 1) > MAX_INPUT_FILES:
            raise _too_much(path)
        if current.is_dir():
            pending += [each for each in current.iterdir() if not each.name.startswith(".")]
        elif current.is_file():
            yield current
        else:
            raise InputError(f"{current}: not a regular file, so it cannot be sent with the job.")


def _digest(tree: Mapping[str, bytes]) -> str:
    digest = hashlib.sha256()
    for name, content in sorted(tree.items()):
        digest.update(os.fsencode(name) + b"\0" + hashlib.sha256(content).digest())
    return digest.hexdigest()[:16]


def _too_much(path: Path) -> InputError:
    return InputError(
        f"{path}: a job carries at most {MAX_INPUT_BYTES >> 20} MiB and {MAX_INPUT_FILES:,} files. "
        "Put it where all nodes see it, and give its URL (file:///… for a mounted folder)."
    )
