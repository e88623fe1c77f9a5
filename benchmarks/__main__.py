"""Runs each named benchmark in a process of its own, and prints one Markdown table."""

import os
import subprocess
import sys

NAMES = (
    "matching",
    "keywords",
    "shards",
    "tables",
    "engines",
    "scoring",
    "scorers",
    "joins",
    "nearest",
    "near",
    "near_scale",
    "startup",
    "loss",
    "embedding",
    "text_tower",
    "hub_model",
    "feeding",
    "preparation",
    "scale",
    "storage_requests",
)
# These need far more disk and time, so they run only when they are named.
_ON_REQUEST = ("large_pool",)
_ONE = "import sys, importlib; print(*importlib.import_module(sys.argv[1]).measure(), sep='\\n')"
# polars reads this once, when it is imported.
_ENVIRONMENTS = {
    "matching": {"POLARS_MAX_THREADS": "1"},
    "near": {"POLARS_MAX_THREADS": "1", "OMP_NUM_THREADS": "1"},
}

if unknown := set(sys.argv[1:]) - {*NAMES, *_ON_REQUEST}:
    sys.exit(f"No benchmark is called {min(unknown)}. There are: {', '.join(NAMES + _ON_REQUEST)}.")
print("| work | against | result | measured |\n|---|---|---|---|", flush=True)
for name in sys.argv[1:] or NAMES:
    environment = {**os.environ, **_ENVIRONMENTS.get(name, {})}
    subprocess.run([sys.executable, "-c", _ONE, f"benchmarks.{name}"], env=environment, check=True)
