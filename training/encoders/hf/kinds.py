"""Tells the kinds of transformers model apart, and builds the encoders of each."""

from collections.abc import Sequence
from typing import Any

import torch
import transformers

from equipoise.core.errors import InputError
from equipoise.training.encoders.encoder import Encoder, Tower
from equipoise.training.encoders.hf.folder import ModelFolder
from equipoise.training.encoders.hf.images import image_encoder
from equipoise.training.encoders.hf.models import LOCAL_AND_SAFE, load_model, quietly
from equipoise.training.encoders.hf.texts import mean_of_tokens, text_tower


@torch.no_grad()
def load_towers(
    folder: ModelFolder, towers: Sequence[Tower], image_size: int | None
) -> dict[Tower, Encoder]:
    """Build the encoders of a folder that transformers or sentence-transformers saved."""
    with quietly():
        modules = folder.read_json("modules.json")
        inner = folder.inner(modules[0]["path"]) if modules else folder
        # sentence-transformers also wraps whole image-text models, and adds nothing to them.
        if len(modules) > 1 or (modules and not inner.read_json("config.json").get("text_config")):
            if "image" in towers:
                raise folder.lacks("image")
            from equipoise.training.encoders.hf.sentences import sentence_encoder

            return {"text": sentence_encoder(folder)}
        return _from_transformers(inner, towers, image_size)


def _from_transformers(
    folder: ModelFolder, towers: Sequence[Tower], image_size: int | None
) -> dict[Tower, Encoder]:
    folder.refuse_pickles()
    if not folder.has("config.json"):
        raise InputError(
            f"{folder.spec}: cannot load its weights, since it has no config.json. Name a folder "
            "that save_pretrained wrote."
        )
    config = transformers.AutoConfig.from_pretrained(folder.path, **LOCAL_AND_SAFE)
    model = load_model(folder, _model_class(config))
    if lacking := [tower for tower in towers if tower not in _towers_of(model)]:
        raise folder.lacks(lacking[0])
    encoders: dict[Tower, Encoder] = {}
    if "image" in towers:
        encoders["image"] = image_encoder(folder, model, image_size)
    if "text" in towers:
        is_tower = hasattr(model, "get_text_features") or _is_lone_tower(config)
        encoders["text"] = (text_tower if is_tower else mean_of_tokens)(folder, model)
    return encoders


def _model_class(config: Any) -> Any:
    """Choose the class to load. `AutoModel` would drop the projection of a lone tower."""
    declared = (config.architectures or [""])[0]
    is_mapped = type(config) in transformers.MODEL_MAPPING
    if (declared.endswith("WithProjection") or not is_mapped) and hasattr(transformers, declared):
        return getattr(transformers, declared)
    return transformers.AutoModel


def _is_lone_tower(config: Any) -> bool:
    """Say whether this is the text half of a contrastive model, saved by itself."""
    return config.base_config_key == "text_config" and not any(
        name.endswith("ForCausalLM") for name in config.architectures or ()
    )


def _towers_of(model: Any) -> tuple[Tower, ...]:
    if hasattr(model, "get_image_features") and hasattr(model, "get_text_features"):
        return ("image", "text")
    towers: dict[str, tuple[Tower, ...]] = {"pixel_values": ("image",), "input_ids": ("text",)}
    return towers.get(model.main_input_name, ())
