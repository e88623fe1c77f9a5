from dataclasses import replace
from itertools import islice

import numpy as np
import pytest
import torch

from equipoise.training.fitting import batches
from equipoise.training.fitting.batches import Selection, TrainingPairs
from equipoise.training.fitting.loop import DivergedError, Loop
from equipoise.training.fitting.trials import best_rate, held_out_recall, trial
from equipoise.training.recipe import paper, tuned
from equipoise.training.tensors import write_tensors
from support.pairs import write_features

PARTS = [70, 3, 1, 46, 80]


@pytest.fixture
def features(tmp_path):
    return write_features(tmp_path, PARTS, captions_per_image=5)


def row_numbers(batch):
    return (batch.texts[:, 0] * sum(PARTS)).round().long().tolist()


def streamed(pairs, batch_size, steps, seed=0):
    stream = islice(pairs.stream(batch_size, seed), steps)
    return [number for rows in stream for number in row_numbers(pairs.read(rows))]


def test_each_epoch_takes_every_pair_once_holding_only_a_window(features, monkeypatch):
    monkeypatch.setattr(batches, "WINDOW_BYTES", 2 * 80 * 20 * 4)
    pairs = TrainingPairs(Selection(features))
    seen = streamed(pairs, batch_size=16, steps=25)
    assert sorted(seen[:200]) == sorted(seen[200:]) == list(range(200))
    assert seen[:200] != seen[200:]
    assert pairs._vectors.cache_info().currsize == 2
    assert (
        seen
        == streamed(TrainingPairs(Selection(features)), 16, 25)
        != streamed(pairs, 16, 25, seed=1)
    )


def test_copies_decide_how_often_a_pair_comes(features):
    copies = np.arange(200, dtype=np.int32) % 3
    pairs = TrainingPairs(Selection(features, copies=copies))
    assert np.array_equal(np.bincount(streamed(pairs, pairs.size, 1), minlength=200), copies)


def test_an_image_is_held_out_with_all_its_captions(features):
    pairs = TrainingPairs(Selection(features, holdout=0.3))
    held = row_numbers(pairs.held_out())
    trained = streamed(pairs, pairs.size, 1)
    assert sorted(held + trained) == list(range(200))
    assert sorted(row_numbers(pairs.sample(4096, seed=0))) == sorted(trained)
    assert len(held) > 20
    assert not {row // 5 for row in held} & {row // 5 for row in trained}


@pytest.mark.parametrize(("preset", "excluded"), [(tuned, 4), (paper, 0)])
def test_copies_of_an_image_are_negatives_only_in_the_papers_preset(features, preset, excluded):
    loop = Loop(TrainingPairs(Selection(features)), replace(preset(), batch_size=200, steps=1))
    (step,) = loop.run()
    assert step.logits.isinf().sum(1).tolist() == [excluded] * 200
    assert step.logits.diagonal().isfinite().all()


def test_the_papers_preset_is_the_papers(features):
    loop = Loop(TrainingPairs(Selection(features)), replace(paper(), steps=1))
    assert [layer.out_features for layer in loop.heads.text.layers] == [256, 256, 128]
    assert isinstance(loop.optimizer, torch.optim.SGD)
    assert (loop.optimizer.defaults["weight_decay"], loop.optimizer.defaults["momentum"]) == (
        0.01,
        0,
    )


@pytest.mark.parametrize("preset", [tuned, paper])
def test_a_restored_loop_goes_on_exactly(features, preset):
    recipe, pairs = replace(preset(), batch_size=32, steps=20), TrainingPairs(Selection(features))
    whole, stopped, resumed = (Loop(pairs, recipe) for _ in range(3))
    losses = [step.loss for step in whole.run()]
    list(islice(stopped.run(), 9))
    resumed.restore(stopped.state())
    assert [step.loss for step in resumed.run()] == losses[9:]


def test_training_generalises_to_held_out_pairs(tmp_path):
    pairs = TrainingPairs(Selection(write_features(tmp_path, [1000]), holdout=0.2))
    loop = Loop(pairs, replace(tuned(), batch_size=64, steps=150))
    before = held_out_recall(loop.checkpoint(), pairs.held_out())
    list(loop.run())
    assert max(before.values()) < 0.2
    assert min(held_out_recall(loop.checkpoint(), pairs.held_out()).values()) > 0.8


def test_divergence_is_named_and_never_chosen(features):
    recipe = replace(paper(), batch_size=32, steps=50, learning_rates=(1000.0,), weight_decay=1e3)
    with pytest.raises(DivergedError, match="Lower --learning-rate"):
        list(Loop(TrainingPairs(Selection(features)), recipe).run())
    assert best_rate([1.0, 0.1, 0.01], [None, 0.3, 0.2]) == 0.1


@pytest.mark.parametrize(
    ("preset", "rate", "steps", "problem"),
    [
        (tuned, 1000.0, 15, "overflowed"),
        (tuned, 1000.0, 8, "overflowed"),
        (paper, 100.0, 15, "collapsed"),
    ],
)
def test_heads_of_no_use_are_refused_though_each_loss_was_finite(
    features, preset, rate, steps, problem
):
    recipe = replace(preset(), batch_size=64, steps=steps, learning_rates=(rate,))
    loop = Loop(TrainingPairs(Selection(features)), recipe)
    list(loop.run())
    with pytest.raises(DivergedError, match=f"{problem}.*Lower --learning-rate"):
        loop.check()
    assert trial((Selection(features, holdout=0.3), recipe), "cpu") is None


def test_captions_that_are_all_the_same_are_no_collapse(tmp_path):
    features = write_features(tmp_path, [50])
    images, texts = features.vectors(0)
    write_tensors(f"{tmp_path}/parts/00000000.safetensors", {"image": images, "text": texts * 0})
    loop = Loop(TrainingPairs(Selection(features)), replace(tuned(), batch_size=8, steps=3))
    list(loop.run())
    loop.check()
    assert loop.checkpoint().bank.texts.std(0).max() < 1e-6
