"""`hf:` encoders. The files of a model say which library and which kind of encoder it needs."""

import os
from collections.abc import Sequence
from dataclasses import replace
from importlib import import_module
from pathlib import Path

from equipoise.training.encoders.encoder import Encoder, Tower, local_path
from equipoise.training.encoders.hf.folder import ModelFolder
from equipoise.training.encoders.hub import Snapshot, find_snapshot, split_revision

_WEIGHTS = ("model.safetensors", "open_clip_model.safetensors")


def snapshot(name: str) -> Snapshot | None:
    """Find the files that `name` needs from the hub, or None if it names a folder."""
    return None if local_path(name) else find_snapshot(*split_revision(name), _WEIGHTS)


def load(name: str, towers: Sequence[Tower], image_size: int | None) -> dict[Tower, Encoder]:
    """Load these towers of one model, reading its weights once."""
    folder = _open_folder(name, towers)
    if family := _other_family(folder):
        loader = import_module(f"{__package__}.{family}_family")
        encoders: dict[Tower, Encoder] = loader.load(folder.path, towers, image_size)
    else:
        # transformers takes seconds to import, which a model that is refused need not wait for.
        from equipoise.training.encoders.hf.kinds import load_towers

        encoders = load_towers(folder, towers, image_size)
    return {
        tower: replace(each, spec=folder.spec, revision=folder.revision)
        for tower, each in encoders.items()
    }


def load_as_released(name: str) -> Encoder:
    """Load a text model as versions before 0.3 did, for the features and models that they made."""
    from equipoise.training.encoders.hf.texts import released_encoder

    return released_encoder(_open_folder(name, ["text"]))


def _open_folder(name: str, towers: Sequence[Tower]) -> ModelFolder:
    """Open a local folder, or download a model into one unless its declarations rule it out."""
    if found := snapshot(name):
        folder = ModelFolder(f"hf:{found.repository}", found.folder, found.commit)
    else:
        path = str(local_path(name))
        path = os.path.dirname(path) if path.endswith("/model.safetensors") else path
        folder = ModelFolder(f"hf:{path}", path)
    if "text" in towers and _other_family(folder) == "timm":
        raise folder.lacks("text")
    folder.refuse_remote_code()
    if found:
        found.download()
    return folder


def _other_family(folder: ModelFolder) -> str | None:
    """Name the family that loads a model which was not saved by transformers."""
    config = folder.read_json("config.json")
    if "architecture" in config and "pretrained_cfg" in config:
        return "timm"
    has_weights = any(Path(folder.path).glob("model*.safetensors"))
    return "open_clip" if folder.has("open_clip_config.json") and not has_weights else None
