"""What a run records as it goes: each step's metrics, the batch marginals, and where to resume."""

import sys
import time

import polars as pl
from torch import Tensor

from equipoise.core.files import storage
from equipoise.core.files.arrow import read_parquet, write_parquet
from equipoise.training.fitting.loop import Loop, OptimiserStep
from equipoise.training.model import checkpoint_url
from equipoise.training.sinkhorn import normalised
from equipoise.training.tensors import read_tensors, write_tensors

_SECONDS_BETWEEN_SAVES, _SECONDS_BETWEEN_LINES = 120, 15
_TABLES = ("metrics", "marginals")


def resume(loop: Loop, folder: str) -> None:
    if storage.exists(url := _resume_url(folder)):
        loop.restore(read_tensors(url))


class Journal:
    """Kept by one worker. Tables are written in pieces, each named by the step before it."""

    def __init__(self, loop: Loop, folder: str, checkpoints: list[int]) -> None:
        self.loop, self.folder, self.checkpoints = loop, folder, checkpoints
        self._spoke_at = time.monotonic()
        self._start_piece()
        # A killed run may have written a piece but not the state that goes with it.
        for table in _TABLES:
            storage.remove(self._piece_url(table))

    def record(self, step: OptimiserStep) -> None:
        recipe = self.loop.recipe
        shares = _marginals(step.logits, recipe.k)
        imbalance = {
            f"{first}_first_{side}_imbalance": float((share - 1 / len(share)).abs().sum() / 2)
            for (first, side), share in shares.items()
        }
        row = {"step": step.number, "loss": step.loss, "learning_rate": step.learning_rate}
        self._rows["metrics"].append({**row, **imbalance})
        if time.monotonic() - self._spoke_at > _SECONDS_BETWEEN_LINES:
            # Ray passes a worker's standard error on to the driver's.
            sys.stderr.write(f"step {step.number:,} of {self.loop.steps:,}, loss {step.loss:.3f}\n")
            self._spoke_at = time.monotonic()
        is_checkpoint = step.number in self.checkpoints
        if is_checkpoint:
            self._rows["marginals"] += [
                {
                    "step": step.number,
                    "k": k,
                    "first": first,
                    "side": side,
                    "shares": share.tolist(),
                }
                for k in sorted({0, 1, 2, recipe.k})
                for (first, side), share in _marginals(step.logits, k).items()
            ]
            self.loop.checkpoint().save(checkpoint_url(self.folder, step.number))
        if is_checkpoint or time.monotonic() - self._saved_at > _SECONDS_BETWEEN_SAVES:
            for table, rows in self._rows.items():
                if rows:
                    write_parquet(self._piece_url(table), pl.DataFrame(rows))
            write_tensors(_resume_url(self.folder), self.loop.state())
            self._start_piece()

    def _start_piece(self) -> None:
        self._rows: dict[str, list[dict[str, object]]] = {table: [] for table in _TABLES}
        self._start, self._saved_at = self.loop.done, time.monotonic()

    def _piece_url(self, table: str) -> str:
        return f"{self.folder}/work/{table}-{self._start:08d}.parquet"


def join_pieces(folder: str) -> pl.DataFrame:
    """Write each table whole, and return the metrics."""
    pieces = [file.url for file in storage.walk(f"{folder}/work")]
    tables = {}
    for table in _TABLES:
        own = (url for url in pieces if url.startswith(f"{folder}/work/{table}-"))
        tables[table] = pl.concat(read_parquet(url) for url in own)
        write_parquet(f"{folder}/{table}.parquet", tables[table])
    return tables["metrics"]


def _resume_url(folder: str) -> str:
    return f"{folder}/work/resume.safetensors"


def _marginals(logits: Tensor, k: int) -> dict[tuple[str, str], Tensor]:
    """Each image's and each text's share of the batch after k steps, by the side balanced first."""
    shares: dict[tuple[str, str], Tensor] = {}
    for first, second, matrix in (("image", "text", logits), ("text", "image", logits.T)):
        joint = normalised(matrix, k).flatten().softmax(0).view(matrix.shape)
        shares |= {(first, first): joint.sum(1), (first, second): joint.sum(0)}
    return shares
