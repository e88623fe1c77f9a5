"""Names, revisions and downloads, against a hub on loopback."""

import json
import shutil
from contextlib import contextmanager

import open_clip
import pytest
import timm
import torch
from huggingface_hub import constants
from safetensors.torch import save_file

from equipoise.pipeline import InputError
from equipoise.training.encoders.loading import bytes_to_download, load_encoder, reload_encoder
from support import models
from support.hub import serving

NAME = "someone/tiny"
CONVERSION = "Adding `safetensors` variant of this model"


@pytest.fixture
def hub(monkeypatch, tmp_path):
    with serving(monkeypatch, tmp_path / "downloads") as running:
        yield running


@pytest.fixture
def bert(tmp_path):
    models.save_bert(tmp_path / "bert")
    return tmp_path / "bert"


def fingerprint(spec, tower="text"):
    return load_encoder(str(spec), tower).identity.fingerprint


def test_a_reload_takes_the_recorded_revision_after_the_branch_has_moved(hub, bert, tmp_path):
    first = hub.publish(NAME, bert)
    hub.refs[NAME]["v1"] = first
    stored = load_encoder(NAME, "text").identity
    assert stored.as_json() == {
        "spec": f"hf:{NAME}",
        "fingerprint": fingerprint(bert),
        "revision": first,
    }

    models.save_bert(tmp_path / "newer", positions=16)
    second = hub.publish(NAME, tmp_path / "newer")
    newer = load_encoder(f"hf:{NAME}", "text").identity
    assert (newer.revision, newer.fingerprint) == (second, fingerprint(tmp_path / "newer"))
    assert load_encoder(f"hf:{NAME}@v1", "text").identity == stored

    hub.requests.clear()
    assert reload_encoder(stored, "text").identity == stored
    assert not hub.requests
    shutil.rmtree(tmp_path / "downloads")  # As on another node.
    assert reload_encoder(stored, "text").identity == stored


def test_only_the_needed_files_are_downloaded_and_their_progress_adds_up(
    hub, tmp_path, monkeypatch, capfd
):
    model = models.save_bert(folder := tmp_path / "shards")
    (folder / "model.safetensors").unlink()
    model.save_pretrained(folder, max_shard_size="2KB")
    needed = {each.name: each.stat().st_size for each in folder.iterdir()}
    (folder / "onnx").mkdir()
    for name in ("pytorch_model.bin", "model.fp16.safetensors", "onnx/config.json", "README.md"):
        (folder / name).write_text("not needed")
    hub.publish(NAME, folder)
    totals, amounts = [], []

    @contextmanager
    def progress(label, total, unit):
        totals.append((label, total, unit))
        yield amounts.append

    monkeypatch.setattr("equipoise.training.encoders.hub.progress", progress)
    monkeypatch.setattr(constants, "DOWNLOAD_CHUNK_SIZE", 100)
    capfd.readouterr()
    size = bytes_to_download(NAME)
    assert (size, hub.downloads) == (sum(needed.values()) - needed["config.json"], ["config.json"])
    load_encoder(NAME, "text")
    assert sorted(hub.downloads) == sorted(needed)
    assert totals == [(f"downloading {NAME}", size, "B")]
    assert (sum(amounts), max(amounts)) == (size, 100)
    assert capfd.readouterr().err == ""
    assert [bytes_to_download(each) for each in (NAME, str(folder), "builtin:words")] == [0, 0, 0]


def test_a_downloaded_model_needs_no_connection(hub, tmp_path, monkeypatch):
    models.save_sentence_model(tmp_path / "model", {"pooling_mode": "cls"})
    hub.publish(NAME, tmp_path / "model")
    online = load_encoder(NAME, "text").identity
    assert online.fingerprint == fingerprint(tmp_path / "model")
    monkeypatch.setattr(constants, "HF_HUB_OFFLINE", True)
    assert load_encoder(NAME, "text").identity == online
    with pytest.raises(InputError, match=r"has not been downloaded.*local folder"):
        load_encoder("someone/else", "text")


def test_pickles_are_replaced_only_by_the_hubs_own_conversion(hub, bert, tmp_path):
    shutil.copytree(bert, pickled := tmp_path / "pickled")
    (pickled / "model.safetensors").rename(pickled / "pytorch_model.bin")
    hub.publish(NAME, pickled)
    hub.propose(NAME, bert, "SFconvertbot", CONVERSION)
    hub.publish(NAME, pickled)  # That conversion is now of older weights.
    hub.propose(NAME, bert, "a stranger", CONVERSION)
    with pytest.raises(InputError, match=r"no weights in the safetensors format.*never opened"):
        load_encoder(NAME, "text")
    converted = hub.propose(NAME, bert, "SFconvertbot", CONVERSION)
    assert load_encoder(NAME, "text").identity.revision == converted
    assert "pytorch_model.bin" not in hub.downloads


def test_a_model_with_its_own_code_is_refused_before_its_weights_are_downloaded(hub, bert):
    config = {"model_type": "own", "auto_map": {"AutoModel": "own.Model"}}
    (bert / "config.json").write_text(json.dumps(config))
    hub.publish(NAME, bert)
    with pytest.raises(InputError, match="its own code"):
        load_encoder(NAME, "text")
    assert hub.downloads == ["config.json"]


def test_a_wrong_name_or_revision_is_explained(hub, bert):
    hub.publish(NAME, bert)
    with pytest.raises(InputError, match="someone/else is neither a folder here nor a model"):
        load_encoder("someone/else", "text")
    for revision in ("v9", "9" * 40):
        with pytest.raises(InputError, match="has no such revision"):
            load_encoder(f"{NAME}@{revision}", "text")


def test_timm_is_pinned_too(hub, tmp_path):
    folder, name = tmp_path / "timm", "test_resnet.r160_in1k"
    timm.models._hub.save_for_hf(timm.create_model(name), folder, safe_serialization=True)
    commit, expected = hub.publish(f"timm/{name}", folder), fingerprint(f"timm:{folder}", "image")
    specs = (f"timm:{name}", f"timm:hf-hub:timm/{name}", f"timm/{name}")
    stored = [load_encoder(spec, "image").identity for spec in specs]
    assert {(each.fingerprint, each.revision) for each in stored} == {(expected, commit)}
    timm.models._hub.save_for_hf(timm.create_model(name), folder, safe_serialization=True)
    hub.publish(f"timm/{name}", folder)
    assert [reload_encoder(each, "image").identity for each in stored] == stored


def test_open_clip_is_pinned_too_and_a_tag_keeps_its_preprocessing(hub, tmp_path, monkeypatch):
    (folder := tmp_path / "clip").mkdir()
    grey = {"mean": (0.5,) * 3, "std": (0.5,) * 3, "resize_mode": "squash"}
    config = {"model_cfg": models.OPEN_CLIP, "preprocess_cfg": grey}
    (folder / "open_clip_config.json").write_text(json.dumps(config))
    (tmp_path / "Tiny-CLIP.json").write_text(json.dumps(models.OPEN_CLIP))
    open_clip.add_model_config(tmp_path / "Tiny-CLIP.json")
    tags = {"grey": {"hf_hub": f"{NAME}/", **grey}, "old": {"url": "weights.pt"}}
    monkeypatch.setitem(open_clip.pretrained._PRETRAINED, "Tiny-CLIP", tags)

    def publish():
        weights = open_clip.CLIP(**models.OPEN_CLIP).state_dict()
        save_file(weights, folder / "open_clip_model.safetensors")
        return hub.publish(NAME, folder)

    commit, expected = publish(), fingerprint(f"open_clip:{folder}", "image")
    specs = ("open_clip:Tiny-CLIP/grey", f"open_clip:hf-hub:{NAME}", NAME)
    stored = [load_encoder(spec, "image").identity for spec in specs]
    assert {(each.fingerprint, each.revision) for each in stored} == {(expected, commit)}
    publish()
    assert [reload_encoder(each, "image").identity for each in stored] == stored
    larger = load_encoder(specs[0], "image", image_size=24)
    assert (batch := torch.stack([larger.prepare(each) for each in models.photos()])).shape[3] == 24
    assert larger.network(batch).shape == (5, 8)
    with pytest.raises(InputError, match="only as a pickle"):
        load_encoder("open_clip:Tiny-CLIP/old", "image")
