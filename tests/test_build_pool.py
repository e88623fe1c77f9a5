"""The script that rebuilds the skewed pool, on tiny sets in the layouts of the real ones."""

import io
import json
import runpy
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from PIL import Image

from equipoise.pipeline import CurateConfig, curate
from support import pools

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("no_charts")]
SCRIPT = Path(__file__).parents[1] / "benchmarks/studies/build_pool.py"
# Each image is of one grey, which tells its row.
EXPECTED = {
    20: ("fashion", "Shirt, Blue"),
    60: ("apparel", "Tank Top"),
    100: ("tags", "sky dog"),
    140: ("recipes", "moms mac cheese"),
    180: ("sentences", "A dog runs ."),
}


def grey(level):
    Image.new("RGB", (40, 60), (level,) * 3).save(content := io.BytesIO(), "JPEG")
    return content.getvalue()


@pytest.fixture
def main(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("EQUIPOISE_CACHE", str(tmp_path / "cache"))
    main = runpy.run_path(str(SCRIPT))["main"]
    builtin = {"image_encoder": "builtin:patches", "text_encoder": "builtin:words"}
    main.__globals__.update(OWN=builtin, STUDENTS=builtin, PAIRS_PER_FILE=3)
    return main


def test_each_set_gives_its_pairs_with_their_vectors_and_thumbnails(main, tmp_path):
    products = [{"asin": "B1", "title": "Tank Top"}, {"asin": "B2", "title": "No image"}]
    files = {
        "fashion/x/styles.csv": "id,year,productDisplayName\n1,2011,Shirt, Blue\n2,2012,Test\n",
        "fashion/x/images/1.jpg": grey(20),
        "fashion/x/images/2.jpg": grey(0),
        "apparel/tops_fashion.json": json.dumps(products),
        "apparel/16k_images/B1.jpeg": grey(60),
        "tags/mirflickr/doc/common_tags.txt": "dog 30\nsky 20\n",
        "tags/mirflickr/meta/tags/tags1.txt": "sky\r\nrare\r\n20\r\ndog\r\n",
        "tags/mirflickr/meta/tags/tags2.txt": "rare\r\n",
        "tags/mirflickr/im1.jpg": grey(100),
        "tags/mirflickr/im2.jpg": grey(0),
        "recipes/Image Name Mapping.csv": ",Title,Image_Name\n0,Mom's Mac & Cheese,m\n1,A,x\n",
        "recipes/Food Images/m.jpg": grey(140),
        "sentences/0.tar": pools.tar_bytes([("0.jpg", grey(180)), ("0.txt", "A dog runs .\nAlso")]),
        "held-out.txt": "2.jpg\n",
    }
    pools.write_files(tmp_path, files)
    sources = [f"--{source}={source}" for source, _ in EXPECTED.values()]
    main(["web", *sources, "--leave-out", "held-out.txt"])

    found = {}
    for name in ("00000", "00001"):
        rows = pl.read_parquet(f"web/pool/{name}.parquet").select("source", "text").rows()
        sheet = Image.open(f"web/thumbnails/{name}.jpg").convert("L")
        found |= {round(sheet.getpixel((32 * at + 16, 16)), -1): row for at, row in enumerate(rows)}
        own, students = np.load(f"web/pool/{name}.npz"), np.load(f"web/dinov2/{name}.npz")
        assert len(own["minilm_txt"]) == len(rows)
        assert np.array_equal(own["lite0_img"], students["dinov2_img"])
    assert found == EXPECTED
    assert len(curate(CurateConfig(pool="web/pool", method="none", out="run")).subset()) == 5


@pytest.mark.parametrize(("source", "cause"), [("fashion", "no styles.csv"), ("sentences", "tars")])
def test_a_folder_without_the_set_is_refused(main, source, cause, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["web", f"--{source}=."])
    assert cause in capsys.readouterr().err
    assert not Path("web").exists()
