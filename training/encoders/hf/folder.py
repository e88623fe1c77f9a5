"""A local folder with a model, and what its files declare."""

import json
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from equipoise.core.errors import InputError
from equipoise.training.encoders.encoder import Tower

_PICKLES = (".bin", ".pt", ".pth", ".ckpt", ".pkl")


@dataclass(frozen=True)
class ModelFolder:
    """The folder at `path`, which messages call `spec`. A download has a `revision`."""

    spec: str
    path: str
    revision: str | None = None

    def has(self, name: str) -> bool:
        """Say whether the folder holds this file."""
        return Path(self.path, name).is_file()

    def read_json(self, name: str) -> Any:
        """Read a JSON file; one that is absent declares nothing."""
        return json.loads(Path(self.path, name).read_bytes()) if self.has(name) else {}

    def inner(self, name: str) -> "ModelFolder":
        """Return a folder within this one. An empty name is the folder itself."""
        return replace(self, path=str(Path(self.path, name)))

    def lacks(self, tower: Tower) -> InputError:
        """Make the error for a model that was asked for a tower that it does not have."""
        return InputError(
            f"{self.spec} has no {tower} encoder. Name an image-text model such as SigLIP or "
            "CLIP, or pair two models with --image-encoder and --text-encoder."
        )

    def refuse_remote_code(self) -> None:
        """Stop if only code that comes with the model could build it."""
        config = self.read_json("config.json")
        if classes := config.get("auto_map"):
            from transformers import CONFIG_MAPPING

            # A model often keeps its code after transformers has taken it in.
            if config.get("model_type") not in CONFIG_MAPPING:
                raise self.needs_code(classes.get("AutoModel") or min(classes.values()))

    def needs_code(self, name: str) -> InputError:
        """Make the error for a model that names a class of its own."""
        return InputError(
            f"{self.spec} needs its own code ({name}), and Equipoise never runs a model's remote "
            "code. Choose a model that the libraries support themselves, or compute the vectors "
            "yourself and store them with the pool."
        )

    def refuse_pickles(self) -> None:
        """Stop if the weights in this folder are pickles alone."""
        files = sorted(Path(self.path).iterdir()) if Path(self.path).is_dir() else [Path(self.path)]
        pickles = [each.name for each in files if each.suffix in _PICKLES]
        named = self.read_json("config.json").get("transformers_weights", "")
        is_safe = any(each.suffix == ".safetensors" for each in files)
        if named.endswith(_PICKLES) or (pickles and not is_safe):
            raise InputError(
                f"{self.spec}: cannot load its weights from {named or pickles[0]}. Pickles are "
                "never opened, since they can run code. If you trust this model, load it yourself, "
                "save it as safetensors with save_pretrained, and name that folder."
            )
