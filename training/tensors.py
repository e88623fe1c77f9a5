"""Safetensors by URL."""

from collections.abc import Mapping

import safetensors.torch
from safetensors import SafetensorError
from torch import Tensor

from equipoise.core.errors import unreadable
from equipoise.core.files import storage


def write_tensors(url: str, tensors: Mapping[str, Tensor]) -> None:
    plain = {name: tensor.detach().cpu().contiguous() for name, tensor in tensors.items()}
    storage.write_bytes(url, safetensors.torch.save(plain))


def read_tensors(url: str) -> dict[str, Tensor]:
    """A local file is mapped, so only the rows that are used take memory."""
    try:
        if storage.is_remote(url):
            return safetensors.torch.load(storage.read_bytes(url))
        return safetensors.torch.load_file(url)
    except (FileNotFoundError, SafetensorError) as error:
        raise unreadable(url, error) from error


def under(prefix: str, tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """The tensors whose names start with `prefix`, without it."""
    return {name.removeprefix(prefix): t for name, t in tensors.items() if name.startswith(prefix)}
