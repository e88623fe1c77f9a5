"""clip-benchmark's own way of reading a dataset, to hold our results to."""

from clip_benchmark.datasets.builder import build_dataset
from torch.utils.data import DataLoader


def their_loader(folder, transform, task):
    dataset = build_dataset("wds/local", root=str(folder), transform=transform, task=task)
    return DataLoader(dataset.batched(16), batch_size=None)
