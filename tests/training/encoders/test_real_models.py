"""Real models from the hub, against what their own libraries give."""

import numpy as np
import pytest
import torch
import transformers as tf
from sentence_transformers import SentenceTransformer

from equipoise.pipeline.scoring.config import DEFAULT_MODEL
from equipoise.training.embedding.encoding import encode_images, encode_texts
from equipoise.training.encoders.loading import load_both_towers, load_encoder
from support.models import photos

pytestmark = pytest.mark.slow

TEXTS = ["Two dogs chase a red ball across the beach.", "café", "a very long caption " * 30]


@pytest.fixture(autouse=True)
def no_gradients():
    with torch.no_grad():
        yield


def assert_equal(ours, theirs):
    theirs = np.asarray(theirs)
    assert (np.linalg.norm(ours - theirs, axis=1) < 1e-4 * np.linalg.norm(theirs, axis=1)).all()


def test_siglip(from_hub):
    images, texts = load_both_towers(name := from_hub(DEFAULT_MODEL)).values()
    assert len(images.revision) == 40
    model, processor = tf.AutoModel.from_pretrained(name), tf.AutoProcessor.from_pretrained(name)
    pixels = processor(images=photos(), return_tensors="pt")
    tokens = processor(text=TEXTS, padding="max_length", truncation=True, return_tensors="pt")
    assert tokens["input_ids"].shape[1] == 64
    theirs = model.get_image_features(**pixels).pooler_output
    assert_equal(encode_images(images, photos(), "cpu").vectors, theirs)
    assert_equal(encode_texts(texts, TEXTS, "cpu"), model.get_text_features(**tokens).pooler_output)


def test_dinov2(from_hub):
    encoder = load_encoder(name := from_hub("facebook/dinov2-small"), "image")
    pixels = tf.AutoImageProcessor.from_pretrained(name)(photos(), return_tensors="pt")
    theirs = tf.AutoModel.from_pretrained(name)(**pixels).pooler_output
    assert_equal(encode_images(encoder, photos(), "cpu").vectors, theirs)


@pytest.mark.parametrize("name", ["google-bert/bert-base-uncased", "openai-community/gpt2"])
def test_a_language_model_gives_the_mean_of_its_last_states(from_hub, name):
    encoder = load_encoder(from_hub(name), "text")
    model, tokenizer = tf.AutoModel.from_pretrained(name), tf.AutoTokenizer.from_pretrained(name)
    states = (model(**tokenizer(text, return_tensors="pt")).last_hidden_state for text in TEXTS)
    assert_equal(encode_texts(encoder, TEXTS, "cpu"), torch.cat([each.mean(1) for each in states]))


def test_minilm(from_hub):
    encoder = load_encoder(name := from_hub("sentence-transformers/all-MiniLM-L6-v2"), "text")
    theirs = SentenceTransformer(name, device="cpu").encode(TEXTS)
    assert_equal(encode_texts(encoder, TEXTS, "cpu"), theirs)
