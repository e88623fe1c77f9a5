import math

import numpy as np
import pytest

from equipoise.pipeline.balancing import sampling
from equipoise.pipeline.balancing.marginals import scales_to_reach
from equipoise.pipeline.balancing.shuffling import Shuffle, spread_apart


def plain_expected(w, size, cap):
    expected = size * w
    while (excess := np.maximum(expected - cap, 0).sum()) > 1e-12:
        expected = np.minimum(expected, cap)
        free = expected < cap
        expected[free] += excess * w[free] / (w[free].sum() or 1)
    return expected


def draw(blocks, size, cap, rng):
    def split(scales):
        return np.sum([sampling.split_at_cap(w, one(w), scales, cap) for w in blocks], axis=0)

    def one(w):
        return np.zeros(len(w), int)

    goal = np.array([float(size)])
    scale = scales_to_reach(goal, np.array([sum(map(np.sum, blocks))]), cap, split, goal)
    expected = [np.minimum(scale * w, cap) for w in blocks]
    return draw_strata(expected, list(map(one, blocks)), np.array([size]), rng)


def draw_strata(expected, strata, copies, rng):
    shares = [sampling.expected_by_stratum(*each) for each in zip(expected, strata, strict=True)]
    totals = np.zeros(len(copies))
    for present, amounts in shares:
        totals[present] += amounts
    apportionment = sampling.Apportionment(totals, copies, rng)
    quotas = [apportionment.next_block(*each) for each in shares]
    blocks = zip(expected, strata, quotas, strict=True)
    return np.concatenate([sampling.draw_systematic(*each, rng) for each in blocks])


def test_each_stratum_gets_its_copies_across_blocks_without_bias():
    rng = np.random.default_rng(3)
    expected, strata = 2 * rng.random(30) * (rng.random(30) < 0.8), rng.integers(5, size=30)
    totals, draws = np.bincount(strata, expected), []
    for _ in range(1500):
        copies = (totals + rng.random(5)).astype(int)
        draws.append(
            draw_strata(np.split(expected, [4, 4, 20]), np.split(strata, [4, 4, 20]), copies, rng)
        )
        assert np.bincount(strata, draws[-1]).tolist() == copies.tolist()
    assert np.abs(draws - expected).max() < 1
    assert np.mean(draws, axis=0) == pytest.approx(expected, abs=0.05)


def test_systematic_gives_each_pair_its_floor_or_ceiling_and_the_exact_total():
    rng = np.random.default_rng(0)
    for _ in range(400):
        w = rng.pareto(0.7, 60) * (rng.random(60) < 0.8) if rng.random() < 0.8 else np.ones(60)
        w /= w.sum()
        cap = rng.choice([1, 2, 5, math.inf])
        most = int(min(cap, 6) * np.count_nonzero(w))
        size = int(rng.choice([1, most, rng.integers(1, most)]))
        copies = draw(np.split(w, np.sort(rng.integers(0, 61, 4))), size, cap, rng)
        assert copies.sum() == size
        assert np.all(np.abs(copies - plain_expected(w, size, cap)) < 1)
        assert copies.max() <= cap
        assert not copies[w == 0].any()


def test_systematic_is_unbiased():
    rng, w = np.random.default_rng(1), np.array([0.5, 0.02, 0.1, 0.08, 0.3])
    mean = np.mean([draw([w[:2], w[2:]], 6, 2, rng) for _ in range(3000)], axis=0)
    assert mean == pytest.approx(plain_expected(w, 6, 2), abs=0.03)


def test_even_weights_do_not_lock_onto_one_caption_of_each_image():
    copies = draw([np.full(5000, 1 / 5000)], 1000, math.inf, np.random.default_rng(2))
    assert copies.reshape(-1, 5).sum(axis=0).min() > 150


@pytest.mark.parametrize(
    ("partitions", "shard_size"), [(1, 1), (5, 1000), (7, 9), (300, 20), (300, 900)]
)
def test_a_shuffle_gives_every_copy_to_exactly_one_of_its_even_shards(partitions, shard_size):
    rng = np.random.default_rng(partitions)
    copies = rng.integers(1, 30, partitions) * (np.arange(partitions) % 7 != 3)
    shuffle = Shuffle.of(copies, shard_size, rng)
    places = [[] for _ in copies]
    for reducer, number in enumerate(shuffle.shard_numbers):
        sent = {
            source: shuffle.places(source, reducer) for source in shuffle.partitions_of(reducer)
        }
        assert sum(map(len, sent.values())) == shuffle.shard_sizes[number]
        assert all(reducer in shuffle.reducers_of(source) for source in sent)
        for source, each in sent.items():
            places[source] += each.tolist()
    assert [sorted(each) for each in places] == [list(range(count)) for count in copies]
    assert np.ptp(shuffle.shard_sizes) <= 1 <= shuffle.shard_sizes.min()
    assert shuffle.shard_sizes.max() <= shard_size


def test_a_shard_reads_from_a_bounded_number_of_partitions():
    shuffle = Shuffle.of(np.full(2000, 5000), 1000, np.random.default_rng(0))
    assert {
        60 <= len(shuffle.partitions_of(reducer)) <= 70 for reducer in range(0, 10_000, 97)
    } == {True}


def test_copies_of_an_image_lie_far_apart_in_their_shard():
    rng = np.random.default_rng(0)
    images = np.repeat(np.arange(500), rng.integers(1, 5, 500))
    shuffled = images[spread_apart(images, rng.random(len(images)), rng)]
    assert sorted(shuffled) == images.tolist()
    for image in range(500):
        places = np.flatnonzero(shuffled == image)
        assert np.all(np.diff(places) > 0.7 * len(images) / len(places))
