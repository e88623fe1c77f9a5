"""What every benchmark shares: where data lives, how rivals are timed, and how a row reads."""

import os
import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).parent.parent
DATA = Path(os.environ.get("EQUIPOISE_SHARED", ROOT.parent / "shared")).resolve() / "data"
SCRATCH = Path(os.environ.get("EQUIPOISE_BENCH_DIR", ROOT / "build" / "bench")).resolve()
KEYWORDS = DATA / "keywords" / "english-500k.txt"
REPEATS = int(os.environ.get("EQUIPOISE_BENCH_TURNS", 3))


@dataclass(frozen=True)
class Row:
    """One published figure: `value`, with the raw numbers in `detail`."""

    work: str
    against: str
    value: float
    unit: str
    detail: str = ""

    def __str__(self) -> str:
        return f"| {self.work} | {self.against} | {self.value:.3g}{self.unit} | {self.detail} |"


def speedup(work: str, against: str, ours: float, theirs: float) -> Row:
    return Row(work, against, theirs / ours, "×", f"{ours:.1f} s, {theirs:.1f} s")


def median_seconds(
    rivals: dict[str, Callable[[], object]],
    repeats: int = REPEATS,
    before_each: Callable[[str], object] = lambda name: None,
) -> dict[str, float]:
    """Times the rivals in turn, so that a slow spell of the machine touches them all."""
    seconds: dict[str, list[float]] = {name: [] for name in rivals}
    for _ in range(repeats):
        for name, work in rivals.items():
            before_each(name)
            start = time.perf_counter()
            work()
            seconds[name].append(time.perf_counter() - start)
    return {name: statistics.median(times) for name, times in seconds.items()}


def peak_gigabytes(pid: int | str) -> float:
    """The most that was ever resident, mapped files and Ray's shared memory included."""
    status = Path(f"/proc/{pid}/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) * 1024 / 1e9


def require(condition: object, claim: str) -> None:
    """A figure means nothing unless both sides did the same work."""
    if not condition:
        raise SystemExit(f"benchmark check failed: {claim}")
