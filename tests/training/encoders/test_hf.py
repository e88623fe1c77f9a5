"""Each kind of `hf:` model, tiny and random, against what its own library gives."""

import hashlib
import json
import shutil

import numpy as np
import pytest
import timm
import torch
import transformers as tf
from safetensors.torch import load_file, save_file
from sentence_transformers.sentence_transformer import modules

from equipoise.pipeline import InputError
from equipoise.training.embedding.encoding import encode_images, encode_texts
from equipoise.training.encoders.encoder import TOKENIZER_PROBE, Identity, cause_of
from equipoise.training.encoders.loading import load_both_towers, load_encoder, reload_encoder
from support import models
from support.models import LAYERS, SQUARE, TEXTS, VISION, photos, saved


def assert_images(encoder, expected):
    found = encode_images(encoder, photos(), "cpu").vectors
    np.testing.assert_allclose(found, expected, atol=1e-4, rtol=1e-4)
    assert np.abs(found[0] - found[1]).max() > 1e-3


def assert_texts(encoder, expected, texts=TEXTS):
    """In one batch, and each alone."""
    together = encode_texts(encoder, texts, "cpu")
    alone = np.concatenate([encode_texts(encoder, [text], "cpu") for text in texts])
    for found in (together, alone):
        np.testing.assert_allclose(found, expected, atol=1e-4, rtol=1e-4)
    assert np.abs(together[0] - together[1]).max() > 1e-3


def pixels(folder, **options):
    processor = tf.AutoImageProcessor.from_pretrained(folder)
    return processor(photos(), return_tensors="pt", **options)


def tokens(folder, length, padding="max_length"):
    tokenizer = tf.AutoTokenizer.from_pretrained(folder)
    return tokenizer(
        TEXTS, padding=padding, max_length=length, truncation=True, return_tensors="pt"
    )


@pytest.mark.parametrize(
    ("save", "length"), [(models.save_clip, 24), (models.save_siglip, 12), (models.save_naflex, 12)]
)
def test_both_towers_give_the_models_own_embeddings(tmp_path, save, length):
    model = save(tmp_path)
    images, texts = load_both_towers(str(tmp_path)).values()
    assert_images(images, model.get_image_features(**pixels(tmp_path)).pooler_output)
    assert_texts(texts, model.get_text_features(**tokens(tmp_path, length)).pooler_output)
    assert images.spec == texts.spec == f"hf:{tmp_path}"
    for tower, encoder, other in (("image", images, "text"), ("text", texts, "vis")):
        assert not [name for name in encoder.network.state_dict() if other in name]
        assert reload_encoder(encoder.identity, tower).identity == encoder.identity


def test_only_a_tower_that_notices_padding_is_given_the_full_length(tmp_path):
    models.save_clip(tmp_path / "clip")
    models.save_siglip(tmp_path / "siglip")
    assert load_encoder(f"{tmp_path}/clip", "text").prepare(["a"]).shape == (1, 3)
    assert load_encoder(f"{tmp_path}/siglip", "text").prepare(["a"]).shape == (1, 12)


def test_a_tower_that_was_saved_alone_keeps_its_pooling_and_projection(tmp_path):
    config, tokenizer = models.clip_config(), models.clip_tokenizer()
    for kind, output in (("ModelWithProjection", "text_embeds"), ("Model", "pooler_output")):
        model = getattr(tf, f"CLIPText{kind}")(config.text_config)
        model = saved(folder := tmp_path / kind, model, tokenizer)
        assert_texts(load_encoder(str(folder), "text"), model(**tokens(folder, 24, True))[output])

    model = tf.SiglipTextModel(tf.SiglipTextConfig(**models.SIGLIP_TEXT))
    model = saved(folder := tmp_path / "siglip", model, models.siglip_tokenizer(folder))
    assert_texts(load_encoder(str(folder), "text"), model(**tokens(folder, 12)).pooler_output)

    model = tf.CLIPVisionModelWithProjection(config.vision_config)
    model = saved(folder := tmp_path / "vision", model, models.clip_processor())
    assert_images(load_encoder(str(folder), "image"), model(**pixels(folder)).image_embeds)


def test_dinov2_gives_its_pooled_output_at_any_size(tmp_path):
    model = models.save_dinov2(tmp_path)
    own, same, small = (load_encoder(str(tmp_path), "image", None, n) for n in (None, 16, 8))
    assert_images(own, model(**pixels(tmp_path)).pooler_output)
    inputs = pixels(tmp_path, size={"shortest_edge": 8}, crop_size={"height": 8, "width": 8})
    assert_images(reload_encoder(small.identity, "image"), model(**inputs).pooler_output)
    assert own.identity.fingerprint == same.identity.fingerprint != small.identity.fingerprint
    assert small.identity.as_json()["image_size"] == 8


def test_positions_are_interpolated_for_another_size(tmp_path):
    model = models.save_siglip(tmp_path)
    inputs = pixels(tmp_path, size={"height": 24, "width": 24})
    expected = model.get_image_features(**inputs, interpolate_pos_encoding=True).pooler_output
    assert_images(load_encoder(str(tmp_path), "image", image_size=24), expected)
    with pytest.raises(InputError, match=r"cannot run at 2 pixels.*--image-size"):
        load_encoder(str(tmp_path), "image", image_size=2)


def test_vit_gives_its_pooler_if_it_has_one_and_else_what_its_classifier_reads(tmp_path):
    config, processor = tf.ViTConfig(**VISION), tf.ViTImageProcessor(size=SQUARE)
    model = saved(folder := tmp_path / "pooler", tf.ViTModel(config), processor)
    assert_images(load_encoder(str(folder), "image"), model(**pixels(folder)).pooler_output)

    model = saved(folder := tmp_path / "classes", tf.ViTForImageClassification(config), processor)
    encoder = load_encoder(str(folder), "image")
    assert_images(encoder, model.vit(**pixels(folder)).last_hidden_state[:, 0])
    assert load_encoder(str(folder), "image").identity == encoder.identity


def test_resnet_gives_its_pooled_features(tmp_path):
    config = tf.ResNetConfig(embedding_size=8, hidden_sizes=[8, 16], depths=[1, 1])
    processor = tf.ConvNextImageProcessor(size={"shortest_edge": 24})
    model = saved(tmp_path, tf.ResNetForImageClassification(config), processor).resnet
    for side in (None, 32):
        inputs = pixels(tmp_path, size={"shortest_edge": side or 24})
        encoder = load_encoder(str(tmp_path), "image", image_size=side)
        assert_images(encoder, model(**inputs).pooler_output.flatten(1))


def test_a_timm_folder_is_loaded_by_timm_at_any_size(tmp_path):
    model = timm.create_model("test_vit", num_classes=0).eval().requires_grad_(False)
    timm.models._hub.save_for_hf(model, tmp_path, safe_serialization=True)
    bare, named = (load_encoder(f"{family}{tmp_path}", "image") for family in ("", "timm:"))
    assert bare.identity.fingerprint == named.identity.fingerprint
    small = load_encoder(str(tmp_path), "image", image_size=64)
    inputs = torch.stack([small.prepare(each) for each in photos()])
    assert inputs.shape[2:] == (64, 64)
    model.set_input_size(img_size=(64, 64))
    assert_images(small, model(inputs).detach())


def test_a_plain_text_model_reads_as_many_tokens_as_it_declares(tmp_path):
    model, texts = models.save_bert(tmp_path, 300), [*TEXTS[:2], "red " * 280 + "disc " * 50]
    given = (models.bert_tokenizer()(t, truncation=True, max_length=300) for t in texts)
    states = (model(torch.tensor([each["input_ids"]])).last_hidden_state for each in given)
    assert_texts(load_encoder(str(tmp_path), "text"), torch.cat([s.mean(1) for s in states]), texts)


PROMPTED = {"prompts": {"query": "query on "}, "default_prompt_name": "query"}


@pytest.mark.parametrize(
    ("pooling", "more", "options"),
    [
        ({"pooling_mode": "cls"}, [modules.Normalize()], {}),
        ({"pooling_mode": ("max", "lasttoken")}, [modules.Dense(16, 5)], {"truncate_dim": 4}),
        ({"pooling_mode": "mean", "include_prompt": False}, [], PROMPTED),
    ],
)
def test_a_sentence_model_gives_what_encode_gives(tmp_path, pooling, more, options):
    model = models.save_sentence_model(tmp_path, pooling, more, **options)
    assert_texts(load_encoder(str(tmp_path), "text"), model.encode(TEXTS))


def test_the_same_weights_under_another_pooling_or_prompt_are_another_encoder(tmp_path):
    variants = [({}, {}), ({"pooling_mode": "cls"}, {}), ({}, PROMPTED)]
    for number, (pooling, options) in enumerate(variants):
        models.save_sentence_model(tmp_path / str(number), pooling, **options)
    names = ("0", "1", "2", "0/plain")
    assert len({load_encoder(f"{tmp_path}/{n}", "text").identity.cache_key for n in names}) == 4


def released_fingerprint(folder, length, version):
    """Of a text model, as that version stored it."""
    model, tokenizer = (kind.from_pretrained(folder) for kind in (tf.AutoModel, tf.AutoTokenizer))
    probe = tokenizer([TOKENIZER_PROBE], truncation=True, max_length=length)["input_ids"]
    settings = {"architecture": model.config.model_type, "vocabulary": tokenizer.get_vocab()}
    settings |= {"probe": probe, "max_tokens": length}
    digest = hashlib.sha256(json.dumps(settings, sort_keys=True).encode())
    state = sorted(model.state_dict().items())
    weights = [each.numpy().tobytes() for name, each in state if not name.startswith("pooler.")]
    if version != "0.1":
        weights = [b"weights", *sorted(hashlib.sha256(each).digest() for each in weights)]
    digest.update(b"".join(weights))
    return digest.hexdigest()[:32]


def save_lone_clip_tower(folder):
    model = tf.CLIPTextModelWithProjection(models.clip_config().text_config)
    saved(folder, model, models.clip_tokenizer())


def save_with_a_pickled_layer(folder):
    models.save_sentence_model(folder, more=[modules.Dense(8, 5)])
    (folder / "2_Dense/model.safetensors").rename(folder / "2_Dense/pytorch_model.bin")


@pytest.mark.parametrize(
    ("save", "length", "version"),
    [
        (lambda folder: models.save_sentence_model(folder, {"pooling_mode": "cls"}), 9, "0.3"),
        (lambda folder: models.save_bert(folder, 300), 256, "0.1"),
        (save_lone_clip_tower, 24, "0.3"),
        (save_with_a_pickled_layer, 9, "0.3"),
    ],
)
def test_stored_features_keep_the_mean_that_made_them(tmp_path, save, length, version):
    save(tmp_path)
    stored = Identity(f"hf:{tmp_path}", released_fingerprint(tmp_path, length, version))
    encoder, given = reload_encoder(stored, "text"), tokens(tmp_path, length, True)
    with torch.no_grad():
        states = tf.AutoModel.from_pretrained(tmp_path)(**given).last_hidden_state
    real = given["attention_mask"][..., None]
    assert_texts(encoder, (states * real).sum(1) / real.sum(1))
    assert encoder.identity == stored
    if save is not save_with_a_pickled_layer:
        assert load_encoder(stored.spec, "text").identity.cache_key != stored.cache_key


def edit_json(path, change):
    path.write_text(json.dumps(change(json.loads(path.read_text()))))


def test_a_models_own_code_is_never_run(tmp_path):
    models.save_sentence_model(tmp_path)
    for folder in (tmp_path, tmp_path / "plain"):
        (folder / "own.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w')")
    own = {"auto_map": {"AutoConfig": "own.Config", "AutoModel": "own.Model"}}
    edit_json(tmp_path / "plain/config.json", lambda config: config | own | {"model_type": "own"})
    edit_json(tmp_path / "modules.json", lambda steps: [steps[0], steps[1] | {"type": "own.Pool"}])
    for folder, name in ((tmp_path / "plain", "own.Model"), (tmp_path, "own.Pool")):
        with pytest.raises(InputError, match=rf"its own code \({name}\).*never runs.*Choose"):
            load_encoder(str(folder), "text")
    assert not (tmp_path / "ran").exists()


def test_pickles_are_never_opened(tmp_path):
    save_with_a_pickled_layer(tmp_path)
    (tmp_path / "plain/model.safetensors").rename(tmp_path / "plain/pytorch_model.bin")
    for folder in (tmp_path, tmp_path / "plain"):
        with pytest.raises(InputError, match=r"pytorch_model\.bin.*never opened.*safetensors"):
            load_encoder(str(folder), "text")


def test_what_a_model_lacks_is_an_error_that_names_it(tmp_path):
    models.save_sentence_model(tmp_path / "text")
    models.save_dinov2(tmp_path / "image")
    shutil.copytree(tmp_path / "image", tmp_path / "bare", ignore=shutil.ignore_patterns("prep*"))
    patches = tf.IJepaModel(tf.IJepaConfig(**VISION))
    saved(tmp_path / "patches", patches, tf.ViTImageProcessor(size=SQUARE))
    shutil.copytree(tmp_path / "image", tmp_path / "shapes")
    uncropped = {"do_center_crop": False}
    edit_json(tmp_path / "shapes/preprocessor_config.json", lambda config: config | uncropped)
    weights = load_file(path := tmp_path / "text/model.safetensors")
    save_file({name: each.clone() for name, each in weights.items() if "query" not in name}, path)
    for name, tower, message in [
        ("text", "image", "has no image encoder.*--image-encoder"),
        ("text/plain", "image", "has no image encoder"),
        ("image", "text", "has no text encoder"),
        ("bare", "image", "image processor's files are missing"),
        ("patches", "image", "declares no single vector"),
        ("shapes", "image", "another shape.*--image-size"),
        ("text", "text", "2 weights are missing"),
    ]:
        with pytest.raises(InputError, match=message):
            load_encoder(f"{tmp_path}/{name}", tower)
    assert load_encoder(f"{tmp_path}/shapes", "image", image_size=8).identity.image_size == 8


def test_loading_prints_no_report(tmp_path, capfd, caplog):
    config = tf.BertConfig(vocab_size=10, **LAYERS)
    saved(tmp_path, tf.BertForMaskedLM(config), models.bert_tokenizer())
    tf.logging.get_logger().addHandler(caplog.handler)
    try:
        capfd.readouterr()
        load_encoder(str(tmp_path), "text")
        assert (capfd.readouterr().err, caplog.text) == ("", "")
        tf.AutoModel.from_pretrained(tmp_path)
        assert "pooler" in caplog.text
    finally:
        tf.logging.get_logger().removeHandler(caplog.handler)


def test_a_long_error_is_cut_between_words():
    *words, end = cause_of(OSError("some well-known\nwords " * 100)).split(" ")
    assert (set(words), end) == ({"some", "well-known", "words"}, "…")
