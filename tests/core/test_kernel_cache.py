import json
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import pytest

from equipoise.core import kernel_cache

SOURCE = Path(kernel_cache.__file__).parent
HELPER = """
from equipoise.core.compiled import inner

@inner
def answer():
    return {}
"""
KERNEL = """
from equipoise.core.compiled import kernel
from equipoise.pipeline.helper import answer

@kernel
def ask():
    return answer()
"""
SCRIPT = """
import json, logging, sys, numba
logging.basicConfig(level=logging.INFO)
from equipoise.pipeline import asking
assert asking.__file__.startswith(sys.argv[1])
before = numba.config.CACHE_DIR
exec(sys.argv[2])
print(json.dumps(asking.ask()))
assert numba.config.CACHE_DIR == before
"""


class Install:
    """A package with one kernel, whose helper is in another file, and a user with a new home."""

    def __init__(self, tmp_path, name="site"):
        self.folder, self.home, self.temporary = (tmp_path / each for each in (name, "home", "tmp"))
        self.package = self.folder / "equipoise"
        for folder in (self.package / "core", self.package / "pipeline", self.temporary):
            folder.mkdir(parents=True, exist_ok=True)
        for source in SOURCE.glob("*.py"):
            shutil.copy(source, self.package / "core")
        (self.package / "__init__.py").touch()
        (self.package / "pipeline/asking.py").write_text(KERNEL)
        self.set_answer(1000)
        self.environment = os.environ | {
            "PYTHONPATH": os.pathsep.join([str(self.folder), os.environ.get("PYTHONPATH", "")]),
            "HOME": str(self.home),
            "TMPDIR": str(self.temporary),
        }
        for name in ("XDG_CACHE_HOME", "NUMBA_CACHE_DIR"):
            self.environment.pop(name, None)

    def set_answer(self, number):
        (self.package / "pipeline/helper.py").write_text(HELPER.format(number))

    def forbid_writes(self):
        """Put files where folders would have to go, which stops even root."""
        self.home.touch()
        for folder in ("core", "pipeline"):
            (self.package / folder / "__pycache__").touch()

    def run(self, workers=1, first=""):
        """Give the kernel's answer, and the number of workers that said they were compiling."""
        command = [sys.executable, "-c", SCRIPT, str(self.folder), first]
        options = {"env": self.environment, "text": True, "stdout": -1, "stderr": -1}
        started = [subprocess.Popen(command, **options) for _ in range(workers)]
        said = [each.communicate() for each in started]
        assert not any(each.returncode for each in started), said
        (answer,) = {json.loads(out.splitlines()[-1]) for out, _ in said}
        self.printed = "".join(out for out, _ in said)
        return answer, sum("compiling" in err for _, err in said)


@pytest.fixture
def install(tmp_path):
    return Install(tmp_path)


@pytest.fixture
def places(tmp_path, monkeypatch):
    """Find the cache folder afresh in this process, for a read-only install and a new home."""
    monkeypatch.setattr("numba.config.CACHE_DIR", "")
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home"))
    monkeypatch.setattr(kernel_cache, "_package_folder", lambda: Path(os.devnull))
    return kernel_cache._cache_folder.__wrapped__


def test_a_kernel_is_compiled_again_when_a_helper_in_another_file_changes(install):
    assert install.run() == (1000, 1)
    install.set_answer(0)
    assert install.run() == (0, 1)


@pytest.mark.slow
def test_a_node_compiles_shipped_code_once_for_all_its_workers_and_jobs(tmp_path):
    assert Install(tmp_path, "runtime_resources/first").run(workers=2) == (1000, 1)
    second = Install(tmp_path, "runtime_resources/second")
    second.environment["NUMBA_DEBUG_CACHE"] = "1"
    assert second.run() == (1000, 0)
    assert "data loaded" in second.printed
    edited = Install(tmp_path, "runtime_resources/edited")
    edited.set_answer(7)
    assert edited.run() == (7, 1)
    assert not edited.home.exists()


def test_a_read_only_install_with_no_home_keeps_its_code_in_a_temporary_folder(install):
    install.forbid_writes()
    assert install.run() == (1000, 1)
    (private,) = install.temporary.iterdir()
    assert private.stat().st_mode & 0o777 == 0o700
    assert list(private.rglob("*.nbc"))


def test_kernels_run_with_nowhere_to_write(install):
    install.forbid_writes()
    (install.temporary / f"equipoise-cache-{os.geteuid()}").touch()
    assert install.run() == (1000, 1)
    assert not list(install.folder.parent.rglob("*.nbc"))


def test_code_that_was_imported_before_an_upgrade_is_not_kept_as_the_new_version(install):
    helper = install.package / "pipeline/helper.py"
    upgrade = f"import time; time.sleep(0.05); open({str(helper)!r}, 'w').write(%r)"
    assert install.run(first=upgrade % HELPER.format(0)) == (1000, 1)
    assert not list(install.folder.parent.rglob("*.nbc"))


def test_a_read_only_install_uses_the_home_if_it_can(tmp_path, places):
    assert places().parent == tmp_path / "home/equipoise"


@pytest.mark.parametrize("fault", ["open to all", "a link", "another user's"])
def test_a_temporary_folder_that_others_could_write_to_is_refused(
    tmp_path, monkeypatch, places, fault
):
    (tmp_path / "home").touch()
    if fault == "another user's":
        monkeypatch.setattr(os, "geteuid", lambda: os.getuid() + 1)
    folder = tmp_path / f"equipoise-cache-{os.geteuid()}"
    if fault == "a link":
        (tmp_path / "elsewhere").mkdir(0o700)
        folder.symlink_to("elsewhere")
    else:
        folder.mkdir()
        folder.chmod(0o777 if fault == "open to all" else 0o700)
    assert places() is None


@pytest.mark.parametrize(("days", "kept"), [([2, 3, 4, 5, 6], 3), ([0.1, 0.2, 0.3, 0.4, 6], 4)])
def test_old_versions_are_removed_unless_they_were_used_today(
    tmp_path, monkeypatch, places, days, kept
):
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))
    names = [f"equipoise-kernels-{number:032}" for number in range(len(days))]
    for name, age in zip(names, days, strict=True):
        for each in (name, f"{name}_numba", "the-users-own"):
            (tmp_path / each).mkdir(exist_ok=True)
            os.utime(tmp_path / each, (time.time() - age * 86_400,) * 2)
    expected = {places().name, "the-users-own", *names[:kept]}
    expected |= {f"{name}_numba" for name in names[:kept]}
    assert {each.name for each in tmp_path.iterdir()} == expected
