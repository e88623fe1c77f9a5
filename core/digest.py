"""Names stored work by all that decides it."""

import hashlib
import json
from typing import Any


def digest_of(value: Any) -> str:
    """A short name for a JSON value."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:32]
