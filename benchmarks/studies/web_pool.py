"""The skewed pool, with DINOv2's image vectors beside MiniLM's text vectors.

python -m benchmarks.studies.web_pool POOL
"""

import shutil
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.harness import DATA


def tables_with_vectors() -> Iterator[tuple[Path, dict[str, np.ndarray]]]:
    """Yield each Parquet file of the pool, and the vectors that the studies use for its rows."""
    for path in sorted((DATA / "web/pool").glob("*.parquet")):
        images = np.load(DATA / "web/dinov2" / f"{path.stem}.npz")["dinov2_img"]
        texts = np.load(path.with_suffix(".npz"))["minilm_txt"]
        yield path, {"dinov2_img": images, "minilm_txt": texts}


def write_pool(folder: Path) -> None:
    """Write the pool in DataComp's layout."""
    folder.mkdir(parents=True, exist_ok=True)
    for path, vectors in tables_with_vectors():
        shutil.copyfile(path, folder / path.name)
        np.savez(folder / path.stem, **vectors)


if __name__ == "__main__":
    write_pool(Path(sys.argv[1]))
