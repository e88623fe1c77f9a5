"""The skewed pool with synthetic noise: 30% of each file's captions go to other images.

python -m benchmarks.studies.swapped POOL          # makes it
python -m benchmarks.studies.swapped POOL SCORES   # says how well its scores find the swaps
"""

import sys
from pathlib import Path

import numpy as np
import polars as pl
from sklearn.metrics import roc_auc_score

from benchmarks.studies.web_pool import tables_with_vectors

SHARE = 0.3


def write_pool(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    for number, (path, vectors) in enumerate(tables_with_vectors()):
        table = pl.read_parquet(path)
        origins = np.arange(len(table))
        chosen = np.random.default_rng(number).permutation(origins)[: round(SHARE * len(table))]
        origins[chosen] = np.roll(chosen, 1)
        table = table.with_columns(text=table["text"][origins], swapped=np.isin(origins, chosen))
        table.write_parquet(folder / path.name)
        np.savez(folder / path.stem, **vectors | {"minilm_txt": vectors["minilm_txt"][origins]})


def report(pool: str, scores: str) -> None:
    table = pl.read_parquet(f"{pool}/*.parquet").join(pl.read_parquet(f"{scores}/*.parquet"), "uid")
    for name in ("cosine", "alignment"):
        print(f"AUC of {name}: {roc_auc_score(~table['swapped'], table[name]):.3f}")


if __name__ == "__main__":
    if sys.argv[2:]:
        report(*sys.argv[1:])
    else:
        write_pool(Path(sys.argv[1]))
