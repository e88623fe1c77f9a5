import subprocess
import sys

from equipoise.core.jobs.bundle import copy_package

SCRIPT = """
import logging, sys
sys.path.insert(0, sys.argv[1])
logging.basicConfig(level=logging.INFO, stream=sys.stdout)
import pyarrow as pa
from equipoise.core.output import exchange
assert exchange.__file__.startswith(sys.argv[1])
print(exchange.bucket_of(pa.array(["a"], pa.large_string()), 1000))
"""


def test_a_node_compiles_shipped_code_once_for_all_its_workers_and_jobs(tmp_path):
    def run(job, workers, change=""):
        folder = tmp_path / "runtime_resources" / job
        folder.mkdir(parents=True)
        copy_package(folder / "equipoise")
        (folder / "equipoise/__init__.py").write_text(change)
        command = [sys.executable, "-c", SCRIPT, str(folder)]
        started = [subprocess.Popen(command, stdout=-1, text=True) for _ in range(workers)]
        said = [each.communicate()[0] for each in started]
        assert len({each.splitlines()[-1] for each in said}) == 1
        return sum("compiling" in each for each in said)

    assert [run("first", 2), run("second", 1), run("edited", 1, "# Another version.")] == [1, 0, 1]
