"""The commands of docs/tutorial.md run on real photos, and print what the page shows."""

import re
from pathlib import Path

import pytest

from equipoise.pipeline import open_run
from support import flickr8k, pages, pools
from support.photos import photo, saved

PAGE = pages.ROOT / "docs/tutorial.md"


def write_as_published(photos):
    """What Flickr8k's two zips unpack to. Its captions are in another order than its list."""
    names = [f"{9999 - at}_{at:010x}.jpg" for at in range(len(photos))]
    lines = sorted(
        f"{name}#{number}\t{caption}\n"
        for name, each in zip(names, photos, strict=True)
        for number, caption in enumerate(each.captions)
    )
    files = {f"Flicker8k_Dataset/{n}": each.jpeg for n, each in zip(names, photos, strict=True)}
    files["Flickr8k.token.txt"] = "".join(lines)
    files["Flickr_8k.trainImages.txt"] = "".join(f"{name}\n" for name in names)
    pools.write_files(Path.cwd(), files)


@pytest.mark.slow
def test_the_tutorial_prints_what_it_shows(shared, from_hub, tmp_path, monkeypatch, cli):
    from_hub("facebook/dinov2-small")
    from_hub("sentence-transformers/all-MiniLM-L6-v2")
    (folder := tmp_path / "reader").mkdir()
    monkeypatch.chdir(folder)
    write_as_published(flickr8k.photos(shared, 3000))

    said = pages.follow(PAGE.read_text(), cli)

    assert open_run("curated").counts["read"] == open_run("filtered").counts["written"] == 2000
    # The page says that curation gains nothing here.
    curated, whole = map(float, re.findall(r"image_retrieval_recall@5 +(\S+)", said))
    assert whole - 0.05 < curated < whole + 0.02
    assert "brightness" in Path("filtered/report.html").read_text()


@pytest.mark.slow
def test_the_split_takes_a_readers_own_folder(tmp_path, monkeypatch, cli):
    from equipoise.eval.datasets import open_dataset

    monkeypatch.chdir(tmp_path)
    names = [f"{folder}/IMG 1.{at}" for folder in ("2023", "été") for at in range(5)]
    files = {f"{name}.JPG": saved(photo(at)) for at, name in enumerate(names)}
    files |= {f"{name}.txt": f"{name}\r\n" for name in names}
    files |= {"._a.jpg": "x", "._a.txt": "x", "alone.jpg": "x", "blank.jpg": "x", "blank.txt": "\n"}
    pools.write_files(Path("photos"), files)

    step = pages.section(PAGE, "3. Hold out some photos")
    pages.follow(step.partition("<!-- output -->")[0], cli)

    held_out = [each.target for each in open_dataset("held-out", None, "cache").examples("test")]
    assert held_out == [[names[4]], [names[9]]]
    pool = pools.column(pools.curate_plainly(tmp_path, "pool"), "caption")
    assert sorted(pool) == names[:4] + names[5:9]
