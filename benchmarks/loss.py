"""The balanced loss at k = 8 against open_clip's `ClipLoss`, forward and backward."""

from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from statistics import median

import torch
from torch.nn import functional

from benchmarks.harness import REPEATS, Row, median_seconds, require
from equipoise.training import BalancedClipLoss
from equipoise.training.sinkhorn import normalised

K, PAIRS, SCALE = 8, 4096, 100.0
# The paper's width. Wider embeddings would flatter us: open_clip multiplies them twice.
WIDTH = 128


def _stacked(images: torch.Tensor, texts: torch.Tensor, scale: float) -> torch.Tensor:
    logits = scale * images @ texts.T
    return -sum(normalised(each, K).diagonal().mean() for each in (logits, logits.T)) / 2


def _rivals() -> dict[str, Callable]:
    from open_clip.loss import ClipLoss

    return {"ours": BalancedClipLoss(K), "open_clip": ClipLoss()}


def _step(loss: Callable, pairs: int = PAIRS, dtype: torch.dtype = torch.float32) -> tuple:
    generator = torch.Generator().manual_seed(0)
    images, noise = torch.randn(2, pairs, WIDTH, generator=generator)
    inputs = [
        functional.normalize(x).to(dtype).requires_grad_() for x in (images, images + 3 * noise)
    ]
    value = loss(*inputs, torch.tensor(SCALE, dtype=dtype))
    return value.detach(), *torch.autograd.grad(value, inputs)


def _status_bytes(field: str) -> int:
    return 1024 * int(Path("/proc/self/status").read_text().split(f"{field}:")[1].split()[0])


def _peak_bytes(name: str) -> float:
    """How far one step raises the resident memory of a process that has done nothing else."""
    loss, peaks = _rivals()[name], []
    _step(loss, pairs=64)
    for _ in range(REPEATS):
        Path("/proc/self/clear_refs").write_text("5")  # Resets the high-water mark.
        before = _status_bytes("VmRSS")
        _step(loss)
        peaks.append(_status_bytes("VmHWM") - before)
    return median(peaks)


def measure() -> list[Row]:
    rivals = _rivals()
    for ours, exact in zip(
        _step(rivals["ours"]), _step(_stacked, dtype=torch.float64), strict=True
    ):
        error = (ours - exact).abs().max() / exact.abs().max()
        require(error < 1e-4, "the loss and its gradients equal the stacked log-softmax in float64")
    _step(rivals["open_clip"])
    seconds = median_seconds({name: partial(_step, loss) for name, loss in rivals.items()}, 7)
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as fresh:
        peaks = dict(zip(rivals, fresh.map(_peak_bytes, rivals), strict=True))
    work = f"Loss at k = {K}, n = {PAIRS:,}, forward and backward"
    return [
        Row(
            work,
            f"open_clip's `ClipLoss`, {what}",
            values["ours"] / values["open_clip"],
            "×",
            " against ".join(f"{values[name] * factor:.0f} {unit}" for name in rivals),
        )
        for what, values, factor, unit in (
            ("time", seconds, 1e3, "ms"),
            ("peak memory", peaks, 1e-6, "MB"),
        )
    ]


if __name__ == "__main__":
    print(*measure(), sep="\n")
