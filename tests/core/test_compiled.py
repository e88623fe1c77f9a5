import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from equipoise.core.borrowing import borrowed
from equipoise.core.compiled import Array, kernel, readonly

ROOT = Path(__file__).parents[2]


class Scaled(NamedTuple):
    factor: int
    values: Array


def test_a_kernel_takes_each_type_of_argument_and_writes_through_borrowed_arrays(monkeypatch):
    # The cache is keyed on the package, which this kernel is no part of.
    monkeypatch.setattr("equipoise.core.kernel_cache._cache_folder", lambda: None)

    @kernel
    def scale(given, out):
        given, out = borrowed((given, out))
        for index in range(len(out)):
            out[index] = given.factor * given.values[index]

    for values in (np.array([1, 2]), readonly(np.array([0.25, 0.5]))):
        out = np.zeros(2)
        scale(Scaled(3, values), out)
        scale.__wrapped__(Scaled(3, values), expected := np.zeros(2))
        assert out.tolist() == expected.tolist() == (3 * values).tolist()


def test_numba_is_used_through_its_public_interface_only():
    private = re.compile(
        r"numba\.(core|np|cpython|misc|_[a-z])|\b_nrt\b|pipeline_class|no_\w+_wrapper"
    )
    folders = ("cli", "core", "eval", "pipeline", "training")
    sources = [path for folder in folders for path in (ROOT / folder).rglob("*.py")]
    assert sources
    assert [path for path in sources if private.search(path.read_text())] == []
