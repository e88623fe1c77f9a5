import numpy as np

from equipoise.pipeline.similarity import bands
from equipoise.pipeline.similarity.signatures import DIGITS


def plain_candidates(keys, ranks, bits, digits):
    found, groups = set(), {}
    for at in np.argsort(ranks):
        groups.setdefault(keys[at] >> 5 * (DIGITS - digits), []).append(at)
    for group in groups.values():
        for place, image in enumerate(group):
            kept = []
            for leader in group[: min(place, 64)]:
                distance = int(np.bitwise_count((bits[image] ^ bits[leader]).view("u8")).sum())
                if distance <= bands.RADIUS and (len(kept) < 3 or distance < min(kept)):
                    kept.append(distance)
                    found.add((ranks[image], ranks[leader], distance))
        if len(group) > 64 and digits < DIGITS:
            found |= plain_candidates(keys[group], ranks[group], bits[group], digits + 1)
    return found


def test_candidates_equal_plain_python_also_in_crowded_bands():
    rng = np.random.default_rng(0)
    keys = (rng.choice(2, (600, DIGITS), p=[0.8, 0.2]) << 5 * np.arange(DIGITS)).sum(1)
    bits = np.packbits(rng.random((600, 128)) < 0.15, axis=1).view("i8")
    ranks = rng.permutation(600) * 7
    found = set(map(tuple, bands.candidates(keys, ranks, bits, 3).tolist()))
    assert len(found) > 1000
    assert found == plain_candidates(keys, ranks, bits, 3)


def test_a_crowd_of_one_image_gives_a_few_candidates_each():
    count = 100_000
    found = bands.candidates(np.zeros(count, int), np.arange(count), np.zeros((count, 2), int), 4)
    assert set(found[:, 1]) == {0, 1, 2}
    assert set(found[found[:, 1] == 0, 0]) == set(range(1, count))
