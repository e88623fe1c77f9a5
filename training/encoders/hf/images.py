"""The image encoder of a transformers model, behind the model's own processor."""

import inspect
from dataclasses import dataclass
from typing import Any

import torch
from PIL import Image
from torch import Tensor, nn
from transformers import AutoImageProcessor

from equipoise.core.errors import InputError
from equipoise.core.pictures import Pixels
from equipoise.training.encoders.encoder import Encoder, cannot_resize
from equipoise.training.encoders.hf.folder import ModelFolder
from equipoise.training.encoders.hf.models import LOCAL_AND_SAFE, architecture_of, used_part
from equipoise.training.encoders.pixel_transform import PixelTransform

_PIXELS = "pixel_values"
_PREPROCESSING = (
    *("do_resize", "size", "resample", "do_center_crop", "crop_size", "crop_pct", "do_pad"),
    *("do_rescale", "rescale_factor", "rescale_offset", "do_normalize", "image_mean", "image_std"),
    *("do_flip_channel_order", "include_top", "patch_size", "max_num_patches"),
)
_WIDE, _TALL = Image.new("RGB", (96, 64), "teal"), Image.new("RGB", (64, 128), "olive")


@dataclass(frozen=True)
class _Inputs:
    """The shapes and types of what a processor gives for one image.

    Most give pixels alone. The several tensors of others, such as SigLIP 2's NaFlex, are packed
    into one, since a batch is one tensor.
    """

    fields: dict[str, tuple[torch.Size, torch.dtype]]

    @classmethod
    def of(cls, processor: Any, image: Image.Image) -> "_Inputs":
        given = processor(images=image, return_tensors="pt")
        return cls({name: (each.shape[1:], each.dtype) for name, each in given.items()})

    def pack(self, given: dict[str, Tensor]) -> Tensor:
        if len(self.fields) == 1:
            return given[_PIXELS][0]
        return torch.cat([given[name].flatten().float() for name in self.fields])[None, None]

    def unpack(self, batch: Tensor) -> dict[str, Tensor]:
        if len(self.fields) == 1:
            return {_PIXELS: batch}
        parts = batch.flatten(1).split([shape.numel() for shape, _ in self.fields.values()], 1)
        return {
            name: part.reshape(-1, *shape).to(kind)
            for part, (name, (shape, kind)) in zip(parts, self.fields.items(), strict=True)
        }


@dataclass(frozen=True)
class _Transform:
    processor: Any
    inputs: _Inputs

    def __call__(self, image: Image.Image) -> Tensor:
        return self.inputs.pack(self.processor(images=image, return_tensors="pt"))

    def resize(self, pixels: Pixels) -> Pixels:
        """Scale and crop with the processor's own methods. torch is quickest in this layout."""
        processor, image = self.processor, torch.tensor(pixels[None]).movedim(-1, 1)
        if processor.do_resize:
            image = processor.resize(image, size=processor.size, resample=processor.resample)
        if processor.do_center_crop:
            image = processor.center_crop(image, processor.crop_size)
        return image[0].movedim(0, -1).numpy()

    def per_byte(self, image: Image.Image) -> Tensor:
        """Take the processor's remaining steps."""
        skipped = {"do_resize": False, "do_center_crop": False}
        return self.inputs.pack(self.processor(images=image, return_tensors="pt", **skipped))


class _ImageVectors(nn.Module):
    """Gives the model's projected embedding, else its pooled output, else its class token."""

    def __init__(self, spec: str, model: Any, inputs: _Inputs, is_resized: bool) -> None:
        super().__init__()
        self.spec, self.model, self.inputs = spec, model, inputs
        self.method = "get_image_features" if hasattr(model, "get_image_features") else "forward"
        accepted = inspect.signature(getattr(model, self.method)).parameters
        interpolates = is_resized and "interpolate_pos_encoding" in accepted
        self.options = {"interpolate_pos_encoding": True} if interpolates else {}
        self.has_class_token = any(
            name.endswith("embeddings.cls_token") for name, _ in model.named_parameters()
        )

    def forward(self, batch: Tensor) -> Tensor:
        run = getattr(self.model, self.method)
        output = run(**self.inputs.unpack(batch), **self.options, return_dict=True)
        vectors: Tensor | None = output.get("image_embeds", output.get("pooler_output"))
        if vectors is None and self.has_class_token:
            vectors = output["last_hidden_state"][:, 0]
        # A convolutional network pools to a map of one pixel.
        if vectors is None or vectors.shape[2:].numel() != 1:
            raise InputError(
                f"{self.spec} declares no single vector for an image: it has no pooled output "
                "and no class token. Choose an image encoder such as DINOv2, ViT or ResNet."
            )
        return vectors.flatten(1)


def image_encoder(folder: ModelFolder, model: Any, image_size: int | None) -> Encoder:
    """Build the encoder of an image model, or the image tower of an image-text model."""
    if not (folder.has("preprocessor_config.json") or folder.has("processor_config.json")):
        raise InputError(
            f"{folder.spec}: the image processor's files are missing. Save them beside it."
        )
    processor = AutoImageProcessor.from_pretrained(folder.path, **LOCAL_AND_SAFE)
    if image_size:
        processor = _at_size(processor, image_size)
    inputs = _Inputs.of(processor, _WIDE)
    if inputs != _Inputs.of(processor, _TALL):
        raise InputError(
            f"{folder.spec}: its processor gives each image another shape, so they cannot be "
            "encoded in batches. Pass --image-size to make them square."
        )
    config = getattr(model.config, "vision_config", model.config)
    if hasattr(config, "mask_ratio"):
        config.mask_ratio = 0.0  # A masked autoencoder would hide patches at random.
    transform = _Transform(processor, inputs)
    network, probe = _ImageVectors(folder.spec, model, inputs, bool(image_size)), transform(_WIDE)
    with cannot_resize(folder.spec, image_size):
        network = used_part(network, probe[None])
    declared = processor.to_dict()
    settings = {name: declared[name] for name in _PREPROCESSING if declared.get(name)}
    prepare = PixelTransform(transform, transform.resize, transform.per_byte)
    return Encoder(folder.spec, network, prepare, settings | architecture_of(config))


def _at_size(processor: Any, side: int) -> Any:
    """Copy a processor so that it gives squares of this side. One that does so is left alone."""
    declared, square = processor.to_dict(), {"height": side, "width": side}
    if "max_num_patches" in declared:
        changes = {"max_num_patches": max(1, side // declared["patch_size"]) ** 2}
    elif all(
        _Inputs.of(processor, each).fields[_PIXELS][0][-2:] == (side, side)
        for each in (_WIDE, _TALL)
    ):
        return processor
    else:
        crops = declared.get("do_center_crop") or declared.get("crop_pct")
        keeps_shape = crops and "shortest_edge" in declared["size"]
        changes = {"do_resize": True, "size": {"shortest_edge": side} if keeps_shape else square}
        changes |= {"crop_size": square} if declared.get("do_center_crop") else {}
    return type(processor).from_dict(declared | changes)
