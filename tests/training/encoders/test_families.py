"""The real loading code of each family, on tiny models saved to disk."""

import hashlib
import io
import json
import shutil

import numpy as np
import open_clip
import pytest
import timm
import torch
import transformers
from PIL import Image
from safetensors.torch import load_file, save_file

from equipoise.eval import EvalConfig, evaluate
from equipoise.pipeline import InputError
from equipoise.training.embedding.encoding import encode_images, encode_texts
from equipoise.training.encoders.encoder import Identity
from equipoise.training.encoders.loading import load_encoder, reload_encoder
from support.models import OPEN_CLIP
from support.pairs import picture, write_benchmark

TEXTS = ["a red disc on a red disc", "a disc", "red " * 400]
PICTURES = [picture(number) for number in range(11)]


def opened():
    return [Image.open(io.BytesIO(each)).convert("RGB") for each in PICTURES]


def save_transformer(folder, family):
    if family == "bert":
        words = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", "a", "red", "disc", "on"]
        tokenizer = transformers.BertTokenizer(vocab={word: n for n, word in enumerate(words)})
        config = transformers.BertConfig(
            vocab_size=9, hidden_size=8, num_hidden_layers=1, num_attention_heads=1,
            intermediate_size=8, max_position_embeddings=32,
        )  # fmt: skip
        # Saved for masked language modelling, and so without a pooler, as many are.
        model = transformers.BertForMaskedLM(config)
    else:
        letters = ["<|endoftext|>", *"Ġaredisconf"]
        tokenizer = transformers.GPT2Tokenizer(
            vocab={c: n for n, c in enumerate(letters)}, merges=[]
        )
        config = transformers.GPT2Config(
            vocab_size=12, n_embd=8, n_layer=1, n_head=1, n_positions=32
        )
        model = transformers.GPT2LMHeadModel(config)
    tokenizer.save_pretrained(folder)
    model.save_pretrained(folder)
    return model.base_model.eval(), tokenizer


@pytest.fixture
def clip_folder(tmp_path):
    torch.manual_seed(0)
    (tmp_path / "open_clip_config.json").write_text(json.dumps({"model_cfg": OPEN_CLIP}))
    save_file(open_clip.CLIP(**OPEN_CLIP).state_dict(), tmp_path / "open_clip_model.safetensors")
    return tmp_path


@pytest.mark.parametrize("family", ["bert", "gpt2"])
def test_hf_gives_the_mean_over_unpadded_tokens(tmp_path, family):
    model, tokenizer = save_transformer(tmp_path, family)
    encoder = load_encoder(f"hf:{tmp_path}", "text")
    for text, vector in zip(TEXTS, encode_texts(encoder, TEXTS, "cpu"), strict=True):
        alone = tokenizer(text, truncation=True, max_length=32, return_tensors="pt")["input_ids"]
        expected = model(alone).last_hidden_state[0].mean(0).detach()
        np.testing.assert_allclose(vector, expected, atol=1e-5)
    assert load_encoder(f"hf:{tmp_path}/model.safetensors", "text").identity == encoder.identity


def test_hf_never_fills_in_what_is_missing(tmp_path):
    save_transformer(tmp_path / "weights", "bert")
    shutil.copytree(tmp_path / "weights", tmp_path / "words", ignore=lambda *_: ["tokenizer.json"])
    weights = load_file(path := tmp_path / "weights" / "model.safetensors")
    save_file({name: each.clone() for name, each in weights.items() if "query" not in name}, path)
    with pytest.raises(InputError, match="2 weights are missing"):
        load_encoder(f"hf:{tmp_path}/weights", "text")
    with pytest.raises(InputError, match="tokenizer"):
        load_encoder(f"hf:{tmp_path}/words", "text")


def test_timm_loads_a_folder_or_a_file_and_is_known_by_weights_and_preprocessing(tmp_path):
    model = timm.create_model("test_resnet", num_classes=3).eval()
    timm.models._hub.save_for_hf(model, tmp_path, safe_serialization=True)
    encoder = load_encoder(f"timm:{tmp_path}", "image")
    inputs = torch.stack([encoder.prepare(each) for each in opened()])
    expected = model.forward_head(model.forward_features(inputs), pre_logits=True).detach()
    for spec in (f"timm:{tmp_path}", f"timm:test_resnet/{tmp_path}/model.safetensors"):
        loaded = reload_encoder(encoder.identity, "image", moved_to=spec)
        np.testing.assert_allclose(
            encode_images(loaded, PICTURES, "cpu").vectors, expected, atol=1e-5
        )

    config = json.loads((tmp_path / "config.json").read_text())
    config["pretrained_cfg"]["crop_pct"] = 0.5
    (tmp_path / "config.json").write_text(json.dumps(config))
    save_file(timm.create_model("test_resnet").state_dict(), tmp_path / "other.safetensors")
    for spec in (f"timm:{tmp_path}", f"timm:test_resnet/{tmp_path}/other.safetensors"):
        with pytest.raises(InputError, match="weights or preprocessing differ"):
            reload_encoder(encoder.identity, "image", moved_to=spec)


def test_open_clip_gives_either_tower_from_a_folder_or_a_file(clip_folder):
    (clip_folder / "Tiny-CLIP.json").write_text(json.dumps(OPEN_CLIP))
    open_clip.add_model_config(clip_folder / "Tiny-CLIP.json")
    model, _, transform = open_clip.create_model_and_transforms(f"local-dir:{clip_folder}")
    with torch.no_grad():
        images = model.eval().encode_image(torch.stack([transform(each) for each in opened()]))
        texts = model.encode_text(open_clip.get_tokenizer("Tiny-CLIP")(TEXTS))
    for name in (clip_folder, f"Tiny-CLIP/{clip_folder}/open_clip_model.safetensors"):
        encoded = encode_images(load_encoder(f"open_clip:{name}", "image"), PICTURES, "cpu", 2)
        np.testing.assert_allclose(encoded.vectors, images, atol=1e-5)
        vectors = encode_texts(load_encoder(f"open_clip:{name}", "text"), TEXTS, "cpu")
        np.testing.assert_allclose(vectors, texts, atol=1e-5)


@pytest.mark.parametrize(
    ("changes", "custom", "is_trimmed"),
    [
        ({}, False, True),
        ({}, True, True),
        ({"no_causal_mask": True}, False, False),
        ({"no_causal_mask": True}, True, False),
        ({"pool_type": "last"}, True, False),
    ],
)
def test_a_text_tower_skips_the_padding_only_if_its_vectors_stay(
    tmp_path, changes, custom, is_trimmed
):
    config = OPEN_CLIP | {"text_cfg": OPEN_CLIP["text_cfg"] | changes}
    model = (open_clip.CustomTextCLIP if custom else open_clip.CLIP)(**config).eval()
    saved = {"model_cfg": config | {"custom_text": custom}}
    (tmp_path / "open_clip_config.json").write_text(json.dumps(saved))
    save_file(model.state_dict(), tmp_path / "open_clip_model.safetensors")
    encoder, texts, lengths = load_encoder(f"open_clip:{tmp_path}", "text"), ["a dog!", "!", ""], []
    tower = encoder.network.clip.text if custom else encoder.network.clip
    tower.token_embedding.register_forward_pre_hook(
        lambda _, given: lengths.append(given[0].shape[1])
    )
    expected = model.encode_text(tokens := encoder.prepare(texts)).detach()
    np.testing.assert_allclose(encode_texts(encoder, texts, "cpu"), expected, atol=1e-5)
    assert lengths == [5 if is_trimmed else tokens.shape[1]]


def first_fingerprint(clip):
    """Of its image tower, as the first release stored it."""
    layers = sorted({type(each).__name__ for each in clip.modules()})
    settings = {"layers": layers, **open_clip.get_model_preprocess_cfg(clip)}
    digest = hashlib.sha256(json.dumps(settings, sort_keys=True).encode())
    for name, weights in sorted(clip.state_dict().items()):
        if not name.startswith(("transformer.", "token_embedding.")):
            digest.update(weights.numpy().tobytes())
    return digest.hexdigest()[:32]


def test_a_tag_gets_the_activation_that_it_was_trained_with(clip_folder, monkeypatch):
    (clip_folder / "Tiny-CLIP.json").write_text(json.dumps(OPEN_CLIP))
    open_clip.add_model_config(clip_folder / "Tiny-CLIP.json")
    path = str(clip_folder / "open_clip_model.safetensors")
    tags = {"quick": {"file": path, "quick_gelu": True}, "plain": {"file": path}}
    monkeypatch.setitem(open_clip.pretrained._PRETRAINED, "Tiny-CLIP", tags)
    quick, plain = (
        open_clip.create_model("Tiny-CLIP", path, force_quick_gelu=each).eval()
        for each in (True, False)
    )
    spec = "open_clip:Tiny-CLIP/quick"
    new = load_encoder(spec, "image")
    with pytest.warns(UserWarning, match="QuickGELU mismatch"):
        old = reload_encoder(Identity(spec, first_fingerprint(plain)), "image")
    inputs = torch.stack([new.prepare(each) for each in opened()])
    assert not torch.allclose(quick.encode_image(inputs), plain.encode_image(inputs), atol=1e-4)
    for encoder, clip in ((new, quick), (old, plain)):
        torch.testing.assert_close(encoder.network(inputs), clip.encode_image(inputs))
    encoders = (new, old, load_encoder("open_clip:Tiny-CLIP/plain", "image"))
    assert len({each.identity.fingerprint for each in encoders}) == 3


def test_renaming_a_librarys_classes_locks_nobody_out(clip_folder, monkeypatch):
    spec = f"open_clip:{clip_folder}"
    first = Identity(spec, first_fingerprint(open_clip.create_model(f"local-dir:{clip_folder}")))
    present = load_encoder(spec, "image").identity
    renamed = type("Block", (open_clip.transformer.ResidualAttentionBlock,), {})
    monkeypatch.setattr(open_clip.transformer, "ResidualAttentionBlock", renamed)
    assert (
        first_fingerprint(open_clip.create_model(f"local-dir:{clip_folder}")) != first.fingerprint
    )
    for stored in (first, present):
        assert reload_encoder(stored, "image").identity == stored


def test_a_plain_open_clip_model_scores_as_in_clip_benchmark(clip_folder):
    from clip_benchmark.metrics import zeroshot_retrieval

    from support.benchmarks import their_loader

    dataset = write_benchmark(clip_folder / "retrieval", "retrieval")
    (ours,) = evaluate(EvalConfig(model=f"open_clip:{clip_folder}", dataset=dataset, recall_k=5))
    model, _, transform = open_clip.create_model_and_transforms(f"local-dir:{clip_folder}")
    tokenizer = open_clip.get_tokenizer(f"local-dir:{clip_folder}")
    loader = their_loader(dataset, transform, "zeroshot_retrieval")
    theirs = zeroshot_retrieval.evaluate(model.eval(), loader, tokenizer, "cpu", amp=False)
    assert {name: ours["metrics"][name] for name in theirs} == pytest.approx(theirs)
    assert ours["offsets"] is False


@pytest.mark.parametrize(
    ("spec", "tower", "message"),
    [
        ("ViT-B-32", "image", "Start with one of open_clip:, timm:"),
        ("timm:resnet18", "text", "names no text encoder"),
        ("open_clip:ViT-B-32", "image", "names no weights.*laion2b_s34b_b79k"),
        ("open_clip:ViT-B-32/no_such_tag", "text", "names no weights"),
        ("open_clip:{}", "image", "no weights in the safetensors format"),
        ("open_clip:ViT-B-32/{}/weights.pt", "image", "never opened"),
        ("timm:{}", "image", "no weights in the safetensors format"),
        ("timm:test_resnet/{}/partial.safetensors", "image", "cannot load its weights"),
        ("timm:no_such_architecture", "image", "cannot load its weights"),
        ("hf:{}/absent", "text", "no such file or folder"),
        ("hf:{}", "text", "cannot load its weights"),
        ("builtin:words", "image", "builtin:patches"),
    ],
)
def test_missing_weights_are_an_error(tmp_path, spec, tower, message):
    torch.save({}, tmp_path / "weights.pt")
    save_file({"conv1.weight": torch.zeros(1)}, tmp_path / "partial.safetensors")
    with pytest.raises(InputError, match=message):
        load_encoder(spec.format(tmp_path), tower)
