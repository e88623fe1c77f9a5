"""The preset `words`, whose text tower is learnt from nothing."""

import io
import zlib

import pytest
import torch
from PIL import Image

from equipoise.pipeline import InputError
from equipoise.training import TrainConfig, load_model, train
from equipoise.training.encoders.word_ids import MAX_WORDS, word_ids
from equipoise.training.heads import WordHead
from support.pairs import BUILTIN, COLOURS, discs, picture, write_benchmark, write_shard


def test_words_are_numbered_whatever_their_case_form_or_script():
    texts = ["A Café, 2 dogs!", "a cafe\u0301 2 DOGS", "", "?!", "小狗run", "go " * 100]
    split = [["a", "café", "2", "dogs"]] * 2 + [[], [], ["小", "狗", "run"], ["go"] * MAX_WORDS]
    expected = [[1 + zlib.crc32(word.encode()) % (2**24 - 1) for word in row] for row in split]
    assert [row[row > 0].long().tolist() for row in word_ids(texts)] == expected
    assert not word_ids("").any()


def test_a_text_is_the_sum_of_the_words_that_the_head_knows():
    vocabulary = word_ids("dog cat")[0, :2].long().sort().values.tolist()
    head = WordHead(vocabulary, 8)
    head.initialise(torch.Generator().manual_seed(0))
    both, with_unknown, unknown = head(word_ids(["dog cat", "a cat and a dog", "zebra"]))
    total = head.vectors.sum(0) + head.bias
    torch.testing.assert_close(both, total / total.norm())
    torch.testing.assert_close(with_unknown, both)
    torch.testing.assert_close(unknown, head.bias / head.bias.norm())


def test_a_model_that_learnt_its_words_loads_and_is_evaluated(tmp_path, cli):
    shard = write_shard(tmp_path / "0.tar", discs(range(60)))
    options = {"preset": "words", "steps": 100, "batch_size": 16, "checkpoints": 1}
    saved = train(TrainConfig(source=shard, out=tmp_path / "model", **BUILTIN, **options))
    assert saved.manifest["text_encoder"]["spec"] == "learnt:words"

    model, transform, tokenizer = load_model(tmp_path / "model")
    images = [transform(Image.open(io.BytesIO(picture(n)))) for n in range(600, 606)]
    texts = model.encode_text(tokenizer([f"A {colour} disc" for colour in COLOURS]))
    assert (model.encode_image(torch.stack(images)) @ texts.T).argmax(1).tolist() == list(range(6))
    write_benchmark(tmp_path / "classes", "classification")
    (result,) = cli("eval", tmp_path / "model", "--dataset", tmp_path / "classes", "--json").json
    assert result["metrics"]["acc1"] > 0.9


def test_captions_with_no_word_in_common_are_refused(tmp_path):
    samples = {str(n): {"png": picture(n), "txt": f"IMG{n}"} for n in range(8)}
    shard = write_shard(tmp_path / "0.tar", samples)
    with pytest.raises(InputError, match="No word occurs twice"):
        train(TrainConfig(source=shard, out=tmp_path / "model", preset="words", **BUILTIN))
