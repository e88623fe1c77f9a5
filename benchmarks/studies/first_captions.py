"""Flickr8k's test photos with one caption each, which take a fifth of the time to encode.

python -m benchmarks.studies.first_captions DATASET
"""

import io
import shutil
import sys
import tarfile
from pathlib import Path

from benchmarks.harness import DATA


def write_dataset(folder: Path) -> None:
    """Copy the dataset, keeping only the first line of each photo's captions."""
    source = DATA / "flickr8k/eval"
    (folder / "test").mkdir(parents=True, exist_ok=True)
    for name in ("dataset_type.txt", "test/nshards.txt"):
        shutil.copyfile(source / name, folder / name)
    for shard in source.glob("test/*.tar"):
        with tarfile.open(shard) as old, tarfile.open(folder / "test" / shard.name, "w") as new:
            for member in old:
                content = old.extractfile(member).read()
                if member.name.endswith(".txt"):
                    content = content.splitlines()[0]
                member.size = len(content)
                new.addfile(member, io.BytesIO(content))


if __name__ == "__main__":
    write_dataset(Path(sys.argv[1]))
