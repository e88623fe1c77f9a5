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
    "ray._raylet:Config.initialize",
    "ray._raylet:AuthenticationTokenLoader.reset_cache",
    "ray.job_submission:JobSubmissionClient._do_request",
    "ray.job_submission:JobSubmissionClient._raise_error",
]
WORDS = [
    *ray_internals.LOOPBACK_VARIABLES,
    # The other of these settings turns off a watcher that the oldest Ray lacks.
    "RAY_TRAIN_HEALTH_CHECK_INTERVAL_S",
    *ray_internals.PATIENT_TRAIN_VARIABLES,
    ray_internals.JOB_CONFIG_VARIABLE,
    ray_internals.NO_PROBES_FILE,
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
