"""A scorer that only touches each image, and the same job with Ray Data.

python -m benchmarks.scorer_peer OUT SHARD...
"""

import io
import sys

from PIL import Image


def touch(batch):
    """The scorer for `equipoise score`."""
    return {"red": [image.getpixel((0, 0))[0] for image in batch.images]}


def _touch_files(batch):
    images = (Image.open(io.BytesIO(content)).convert("RGB") for content in batch["jpg"])
    return {"key": batch["__key__"], "red": [image.getpixel((0, 0))[0] for image in images]}


def with_ray_data(out: str, shards: list[str]) -> None:
    """Decoding inside `map_batches` spares it moving the pixels between its operators."""
    from equipoise.core.execution.session import ray_session

    with ray_session():
        import ray.data

        context = ray.data.DataContext.get_current()
        context.enable_progress_bars, context.print_on_execution_start = False, False
        samples = ray.data.read_webdataset(
            shards, decoder=None, fileselect=lambda name: name.endswith(".jpg")
        )
        samples.map_batches(_touch_files, batch_size=64).write_parquet(out)


if __name__ == "__main__":
    with_ray_data(sys.argv[1], sys.argv[2:])
