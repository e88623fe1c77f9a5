import os

import numpy as np
import pytest

from equipoise.pipeline import JobError
from equipoise.training.embedding.cache import DIGEST, VectorCache, digests_of


def test_vectors_come_back_in_the_order_asked_from_any_segment(tmp_path):
    generator, cache = np.random.default_rng(0), VectorCache(str(tmp_path), "encoder")
    # NumPy drops the trailing zero bytes of a string, which a digest may well have.
    digests = np.array(
        [b"\0" * 16, b"a" + b"\0" * 15, *digests_of(b"%d" % n for n in range(898))], DIGEST
    )
    vectors = generator.standard_normal((900, 4096), np.float32)
    for rows in (slice(0, 500), slice(400, 899)):
        cache.add(digests[rows], vectors[rows])
    contents = cache.contents()
    assert contents.holds(digests).tolist() == [True] * 899 + [False]
    wanted = np.array([0, 1, *generator.integers(0, 899, 12), 1])
    assert np.array_equal(contents.locate(digests[wanted]).read(), vectors[wanted])
    assert not VectorCache(str(tmp_path), "another").contents().holds(digests).any()


@pytest.mark.parametrize("damage", [os.remove, lambda path: os.truncate(path, 10)])
def test_a_damaged_segment_counts_as_absent(tmp_path, damage):
    cache, digests = VectorCache(str(tmp_path), "encoder"), digests_of([b"a", b"b"])
    cache.add(digests, np.ones((2, 3), np.float32))
    damage(next(tmp_path.rglob("*.vectors")))
    assert not cache.contents().holds(digests).any()
    with pytest.raises(JobError, match="lost vectors"):
        cache.contents().locate(digests)


def test_a_segment_whose_keys_were_cut_gives_no_vectors_of_twice_the_width(tmp_path):
    cache, digests = VectorCache(str(tmp_path), "encoder"), digests_of([b"a", b"b"])
    cache.add(digests, np.ones((2, 3), np.float32))
    (keys,) = tmp_path.rglob("*.keys")
    keys.write_bytes(digests[:1].tobytes())
    assert not cache.contents().holds(digests).any()
