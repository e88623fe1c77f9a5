"""A folder with a trained model, as `train` writes it, and the model that it opens as."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from equipoise.core.errors import InputError
from equipoise.core.files import storage
from equipoise.core.output.folder import Layout
from equipoise.training.encoders.encoder import Encoder, Identity, Tower
from equipoise.training.encoders.loading import reload_encoder
from equipoise.training.heads import Heads
from equipoise.training.offsets import Bank
from equipoise.training.recipe import architecture_from
from equipoise.training.tensors import read_tensors, under, write_tensors

WEIGHTS = "model.safetensors"
MODEL = Layout(
    command="train",
    noun="model",
    manifest="model.json",
    version=1,
    files=r"(model|checkpoints/\d{8,}|work/resume)\.safetensors"
    r"|(metrics|marginals|work/(metrics|marginals)-\d{8,})\.parquet|work/trial(-\d+|s/.+)\.json",
)


@dataclass(frozen=True)
class Checkpoint:
    """All that training has learnt by some step."""

    heads: Heads
    bank: Bank

    def save(self, url: str) -> None:
        """Write the heads and the bank to a safetensors file."""
        bank = {f"bank.{name}": tensor for name, tensor in vars(self.bank).items()}
        write_tensors(url, self.heads.state_dict(prefix="heads.") | bank)


def checkpoint_url(folder: str, step: int) -> str:
    """Name the file of the checkpoint at this step."""
    return f"{folder}/checkpoints/{step:08d}.safetensors"


@dataclass(frozen=True)
class SavedModel:
    """A finished model folder, as `train` returns it. Use `load_model` to run the model.

    Attributes:
        url: The folder or URL.
        manifest: The contents of its `model.json`, such as the `recipe` and the `held_out` recall.
    """

    url: str
    manifest: dict[str, Any]

    @classmethod
    def open(cls, location: str | os.PathLike[str]) -> "SavedModel":
        """Open a finished model folder."""
        url = storage.absolute(location)
        return cls(url, MODEL.open(url))

    @property
    def steps(self) -> list[int]:
        """The training steps that have a checkpoint. The last is the final model."""
        return list(self.manifest["checkpoints"])

    def encoder(self, tower: Tower, moved_to: str | None = None) -> Encoder:
        """Load the frozen `"image"` or `"text"` encoder, from `moved_to` if it has moved."""
        return reload_encoder(Identity(**self.manifest[f"{tower}_encoder"]), tower, moved_to)

    def checkpoint(self, step: int | None = None) -> Checkpoint:
        """Load the `heads`, and the `bank` for offsets, at one step. The default is the last."""
        if step not in (None, *self.steps):
            raise InputError(f"{self.url} has checkpoints at steps {self.steps}, not at {step}.")
        is_last = step is None or step == self.steps[-1]
        url = f"{self.url}/{WEIGHTS}" if is_last else checkpoint_url(self.url, step or 0)
        tensors, manifest = read_tensors(url), self.manifest
        architecture = architecture_from(manifest["recipe"]["architecture"])
        vocabulary = tensors.get("heads.text.vocabulary", torch.empty(0)).tolist()
        with torch.device("meta"):
            heads = Heads(manifest["image_width"], manifest["text_width"], architecture, vocabulary)
        try:
            heads.load_state_dict(under("heads.", tensors), assign=True)
            return Checkpoint(heads.eval(), Bank(**under("bank.", tensors)))
        except (RuntimeError, TypeError) as error:
            raise InputError(f"{url} is not the model that {MODEL.manifest} describes.") from error


class ClipModel(nn.Module):
    """A torch module of two frozen encoders with their trained heads, from `load_model`."""

    def __init__(self, image_encoder: nn.Module, text_encoder: nn.Module, learnt: Checkpoint):
        super().__init__()
        self.image_encoder, self.text_encoder = image_encoder, text_encoder
        self.heads, self._bank = learnt.heads, learnt.bank

    def encode_image(self, images: Tensor) -> Tensor:
        """Embed a stacked batch of transformed images. Each row of the result has length 1."""
        embeddings: Tensor = self.heads.image(self.image_encoder(images))
        return embeddings

    def encode_text(self, tokens: Tensor) -> Tensor:
        """Embed a batch of tokenized texts. Each row of the result has length 1."""
        embeddings: Tensor = self.heads.text(self.text_encoder(tokens))
        return embeddings

    def image_offsets(self, embeddings: Tensor) -> Tensor:
        """Compute what to subtract from each image's cosines when ranking images for a text."""
        return self._bank.image_offsets(embeddings)

    def text_offsets(self, embeddings: Tensor) -> Tensor:
        """Compute what to subtract from each text's cosines when ranking texts for an image."""
        return self._bank.text_offsets(embeddings)


def load_model(
    path: str | os.PathLike[str],
    *,
    step: int | None = None,
    device: str | torch.device = "cpu",
    image_encoder: str | None = None,
    text_encoder: str | None = None,
) -> tuple[ClipModel, Callable[[Any], Tensor], Callable[[Any], Tensor]]:
    """Load a model that `train` wrote, with its encoders, ready for inference.

    Args:
        path: The model's folder or URL.
        step: The training step of the checkpoint to load. The default is the last.
        device: The device to put the model on.
        image_encoder: Where the image encoder is now, if it has moved. Its weights must be the
            same.
        text_encoder: The same for the text encoder.

    Returns:
        `(model, transform, tokenizer)`, as clip-benchmark expects them. `transform` turns one
        Pillow image into a tensor, and `tokenizer` turns a list of strings into a batch.

    Raises:
        InputError: If there is no finished model there, it has no checkpoint at `step`, or an
            encoder has changed since training.
    """
    saved = SavedModel.open(path)
    learnt = saved.checkpoint(step)
    images, texts = saved.encoder("image", image_encoder), saved.encoder("text", text_encoder)
    model = ClipModel(images.network, texts.network, learnt).eval().requires_grad_(False)
    return model.to(device), lambda image: images.prepare(images.rgb(image)), texts.prepare
