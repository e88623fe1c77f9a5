import json
from dataclasses import replace

import numpy as np
import pytest
import timm
import torch
from safetensors.torch import save_file
from torch import nn

from equipoise.core.execution.engine import InlineEngine
from equipoise.core.execution.workers import Workers
from equipoise.pipeline import InputError
from equipoise.training import EmbedConfig, embed
from equipoise.training.devices import in_job_precision
from equipoise.training.embedding import actors
from equipoise.training.embedding.encoding import encode_images, encode_on_all_cores
from equipoise.training.encoders.encoder import Identity
from equipoise.training.encoders.loading import load_encoder
from equipoise.training.encoders.tuning import tuned
from support.photos import photo, saved
from support.pools import tar_bytes, write


def with_statistics(network):
    torch.manual_seed(0)
    for each in network.modules():
        if isinstance(each, nn.BatchNorm2d):
            each.running_mean.normal_(0, 0.1), each.running_var.uniform_(0.5, 2)
            each.weight.data.uniform_(0.5, 1.5), each.bias.data.normal_(0, 0.2)
    return network.eval().requires_grad_(False)


@pytest.fixture(scope="module")
def spec(tmp_path_factory):
    path = tmp_path_factory.mktemp("weights") / "model.safetensors"
    save_file(with_statistics(timm.create_model("test_efficientnet")).state_dict(), path)
    return f"timm:test_efficientnet/{path}"


def cosines(one, other):
    return torch.cosine_similarity(torch.as_tensor(one), torch.as_tensor(other))


@pytest.mark.parametrize("name", ["test_efficientnet", "test_resnet"])
def test_folding_removes_the_norms_and_changes_neither_the_vectors_nor_the_original(name):
    network = with_statistics(timm.create_model(name, num_classes=0))
    trial, batch = torch.randn(2, 3, 3, 32, 32)
    expected, quick = network(batch), tuned(network, "float32", trial, name)
    assert not any(isinstance(each, nn.BatchNorm2d) for each in quick.modules())
    torch.testing.assert_close(quick(batch), expected, atol=1e-4, rtol=1e-4)
    assert torch.equal(network(batch), expected)


def test_a_convolution_whose_output_is_also_used_bare_is_not_folded():
    class Shortcut(nn.Sequential):
        def forward(self, images):
            bare = self[0](images)
            return (bare + self[1](bare).relu()).flatten(1)

    network = with_statistics(Shortcut(nn.Conv2d(3, 4, 1), nn.BatchNorm2d(4)))
    batch = torch.randn(3, 3, 4, 4)
    assert torch.equal(tuned(network, "float32", batch, "shortcut")(batch), network(batch))


def test_a_network_that_overflows_in_half_precision_is_refused():
    network = nn.Linear(4, 4).requires_grad_(False)
    with pytest.raises(InputError, match="Pass --precision float32"):
        tuned(network, "float16", torch.full((2, 4), 1e7), "linear")


def test_half_precision_with_reduced_decoding_is_close_and_all_cores_keep_the_order(spec):
    pictures = [saved(photo(n, (1400, 1300) if n < 2 else (90, 80))) for n in range(10)]
    pictures.insert(6, b"broken")
    encoder = load_encoder(spec, "image")
    full = encode_images(encoder, pictures, "cpu")
    half = encode_on_all_cores(replace(encoder, precision="bfloat16"), pictures, "cpu")
    assert half.failures == full.failures == {6: "not an image"}
    assert cosines(half.vectors, full.vectors).min() > 0.999
    assert (abs(half.vectors - full.vectors).max(1) > 0).all()
    spread = encode_on_all_cores(encoder, pictures, "cpu")
    np.testing.assert_allclose(spread.vectors, full.vectors, atol=1e-5)


def test_each_precision_has_its_own_cache_and_is_recorded(spec, tmp_path, monkeypatch):
    members = [
        each for n in range(5) for each in ((f"{n}.jpg", saved(photo(n))), (f"{n}.txt", "a"))
    ]
    options = {"image_encoder": spec, "text_encoder": "builtin:words", "cache": tmp_path / "cache"}
    options["shards"] = write(tmp_path / "0.tar", tar_bytes(members))
    full = embed(EmbedConfig(**options, out=tmp_path / "full"))
    half = embed(EmbedConfig(**options, out=tmp_path / "half", precision="bfloat16"))
    monkeypatch.setattr("equipoise.training.devices.best_precision", lambda _: "bfloat16")
    auto = embed(EmbedConfig(**options, out=tmp_path / "auto"))
    assert [each.counts["images_encoded"] for each in (full, half, auto)] == [5, 5, 0]
    assert (auto.image_encoder.precision, auto.text_encoder.precision) == ("bfloat16", "float32")
    assert auto.digest == half.digest != full.digest
    assert (
        "precision"
        not in json.loads((tmp_path / "full/features.json").read_text())["image_encoder"]
    )
    assert embed(EmbedConfig(**options, out=tmp_path / "full")).digest == full.digest


@pytest.mark.parametrize(
    ("bests", "chosen"),
    [
        (["bfloat16", "bfloat16"], "bfloat16"),
        (["bfloat16", "float32", "bfloat16"], "float32"),
        (["bfloat16", "float16"], "float16"),
    ],
)
def test_auto_takes_the_best_precision_that_every_node_has(bests, chosen, monkeypatch):
    monkeypatch.setattr(InlineEngine, "ask_nodes", lambda *_, **__: bests)
    config = EmbedConfig(shards="pool", out="out", model="timm:resnet18", device="cpu")
    encoders = in_job_precision(InlineEngine(), config, {"image": Identity("timm:resnet18", "0")})
    assert encoders["image"].precision == chosen


def test_a_late_node_without_bfloat16_says_that_it_is_slow(monkeypatch, caplog):
    identities = {"image": Identity("timm:resnet18", "0", precision="bfloat16")}
    for best in ("bfloat16", "float32"):
        monkeypatch.setattr(actors, "best_precision", lambda _, best=best: best)
        actors.Embedder(identities, "cache", Workers(1, "cpu", 1))
    (warning,) = caplog.messages
    assert warning.endswith("has no bfloat16, so it encodes slowly. --precision float32 suits it.")
