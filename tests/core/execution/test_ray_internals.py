"""Fails, by name, for each thing that we use and that a new Ray has moved."""

import pkgutil
from functools import cache
from pathlib import Path

import pytest
import ray

from equipoise.core.execution import ray_internals

ADVICE = f"Ray {ray.__version__} no longer has {{}}. Follow it in core/execution/ray_internals.py."
OBJECTS = [
    *(f"ray._private.ray_constants:{name}" for name in ray_internals.LOOPBACK_CONSTANTS),
    "ray._private.authentication_test_utils:reset_auth_token_state",
    "ray._private.authentication.http_token_authentication:get_auth_headers_if_auth_enabled",
    "ray.job_submission:JobSubmissionClient._do_request",
    "ray.job_submission:JobSubmissionClient._raise_error",
    "ray.train.v2.torch.torch_trainer:TorchTrainer._create_default_callbacks",
]
WORDS = [
    *ray_internals.LOOPBACK_VARIABLES,
    *ray_internals.ONE_MACHINE_TRAIN_VARIABLES,
    ray_internals.JOB_CONFIG_VARIABLE,
    ray_internals.NO_PROBES_FILE,
    f"class {ray_internals.DASHBOARD_WATCHDOG}(",
    f"class {ray_internals.DATASETS_HELPER}(",
    "self._base_exc",
    "self.worker_failures",
    "__ray_ready__",
]


@cache
def ray_source():
    return b"".join(path.read_bytes() for path in Path(ray.__file__).parent.rglob("*.py"))


@pytest.mark.parametrize("name", OBJECTS)
def test_ray_still_has_the_object(name):
    try:
        pkgutil.resolve_name(name)
    except (ImportError, AttributeError):
        pytest.fail(ADVICE.format(name), pytrace=False)


@pytest.mark.parametrize("word", WORDS)
def test_ray_still_reads_the_setting(word):
    if word.encode() not in ray_source():
        pytest.fail(ADVICE.format(word), pytrace=False)
