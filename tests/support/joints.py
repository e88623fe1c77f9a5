"""Joints whose answers are known."""

import numpy as np
from scipy import sparse


def random_problem(seed, shape=(5, 7)):
    """A positive joint with strong dependence, two unrelated targets and a test function."""
    rng = np.random.default_rng(seed)
    joint = rng.random(shape) ** 4 + 1e-3
    px, py = (rng.dirichlet(np.full(size, 5.0)) for size in shape)
    return joint / joint.sum(), px, py, rng.normal(size=shape)


def long_tailed(seed, rows, columns, per_row=3):
    """A sparse joint like a pool's: a few columns per row, some of them far more often."""
    rng = np.random.default_rng(seed)
    popularity = 1 / np.arange(1, columns + 1) ** 0.7
    chosen = rng.choice(columns, rows * per_row, p=popularity / popularity.sum())
    cells = (np.repeat(np.arange(rows), per_row), chosen)
    return sparse.csr_array((rng.random(len(chosen)) + 0.1, cells), shape=(rows, columns))


def singular_values(joint):
    """By definition, with dense linear algebra."""
    joint = joint.toarray() if sparse.issparse(joint) else joint
    joint = joint[joint.any(axis=1)][:, joint.any(axis=0)]
    return np.linalg.svdvals(joint / np.sqrt(np.outer(joint.sum(axis=1), joint.sum(axis=0))))
