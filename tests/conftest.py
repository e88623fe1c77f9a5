import os
import tempfile
from collections import defaultdict
from pathlib import Path

import pytest

# Set before anything imports Ray or an AWS client, and inherited by every process that a test
# starts, so that not even a broken product reaches beyond this machine.
_HOME = tempfile.TemporaryDirectory(prefix="equipoise-tests-")
Path(_HOME.name, "ray_bootstrap_config.yaml").write_text("{}\n")
for _name in [name for name in os.environ if name.startswith(("AWS_", "RAY_", "FSSPEC_"))]:
    del os.environ[_name]
os.environ.update(
    HOME=_HOME.name,
    XDG_CACHE_HOME=f"{_HOME.name}/.cache",
    RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER="0",
    RAY_ENABLE_UV_RUN_RUNTIME_ENV="0",
    RAY_USAGE_STATS_ENABLED="0",
    RAY_USAGE_STATS_REPORT_URL="disabled",
    # At their usual low priority, Ray's workers would starve beside the other test process.
    RAY_worker_niceness="0",
    # So that `--precision auto` is float32 on every processor.
    ONEDNN_MAX_CPU_ISA="AVX2",
    # Two test processes share the cores, and a thread that spins keeps the other waiting.
    OMP_WAIT_POLICY="PASSIVE",
    GLOO_SOCKET_IFNAME="lo",
    AWS_EC2_METADATA_DISABLED="true",
    no_proxy="127.0.0.1",
    HF_HUB_OFFLINE="1",
    HF_HUB_DISABLE_TELEMETRY="1",
    HF_UPDATE_DOWNLOAD_COUNTS="0",
)

from support import commands, hostile, s3  # noqa: E402
from support.needs import missing  # noqa: E402

ROOT = Path(__file__).parent.parent


def pytest_collection_modifyitems(items):
    """The files that start a Ray are the slow ones. Left to the end, they would idle a core."""
    starts_ray = {"cluster", "embedded_ray", "client"}
    slow = {item.path for item in items if starts_ray.intersection(item.fixturenames)}
    items.sort(key=lambda item: item.path not in slow)


@pytest.fixture(scope="session")
def shared():
    """The folder of real data and reference values."""
    if os.environ.get("EQUIPOISE_SHARED") == "none":
        pytest.skip("EQUIPOISE_SHARED is `none`")
    folder = Path(os.environ.get("EQUIPOISE_SHARED", ROOT.parent / "shared"))
    if not (folder / "data").is_dir():
        missing(f"no real data at {folder}; set EQUIPOISE_SHARED")
    return folder


@pytest.fixture(scope="module")
def embedded_ray():
    """One private Ray with two CPUs for a whole module, since a start takes seconds."""
    from equipoise.core.execution.session import ray_session

    with ray_session(cpus=2):
        yield


@pytest.fixture
def no_charts(monkeypatch):
    """Reports without their charts, which take most of a small job's time."""
    charts = defaultdict(str)
    monkeypatch.setattr("equipoise.pipeline.report.charts.report_charts", lambda *_: charts)


@pytest.fixture(scope="session")
def s3_server():
    """A real S3 server process on loopback. Ask for it before Ray, so that workers know it."""
    with s3.server() as server:
        yield server


@pytest.fixture
def bucket(s3_server):
    """The URL of a new, empty bucket."""
    return s3_server.new_bucket()


@pytest.fixture
def proxy(s3_server):
    """Stands between this process and the S3 server. Its `habits` say what goes wrong."""
    with hostile.before_s3(s3_server) as running:
        yield running


@pytest.fixture
def web(tmp_path):
    """The like, before a plain web server that has the files of `tmp_path` under its `url`."""
    with hostile.before_folder(tmp_path) as running:
        yield running


@pytest.fixture
def cli(capsys):
    """Runs the command line in this process, and gives its status, out and err."""
    return lambda *arguments: commands.run_here(capsys, *arguments)


@pytest.fixture
def from_hub(monkeypatch, tmp_path):
    """Goes online for a model. A hub that will not serve it says nothing about our code."""
    from huggingface_hub import errors, hf_hub_download

    from support.hub import use_hub

    use_hub(monkeypatch, tmp_path)

    def require(name):
        try:
            hf_hub_download(name, "config.json")
        except (errors.HfHubHTTPError, errors.LocalEntryNotFoundError) as error:
            pytest.skip(f"the hub does not serve {name}: {type(error).__name__}")
        return name

    return require
