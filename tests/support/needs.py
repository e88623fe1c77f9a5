import os

import pytest


def missing(reason):
    """Skip on a developer's machine; fail in CI, where nothing may go untested."""
    (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)
