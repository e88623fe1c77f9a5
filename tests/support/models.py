"""Tiny random models in the formats of Hugging Face, saved as their libraries save them."""

import io

import numpy as np
import sentencepiece
import torch
import transformers as tf
from PIL import Image

TEXTS = ["A red disc on a red disc", "a disc", "red " * 400]
LAYERS = {
    "hidden_size": 8,
    "intermediate_size": 8,
    "num_hidden_layers": 1,
    "num_attention_heads": 2,
}
VISION = {**LAYERS, "image_size": 16, "patch_size": 4}
SQUARE = {"height": 16, "width": 16}
OPEN_CLIP = {
    "embed_dim": 8,
    "vision_cfg": {"image_size": 16, "layers": 1, "width": 16, "head_width": 8, "patch_size": 8},
    "text_cfg": {"context_length": 12, "vocab_size": 49408, "width": 8, "heads": 1, "layers": 1},
}
_WORDS = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", "a", "red", "disc", "on", "query"]


def photos():
    """Noise of several shapes, so that any other resizing or cropping shows."""
    noise = np.random.default_rng(0)
    shapes = [(40, 30), (24, 57), (33, 33), (20, 21), (64, 17)]
    return [Image.fromarray(noise.integers(0, 256, (*each, 3), np.uint8)) for each in shapes]


def saved(folder, model, *processors):
    """Fresh weights are so small that every input would give nearly the same vector."""
    torch.manual_seed(0)
    with torch.no_grad():
        for weights in model.parameters():
            weights.normal_(0, 0.5)
    for each in (model, *processors):
        each.save_pretrained(folder)
    return model.eval().requires_grad_(False)


def bert_tokenizer():
    return tf.BertTokenizer(vocab={word: n for n, word in enumerate(_WORDS)})


def save_bert(folder, positions=32):
    config = tf.BertConfig(vocab_size=len(_WORDS), max_position_embeddings=positions, **LAYERS)
    return saved(folder, tf.BertModel(config), bert_tokenizer())


def clip_tokenizer():
    letters = [letter + end for letter in "aredisconf" for end in ("", "</w>")]
    tokens = [*letters, "<|startoftext|>", "<|endoftext|>"]
    return tf.CLIPTokenizer(vocab={token: n for n, token in enumerate(tokens)}, merges=[])


def clip_config():
    text = {"vocab_size": 22, "bos_token_id": 20, "eos_token_id": 21, "pad_token_id": 21}
    text |= {"max_position_embeddings": 24, "projection_dim": 6, **LAYERS}
    vision = VISION | {"projection_dim": 6}
    return tf.CLIPConfig(text_config=text, vision_config=vision, projection_dim=6)


def clip_processor():
    return tf.CLIPImageProcessor(size={"shortest_edge": 16}, crop_size=SQUARE)


def save_clip(folder):
    return saved(folder, tf.CLIPModel(clip_config()), clip_tokenizer(), clip_processor())


def siglip_tokenizer(folder):
    folder.mkdir(parents=True, exist_ok=True)
    trained = io.BytesIO()
    sentencepiece.SentencePieceTrainer.train(
        sentence_iterator=iter(TEXTS), model_writer=trained, model_type="word", vocab_size=8,
        hard_vocab_limit=False, minloglevel=2, num_threads=1,
    )  # fmt: skip
    (folder / "spiece.model").write_bytes(trained.getvalue())
    return tf.SiglipTokenizer(str(folder / "spiece.model"), model_input_names=["input_ids"])


SIGLIP_TEXT = {"vocab_size": 32, "max_position_embeddings": 12, **LAYERS}


def save_siglip(folder):
    model = tf.SiglipModel(tf.SiglipConfig(text_config=SIGLIP_TEXT, vision_config=VISION))
    return saved(folder, model, siglip_tokenizer(folder), tf.SiglipImageProcessor(size=SQUARE))


def save_naflex(folder):
    """SigLIP 2 for images of any shape, whose tokenizer gives a mask and pads on the left."""
    vision = {**LAYERS, "patch_size": 4, "num_patches": 16}
    model = tf.Siglip2Model(tf.Siglip2Config(text_config=SIGLIP_TEXT, vision_config=vision))
    tokens = ["<pad>", "<eos>", "<bos>", "<unk>", "<mask>", *"▁aredisconf"]
    tokenizer = tf.Siglip2Tokenizer(vocab={token: n for n, token in enumerate(tokens)})
    processor = tf.Siglip2ImageProcessor(patch_size=4, max_num_patches=16)
    return saved(folder, model, tokenizer, processor)


def save_dinov2(folder):
    processor = tf.BitImageProcessor(size={"shortest_edge": 20}, crop_size=SQUARE)
    return saved(folder, tf.Dinov2Model(tf.Dinov2Config(**VISION)), processor)


def save_sentence_model(folder, pooling=None, more=(), **options):
    """Returns the model as its library loads it again."""
    from sentence_transformers import SentenceTransformer
    from sentence_transformers.sentence_transformer import modules

    save_bert(folder / "plain")
    first = modules.Transformer(str(folder / "plain"), max_seq_length=9)
    steps = [first, modules.Pooling(8, **pooling or {}), *more]
    SentenceTransformer(modules=steps, device="cpu", **options).save(
        str(folder), create_model_card=False
    )
    return SentenceTransformer(str(folder), device="cpu")
