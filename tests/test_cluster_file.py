import json
import re
import tomllib
from functools import partial
from importlib import resources
from pathlib import Path

import jsonschema
import pytest
import ray
import yaml
from packaging.requirements import Requirement
from packaging.version import Version
from ray.autoscaler._private import resource_demand_scheduler as scheduler

from equipoise.core.execution.workers import Workers

ROOT = Path(__file__).parent.parent
CLUSTER = yaml.safe_load((ROOT / "cluster.yaml").read_text())
NODES = CLUSTER["available_node_types"]


def test_it_follows_the_schema_that_ray_ships():
    schema = json.loads((resources.files("ray") / "autoscaler/ray-schema.json").read_text())
    if "auth_mode" not in schema["properties"] and Version(ray.__version__) < Version("2.61"):
        pytest.skip("the file is for the Ray that it pins, and this one's launcher has no tokens")
    jsonschema.validate(CLUSTER, schema)
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate({**CLUSTER, "max_worker": 1}, schema)


def test_only_cpu_workers_are_spot_and_no_gpu_stays_idle():
    spot = [name for name, node in NODES.items() if "InstanceMarketOptions" in node["node_config"]]
    workers = [node for name, node in NODES.items() if name != CLUSTER["head_node_type"]]
    assert spot == ["cpu"]
    assert [node["min_workers"] for node in workers] == [1, 0]
    assert sum(node["max_workers"] for node in workers) == CLUSTER["max_workers"]


def test_the_dashboard_is_closed_to_the_world():
    assert "--dashboard-host=127.0.0.1" in CLUSTER["head_start_ray_commands"][-1]
    assert CLUSTER["auth_mode"] == "token"
    assert "security_group" not in CLUSTER["provider"]


def test_every_node_may_use_its_instance_role():
    assert all("IamInstanceProfile" in node["node_config"] for node in NODES.values())
    for commands in ("head_start_ray_commands", "worker_start_ray_commands"):
        assert "AWS_EC2_METADATA_DISABLED=false ray start" in CLUSTER[commands][-1]


def test_it_installs_the_wheel_of_this_version():
    version = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    wheel = f"equipoise-{version}-py3-none-any.whl"
    assert CLUSTER["file_mounts"] == {f"~/wheels/{wheel}": f"dist/{wheel}"}
    assert any(f"$HOME/wheels/{wheel}" in command for command in CLUSTER["setup_commands"])


def launched_for(demand):
    """What Ray's autoscaler starts. The file's resources win over those of the instance type."""
    hardware = {"head": {"CPU": 8}, "cpu": {"CPU": 16}, "gpu": {"CPU": 16, "GPU": 1}}
    types = {
        name: {**node, "resources": hardware[name] | node["resources"]}
        | {"max_workers": node.get("max_workers", 0)}
        for name, node in NODES.items()
    }
    scorer = partial(scheduler._default_utilization_scorer, node_availability_summary=None)
    return scheduler.get_nodes_for(types, {"head": 1}, "head", 36, demand, scorer)[0]


def test_only_work_for_gpus_starts_gpu_nodes():
    assert launched_for([{"CPU": 1}] * 600) == {"cpu": 32}
    assert launched_for([Workers(2, "cuda", 8).resources] * 2) == {"gpu": 2}


def test_a_late_worker_gets_the_heads_very_python_and_ray():
    commands = " ".join(CLUSTER["setup_commands"])
    assert re.search(r"uv venv --python 3\.\d+\.\d+ ", commands)
    needs = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    (accepted,) = (each for each in map(Requirement, needs) if each.name == "ray")
    assert re.search(r" ray==(\d+\.\d+\.\d+) ", commands)[1] in accepted.specifier
