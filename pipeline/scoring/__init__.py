"""The `score` job: scorers turn the pairs of a pool into columns."""
