import os
import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.slow
def test_the_kernels_stay_in_bounds_on_hostile_input():
    done = subprocess.run(
        [sys.executable, "-m", "support.fuzz", "0", "25"],
        cwd=Path(__file__).parent.parent,
        env={**os.environ, "NUMBA_BOUNDSCHECK": "1"},
        capture_output=True,
        text=True,
        check=False,
    )
    assert done.stdout == "25 rounds passed\n", done.stderr
