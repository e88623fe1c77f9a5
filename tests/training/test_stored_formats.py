"""Folders that earlier versions wrote. Every later one must open them; never regenerate them."""

import io
from pathlib import Path

import pytest
import torch
from PIL import Image

from equipoise.training import load_model, open_features
from support.pairs import COLOURS, caption, picture

FIXTURES = Path(__file__).parent.parent / "fixtures"


def embeddings(numbers, texts, folder="model-v1"):
    model, transform, tokenizer = load_model(FIXTURES / folder)
    images = torch.stack([transform(Image.open(io.BytesIO(picture(n)))) for n in numbers])
    return model, model.encode_image(images), model.encode_text(tokenizer(texts))


@pytest.mark.parametrize("folder", ["model-v1", "model-v1-words"])
def test_the_first_model_format_still_tells_colours_apart(folder):
    model, images, texts = embeddings(
        range(600, 606), [f"a {colour} disc number" for colour in COLOURS], folder
    )
    assert (images @ texts.T - model.text_offsets(texts)).argmax(1).tolist() == list(range(6))


def test_the_first_features_format_still_agrees_with_its_encoders():
    features = open_features(FIXTURES / "features-v1")
    captions = features.pairs(0)["caption"].to_list()
    assert captions == [caption(n) for n in range(sum(features.part_sizes))]
    model, images, texts = embeddings(range(len(captions)), captions)
    stored_images, stored_texts = features.vectors(0)
    torch.testing.assert_close(model.heads.image(stored_images), images, rtol=0, atol=1e-3)
    torch.testing.assert_close(model.heads.text(stored_texts), texts, rtol=0, atol=1e-3)
