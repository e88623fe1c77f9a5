"""`score` and `curate` in a container with a read-only root, as a user with no name or home."""

import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from equipoise.core import kernel_cache
from support.commands import argv
from support.hosts import require_namespaces
from support.pairs import BUILTIN_FLAGS, discs, write_shard
from support.vectors import topics, write_vectors

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parent.parent
USER = 54321
# The volume is $0, and the only place that can be written to.
ENTER = f"""
ip link set lo up
mount --bind "$0" "$0"
for place in / /tmp "{ROOT}" "{sys.prefix}"; do
    mount -o remount,bind,ro "$(findmnt --noheadings --first-only -o TARGET --target "$place")"
done
cd /
exec unshare --user --map-user={USER} --map-group={USER} "$@"
"""


@pytest.fixture
def volume():
    require_namespaces()
    # Short, because Ray puts sockets in it.
    with tempfile.TemporaryDirectory(prefix="", dir="/tmp") as folder:
        # Where the job should look for its compiled code, which spares the test a minute.
        kernels, own = kernel_cache._cache_folder(), Path(folder, f"equipoise-cache-{USER}")
        own.mkdir(mode=0o700)
        shutil.copytree(kernels, own / kernels.name)
        yield Path(folder)


def contained(volume, home, *command):
    unset = ("HOME", "XDG_CACHE_HOME", "USER", "LOGNAME", "NUMBA_CACHE_DIR", "EQUIPOISE_CACHE")
    environment = {name: value for name, value in os.environ.items() if name not in unset}
    environment |= {"TMPDIR": str(volume), **({"HOME": home} if home else {})}
    enter = ["unshare", "--mount", "--net", "sh", "-ec", ENTER, volume]
    return subprocess.run(
        [*enter, *command], env=environment, capture_output=True, text=True, check=False
    )


def test_the_container_is_as_strict_as_we_take_it_to_be(volume):
    refused = f"whoami || touch /tmp/{volume.name}.x || touch {ROOT}/x || touch {volume}/x"
    assert contained(volume, None, "sh", "-c", refused).stderr.count("Read-only file system") == 2
    assert (volume / "x").exists()


# Docker gives an unknown user the home `/`, and other runtimes give none.
@pytest.mark.parametrize(("engine", "home"), [("auto", "/"), ("ray", None)])
def test_score_and_curate_need_only_their_output_and_a_temporary_folder(volume, engine, home):
    def run(*command):
        done = contained(volume, home, *argv(*command, "--engine", engine, "--json"))
        assert done.returncode == 0, done.stderr
        assert not re.search("(?i)warning|error|read-only|cannot be kept", done.stderr), done.stderr
        return json.loads(done.stdout)

    pool, scores = volume / "pool", volume / "scores"
    if engine == "auto":
        write_shard(pool / "0.tar", discs(range(300)))
        run("score", pool, *BUILTIN_FLAGS, "--out", scores)
    else:
        run("score", write_vectors(pool, *topics(300)), "--out", scores)
    summary = run("curate", pool, "--scores", scores, "--size", 50, "--out", volume / "run")
    assert summary["outputs"]["samples"] == 50 or summary["counts"]["written"] == 50
    assert "<svg" in (volume / "run/report.html").read_text()
