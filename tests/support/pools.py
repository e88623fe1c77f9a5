"""Small pools for tests, and ways to look at what a run made of them."""

import hashlib
import io
import json
import random
import tarfile
import zipfile
from pathlib import Path

from PIL import Image

from equipoise.core.files import storage
from equipoise.pipeline import CurateConfig, curate

WORDS = ["dog", "cat", "bird", "fish", "horse", "tree", "boat", "hot dog", "okapi", "zither"]


def jpeg(number):
    """A valid image whose bytes differ for each number."""
    image = Image.new("RGB", (8, 8), (number * 37 % 256, number * 11 % 256, 99))
    image.save(content := io.BytesIO(), "JPEG", comment=str(number))
    return content.getvalue()


def tar_bytes(members, format=tarfile.PAX_FORMAT):
    """Members are (name, content) pairs, or ready `TarInfo`s for links and folders."""
    with tarfile.open(fileobj=(content := io.BytesIO()), mode="w", format=format) as tar:
        for member in members:
            if isinstance(member, tarfile.TarInfo):
                tar.addfile(member)
                continue
            name, data = member
            data = data.encode() if isinstance(data, str) else data
            header = tarfile.TarInfo(name)
            header.size = len(data)
            tar.addfile(header, io.BytesIO(data))
    return content.getvalue()


def zip_bytes(files):
    with zipfile.ZipFile(content := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in files.items():
            archive.writestr(name, data)
    return content.getvalue()


def write_files(folder, files):
    for name, content in files.items():
        write(Path(folder, name), content)
    return folder


def write(path, content):
    storage.write_bytes(
        storage.absolute(path), content.encode() if isinstance(content, str) else content
    )
    return path


def caption(number):
    """Long-tailed, and now and then without any keyword."""
    rng = random.Random(number)
    words = rng.choices(WORDS, [1 / rank**1.5 for rank in range(1, 11)], k=rng.randint(0, 3))
    return " ".join(["a", *words, f"no{number % 97}"])


def uid(number):
    return hashlib.sha256(str(number).encode()).hexdigest()[:32]


def sample(number):
    return [
        (f"{number:06d}.jpg", jpeg(number)),
        (f"{number:06d}.json", json.dumps({"uid": uid(number), "width": number % 400})),
        (f"{number:06d}.txt", caption(number)),
    ]


def write_pool(folder, shards=40, samples=10):
    """Writes `pool/` and `keywords.txt`, and returns the two. Sixteen shards make a partition."""
    for shard in range(shards):
        numbers = range(shard * samples, (shard + 1) * samples)
        members = [member for number in numbers for member in sample(number)]
        write(f"{folder}/pool/{shard:05d}.tar", tar_bytes(members))
    return f"{folder}/pool", write(f"{folder}/keywords.txt", "\n".join(WORDS))


def curate_in(folder, pool, keywords=WORDS, **options):
    """Curate into `folder/run`, each eligible pair once unless the options say otherwise."""
    if isinstance(keywords, list):
        keywords = write(Path(folder, "keywords.txt"), "\n".join(keywords))
    if not options.keys() & {"size", "threshold", "tail_share", "target", "method"}:
        options["threshold"] = 10**9
    return curate(CurateConfig(pool=pool, keywords=keywords, **{"out": f"{folder}/run", **options}))


def curate_plainly(folder, pool, **options):
    """Curate into `folder/run` with no keywords."""
    return curate(CurateConfig(pool=pool, **{"out": f"{folder}/run", "method": "none", **options}))


def column(run, name):
    return run.samples().select(name).collect().to_series().to_list()


def written(run):
    """The output's samples in order, each as extension → bytes, with its `key`."""
    samples = []
    for shard in run.shards:
        with tarfile.open(fileobj=io.BytesIO(storage.read_bytes(shard))) as tar:
            for member in tar:
                key, _, extension = member.name.partition(".")
                if not samples or samples[-1]["key"] != key:
                    samples.append({"key": key})
                samples[-1][extension] = tar.extractfile(member).read()
    return samples


def digests(folder, skip=("work/", "run.json", "report.html")):
    """A hash of each of a run's results, by name."""
    names = {file.url.removeprefix(f"{folder}/"): file.url for file in storage.walk(str(folder))}
    return {
        name: hashlib.sha256(storage.read_bytes(url)).hexdigest()
        for name, url in names.items()
        if not name.startswith(skip)
    }
