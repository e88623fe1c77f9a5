"""How busy `embed` and `score` keep an accelerator, with all their files on a distant S3 server.

A stand-in takes the accelerator's place: it only waits. Everything else is real, and has the batch
sizes and the number of chunks in flight that a GPU gets.

python -m benchmarks.feeding SPANS.json COMMAND...    runs one command with the stand-in
"""

import json
import runpy
import statistics
import sys
import time
from pathlib import Path

from benchmarks import jobs
from benchmarks.harness import REPEATS, Row, require
from benchmarks.photos import mosaic_shards
from equipoise.core.files import storage
from tests.support import hostile, s3

SHARDS, SAMPLES = 5, 1000
DELAY_SECONDS = 0.03
# One core decodes for it. A GPU is given eight, so this stands for 1,000 images a second.
IMAGES_A_SECOND, CAPTIONS_A_SECOND = 125, 1250
ENCODERS = "--image-encoder", "timm/resnet18.a1_in1k", "--text-encoder", "builtin:words"


def _run_with_stand_in(record: Path) -> None:
    """Run the command in `sys.argv`, and write down the start, end and size of each batch."""
    from equipoise.training.embedding.chunks import IN_FLIGHT
    from equipoise.training.embedding.encoding import IMAGE_BATCH, TEXT_BATCH
    from equipoise.training.encoders.encoder import Encoder

    spans = []

    def wait(_, batch):
        are_images, started = batch.ndim == 4, time.monotonic()
        seconds = len(batch) / (IMAGES_A_SECOND if are_images else CAPTIONS_A_SECOND)
        time.sleep(seconds)
        # `embed` first tries each encoder on one input, to learn its width.
        if len(batch) > 1:
            spans.append((started, started + seconds, len(batch) * are_images))
        return batch[:, :, ::32, ::32].flatten(1).clone() if are_images else batch

    Encoder.encode = wait
    for by_device in (IN_FLIGHT, IMAGE_BATCH, TEXT_BATCH):
        by_device["cpu"] = by_device["cuda"]
    try:
        runpy.run_module("equipoise.cli", run_name="__main__")
    finally:
        record.write_text(json.dumps(spans))


def _delayed(request, onward):
    time.sleep(DELAY_SECONDS)
    return onward(request)


def _seconds(command: str, pool: str, folder: str) -> tuple[float, float, float]:
    """Time the stand-in's work, the stretch from its first batch to its last, and the command."""
    jobs.clear("feeding")
    record, started = jobs.out("feeding") / "spans.json", time.monotonic()
    places = "--out", f"{folder}/out", "--cache", f"{folder}/cache"
    options = *ENCODERS, *places, "--device", "cpu", "--workers", 1
    jobs.python("-m", "benchmarks.feeding", record, command, pool, *options)
    whole = time.monotonic() - started
    starts, ends, images = zip(*sorted(json.loads(record.read_text())), strict=True)
    require(sum(images) == SHARDS * SAMPLES, "every image was encoded once")
    require(all(map(float.__le__, ends, starts[1:])), "it encoded one batch at a time")
    return sum(ends) - sum(starts), ends[-1] - starts[0], whole


def measure() -> list[Row]:
    rows = []
    with s3.server() as server, hostile.before_s3(server) as proxy:
        pool = f"{server.new_bucket()}/pool"
        for shard in mosaic_shards(SHARDS, SAMPLES):
            storage.write_bytes(f"{pool}/{shard.name}", shard.read_bytes())
        proxy.habits.append(_delayed)
        for command in ("embed", "score"):
            turns = [_seconds(command, pool, server.new_bucket()) for _ in range(REPEATS)]
            busy, encoding, whole = map(statistics.median, zip(*turns, strict=True))
            work = f"`{command}` from S3 with {DELAY_SECONDS * 1000:.0f} ms of delay: encoder busy"
            detail = f"{busy:.1f} s of {encoding:.1f} s; the whole command takes {whole:.1f} s"
            rows.append(
                Row(work, "its first batch to its last", 100 * busy / encoding, "%", detail)
            )
    return rows


if __name__ == "__main__":
    _run_with_stand_in(Path(sys.argv.pop(1)))
