"""Models on the Hugging Face hub: which commit a name means, and the download of its files.

Every library is then given a local folder, so none of them chooses a revision or a pickle itself.
"""

import json
import logging
import os
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import huggingface_hub as hf
from huggingface_hub import errors
from tqdm import tqdm

from equipoise.core.errors import InputError
from equipoise.core.progress import progress
from equipoise.training.encoders.encoder import cause_of

# These say what kind of model a repository holds, so they are fetched before any weights.
_DECLARATIONS = ["config.json", "modules.json", "open_clip_config.json"]
# Configurations, vocabularies and templates.
_SMALL_FILE = re.compile(r"(?!.*\.index\.json$).*\.(json|txt|model|spm|codes|tiktoken|jinja)")
_CONVERSION = "Adding `safetensors` variant of this model"
_CONVERTER = "SFconvertbot"


@dataclass(frozen=True)
class Snapshot:
    """The files of one commit that an encoder needs, with their sizes."""

    repository: str
    commit: str
    # In the hub client's cache. Until `download`, it may hold no more than the declarations.
    folder: str
    files: dict[str, int]
    # The name of the file with the weights.
    weights: str

    def missing(self) -> dict[str, int]:
        """Return the sizes of the files that are not on this machine yet."""
        return {n: size for n, size in self.files.items() if not Path(self.folder, n).exists()}

    def download(self) -> str:
        """Fetch the missing files, and return the folder."""
        if not (missing := self.missing()):
            return self.folder
        with (
            _explained(self.repository),
            progress(f"downloading {self.repository}", sum(missing.values()), "B") as advance,
        ):
            for name, size in missing.items():
                bar, reach = _reporter(advance, size)
                hf.HfApi().hf_hub_download(
                    self.repository, name, revision=self.commit, tqdm_class=bar
                )
                reach(size)
        return self.folder


def split_revision(name: str) -> tuple[str, str | None]:
    """Split `NAME@REVISION`. The revision is None if the name has none."""
    name, _, revision = name.partition("@")
    return name, revision or None


def safe_name(weights: str) -> str:
    """Return the name that timm and open_clip give to the safetensors copy of a pickle."""
    return os.path.splitext(weights)[0].replace("pytorch_model", "model") + ".safetensors"


def find_snapshot(repository: str, revision: str | None, weights: Sequence[str]) -> Snapshot:
    """Resolve a branch, tag or commit, and choose its files without downloading any weights.

    `weights` are names of safetensors files, of which the first that is there is taken. A commit
    that has been downloaded needs no connection.
    """
    with _explained(repository):
        commit = hf.HfApi().resolve_revision(repository, revision=revision).resolved
        snapshot = _snapshot(repository, commit, weights)
        if snapshot is None and (converted := _converted_commit(repository, commit)):
            snapshot = _snapshot(repository, converted, weights)
    if snapshot is None:
        raise InputError(
            f"{repository} has no weights in the safetensors format ({' or '.join(weights)}). "
            "Pickles (.pt, .pth, .bin) are never opened, since they can run code. If you trust "
            "this model, load it yourself, save it as safetensors, and name that folder."
        )
    return snapshot


def _snapshot(repository: str, commit: str, weights: Sequence[str]) -> Snapshot | None:
    folder = hf.HfApi().snapshot_download(
        repository, revision=commit, allow_patterns=_DECLARATIONS, tqdm_class=_HiddenBar
    )
    try:
        sizes = {
            each.path: each.size for each in hf.get_cached_repo_tree(repository, revision=commit)
        }
    except errors.CachedRepoTreeNotFoundError:
        # The hub cannot be reached, and another program filled the cache.
        found = (each for each in Path(folder).rglob("*") if each.is_file())
        sizes = {each.relative_to(folder).as_posix(): each.stat().st_size for each in found}
    folders = {""}
    if (modules := Path(folder, "modules.json")).exists():
        folders |= {module["path"] for module in json.loads(modules.read_bytes())}
    sizes = {name: size for name, size in sizes.items() if os.path.dirname(name) in folders}
    for candidate in weights:
        # Large weights are cut into numbered shards, which an index lists.
        stem = re.escape(candidate.removesuffix(".safetensors"))
        shards = "" if candidate in sizes else rf"|{stem}-\d+-of-\d+\.safetensors"
        pattern = re.compile(rf"{stem}\.safetensors(\.index\.json)?{shards}")
        if chosen := {name for name in sizes if pattern.fullmatch(os.path.basename(name))}:
            chosen |= set(filter(_SMALL_FILE.fullmatch, sizes))
            files = {name: sizes[name] for name in sorted(chosen)}
            return Snapshot(repository, commit, folder, files, candidate)
    return None


def _converted_commit(repository: str, commit: str) -> str | None:
    """Find the hub's own conversion of a commit's pickles, which it keeps as a pull request."""
    api = hf.HfApi()
    try:
        for request in api.get_repo_discussions(
            repository, author=_CONVERTER, discussion_type="pull_request"
        ):
            if (request.title, request.author) == (_CONVERSION, _CONVERTER):
                history = api.list_repo_commits(repository, revision=request.git_reference)
                if [each.commit_id for each in history[1:2]] == [commit]:
                    return history[0].commit_id
    except (errors.HfHubHTTPError, errors.OfflineModeIsEnabled):
        pass  # Mirrors of the hub have no pull requests.
    return None


class _HiddenBar(tqdm):  # type: ignore[misc]
    """Takes the place of the hub client's progress bars, and draws nothing."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options | {"disable": True})


def _reporter(advance: Callable[[int], object], size: int) -> tuple[Any, Callable[[int], None]]:
    """Make a bar class that passes one file's progress on, and the function that it calls."""
    reported = 0

    def reach(position: int) -> None:
        # The client may count a file on two bars, as received and as written.
        nonlocal reported
        if (further := min(position, size) - reported) > 0:
            reported += further
            advance(further)

    class Bar(_HiddenBar):
        n: int

        def update(self, n: float = 1) -> None:
            self.n += int(n)
            reach(self.n)

    return Bar, reach


@contextmanager
def _explained(repository: str) -> Iterator[None]:
    """Turn the hub client's errors into messages that give the next step, and hide its advice."""
    level = hf.logging.get_verbosity()
    hf.logging.set_verbosity(logging.ERROR)
    try:
        yield
    except errors.GatedRepoError as error:
        raise InputError(
            f"{repository} is gated. Accept its terms on Hugging Face, then run `hf auth login` "
            "or set HF_TOKEN."
        ) from error
    except errors.RevisionNotFoundError as error:
        raise InputError(
            f"{repository} has no such revision. After @, give a branch, a tag or a whole commit."
        ) from error
    except (errors.RepositoryNotFoundError, errors.HFValidationError) as error:
        raise InputError(
            f"{repository} is neither a folder here nor a model on Hugging Face. Check the name; "
            "for a private model, set HF_TOKEN."
        ) from error
    except (errors.RevisionResolutionError, errors.LocalEntryNotFoundError) as error:
        raise InputError(
            f"{repository} has not been downloaded, and the request to Hugging Face failed "
            f"({cause_of(error.__cause__ or error)}). Check your connection and try again, or "
            "name a local folder."
        ) from error
    except errors.HfHubHTTPError as error:
        raise InputError(
            f"Hugging Face did not give {repository} ({cause_of(error)}). Check the name and "
            "your access to it, or name a local folder."
        ) from error
    finally:
        hf.logging.set_verbosity(level)
