"""The long-lived workers of a job that encodes or trains."""

import ctypes
import sys
from contextlib import suppress
from dataclasses import dataclass

_M_TRIM_THRESHOLD, _M_MMAP_MAX = -1, -4
# More processors than this do not feed one GPU any faster.
CPUS_PER_GPU = 8


@dataclass(frozen=True)
class Workers:
    """Each has `cpus` processors and, on `cuda`, one GPU."""

    count: int
    device: str
    cpus: float
    # How many items each is given at once, so that it can read the next while it computes.
    in_flight: int = 1

    @property
    def gpus(self) -> int:
        """The number of GPUs that each worker needs."""
        return int(self.device == "cuda")

    @property
    def resources(self) -> dict[str, float]:
        """What each asks of Ray. A GPU node may offer no CPUs, to keep other work off it."""
        return {"CPU": 0, "GPU": 1} if self.gpus else {"CPU": self.cpus}


def reuse_freed_memory() -> None:
    """Stop glibc from returning each large tensor to the kernel and faulting it in again."""
    if sys.platform == "linux":
        with suppress(OSError, AttributeError):
            mallopt = ctypes.CDLL(None).mallopt
            mallopt(_M_MMAP_MAX, 0)
            mallopt(_M_TRIM_THRESHOLD, 1 << 30)
