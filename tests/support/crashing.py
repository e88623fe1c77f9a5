"""Makes one image crash the decoder, in every process that is started from now on."""

from equipoise.core import isolation
from support.photos import photo, saved

# No decoder is known to crash on a real image, so Pillow is made to on one with this comment.
CRASHING_JPEG = saved(photo(99), comment="crash")
_START_UP = """
import ctypes
from PIL import JpegImagePlugin

load = JpegImagePlugin.JpegImageFile.load

def crashing(image):
    return ctypes.string_at(0) if image.info.get("comment") == b"crash" else load(image)

JpegImagePlugin.JpegImageFile.load = crashing
"""


def break_the_decoder(folder, monkeypatch):
    (folder / "site").mkdir()
    (folder / "site/sitecustomize.py").write_text(_START_UP)
    monkeypatch.syspath_prepend(folder / "site")
    isolation._end_helpers()
