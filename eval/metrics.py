"""Scores of one set of heads on one problem, under clip-benchmark's names."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor, nn
from torch.nn import functional

from equipoise.eval.encoded import Problem
from equipoise.training.model import Checkpoint
from equipoise.training.retrieval import Rankings, rank

Metrics = dict[str, float | None]

# clip-benchmark's defaults for its own probe, which runs only on CUDA.
_PROBE_EPOCHS, _PROBE_BATCH, _PROBE_RATE = 10, 64, 0.1


@dataclass(frozen=True)
class Evaluator:
    """`learnt` is None for a baseline, whose encoders already share a space."""

    problem: Problem
    learnt: Checkpoint | None
    device: str = "cpu"

    def metrics(self, offsets: bool, depths: Sequence[int]) -> Metrics:
        """Compute the task's metrics, with recall at each of these depths."""
        problem = self.problem
        if problem.task == "zeroshot_retrieval":
            return {**self.rankings(offsets, max(depths)).metrics(depths)}
        if problem.task == "zeroshot_classification":
            return classification_metrics(self._class_scores(offsets).cpu(), problem.labels)
        images, training = self._embeddings
        classes = int(max(problem.labels.max(), problem.other_labels.max())) + 1
        probe = fit_probe(training, problem.other_labels.to(self.device), classes)
        scores = classification_metrics(probe(images).detach().cpu(), problem.labels)
        return {f"lp_{name}": value for name, value in scores.items()}

    def rankings(self, offsets: bool, depth: int) -> Rankings:
        """Rank the captions for each image and the images for each caption, to this depth."""
        bank = self.learnt.bank if self.learnt and offsets else None
        return rank(*self._embeddings, self.problem.other_labels, depth, bank)

    def _class_scores(self, offsets: bool) -> Tensor:
        images, prompts = self._embeddings
        by_class = prompts.unflatten(0, (int(self.problem.other_labels[-1]) + 1, -1))
        classes = functional.normalize(by_class.mean(1))
        shift = self.learnt.bank.text_offsets(classes) if self.learnt and offsets else 0
        return images @ classes.T - shift

    @cached_property
    @torch.no_grad()
    def _embeddings(self) -> tuple[Tensor, Tensor]:
        images, others = self.problem.images.to(self.device), self.problem.others.to(self.device)
        if self.learnt is None:
            return functional.normalize(images), functional.normalize(others)
        heads = self.learnt.heads.to(self.device)
        other_head = heads.image if self.problem.task == "linear_probe" else heads.text
        return heads.image(images), other_head(others)


def classification_metrics(scores: Tensor, labels: Tensor) -> Metrics:
    """clip-benchmark's own `accuracy` fails on NumPy 2.4."""
    if labels.ndim > 1:
        from clip_benchmark.metrics.zeroshot_classification import average_precision_per_class

        return {"mean_average_precision": float(average_precision_per_class(scores, labels).mean())}
    classes = scores.shape[1]
    found = (scores.topk(min(5, classes)).indices == labels[:, None]).double()
    sizes = labels.bincount()
    recalls = labels.bincount(found[:, 0])[sizes > 0] / sizes[sizes > 0]
    return {
        "acc1": float(found[:, 0].mean()),
        "acc5": float(found.sum(1).mean()) if classes >= 5 else None,
        "mean_per_class_recall": float(recalls.mean()),
    }


@torch.enable_grad()
def fit_probe(embeddings: Tensor, labels: Tensor, classes: int) -> nn.Module:
    """Multinomial regression by AdamW with cosine decay, the same on every run."""
    generator = torch.Generator().manual_seed(0)
    probe = nn.Linear(embeddings.shape[1], classes, device=embeddings.device)
    nn.init.zeros_(probe.weight)
    nn.init.zeros_(probe.bias)
    optimizer = torch.optim.AdamW(probe.parameters(), _PROBE_RATE, weight_decay=0, fused=True)
    steps = _PROBE_EPOCHS * math.ceil(len(labels) / _PROBE_BATCH)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(_PROBE_EPOCHS):
        for rows in torch.randperm(len(labels), generator=generator).split(_PROBE_BATCH):
            optimizer.zero_grad()
            functional.cross_entropy(probe(embeddings[rows]), labels[rows]).backward()
            optimizer.step()
            schedule.step()
    return probe
