"""matplotlib, loaded so that it makes no folders in the home of a user who never used it."""

import os
import tempfile
from contextlib import suppress
from pathlib import Path

from equipoise.core.environment import variables_set


def _settings() -> dict[str, str]:
    # Unlike `Path.home`, this does not fail for a container's user who has no home.
    home = Path(os.path.expanduser("~"))
    places = (("XDG_CONFIG_HOME", ".config"), ("XDG_CACHE_HOME", ".cache"))
    usual = [Path(os.environ.get(name) or home / folder, "matplotlib") for name, folder in places]
    if "MPLCONFIGDIR" in os.environ or any(map(os.path.exists, [*usual, home / ".matplotlib"])):
        return {}
    # A lasting folder, since the font cache takes a while to build; but only one that is ours.
    folder = Path(tempfile.gettempdir(), f"equipoise-fonts-{os.getuid()}")
    with suppress(OSError):
        folder.mkdir(mode=0o700, exist_ok=True)
        if folder.lstat().st_uid == os.getuid():
            return {"MPLCONFIGDIR": str(folder)}
    return {}


# matplotlib settles on its folders while these load.
with variables_set(_settings()):
    from matplotlib import rc_context, ticker
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D

__all__ = ["Axes", "Figure", "Line2D", "rc_context", "ticker"]
