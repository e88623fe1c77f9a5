"""One of two gloo workers: `python assigning_worker.py FOLDER RANK` labels its share of scores."""

import sys
from pathlib import Path

import torch
import torch.distributed as dist

from equipoise.core.errors import InputError
from equipoise.training.assignments import balanced_assignments, swapped_prediction_loss

folder, rank = Path(sys.argv[1]), int(sys.argv[2])
dist.init_process_group("gloo", f"file://{folder}/store", rank=rank, world_size=2)
first, second = torch.load(folder / "scores.pt")

weight = torch.eye(first.shape[1], requires_grad=True)
swapped_prediction_loss(first.chunk(2)[rank] @ weight, second.chunk(2)[rank] @ weight).backward()
results = {
    "gradient": weight.grad,
    "uneven": balanced_assignments(first.tensor_split([5])[rank]),
    "one_empty": balanced_assignments(first.tensor_split([0])[rank]),
    "alone": balanced_assignments(first.chunk(2)[rank], across_workers=False),
}
try:
    balanced_assignments(first * (torch.nan if rank else 1))
except InputError as error:
    results["refusal"] = str(error)
torch.save(results, folder / f"{rank}.pt")
dist.destroy_process_group()
