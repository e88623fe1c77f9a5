"""The training loop. It knows nothing of Ray or of output folders."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np
import torch
from torch import Tensor, nn

from equipoise.core.errors import InputError
from equipoise.training.fitting.batches import Rows, TrainingPairs
from equipoise.training.fitting.replica import Replica
from equipoise.training.heads import Head, Heads, WordHead
from equipoise.training.losses import balanced_clip_loss
from equipoise.training.model import Checkpoint
from equipoise.training.offsets import BANK_PAIRS, Bank
from equipoise.training.recipe import Recipe
from equipoise.training.tensors import under
from equipoise.training.word_features import WordFeatures

_WARMUP_SHARE = 0.05
# Of unit vectors, whose variance is at most 1: their cosines then agree to five digits.
_COLLAPSED_VARIANCE = 1e-5
_ALONE = Replica()


class DivergedError(InputError):
    """The loss is no longer a number, or the heads no longer tell their inputs apart."""


@dataclass(frozen=True)
class OptimiserStep:
    """The outcome of one optimiser step."""

    number: int
    loss: float
    learning_rate: float
    logits: Tensor


class Loop:
    """Trains heads by a recipe whose steps are set, at its first learning rate."""

    def __init__(self, pairs: TrainingPairs, recipe: Recipe, replica: Replica = _ALONE) -> None:
        assert recipe.steps is not None
        self.pairs, self.recipe, self.replica = pairs, recipe, replica
        self.steps, self.done = recipe.steps, 0
        self._sample = pairs.sample(BANK_PAIRS, recipe.seed)
        features = pairs.features
        widths = features.image_width, features.text_width
        vocabulary = features.vocabulary if isinstance(features, WordFeatures) else ()
        with torch.random.fork_rng(devices=[]):
            self.heads = Heads(*widths, recipe.architecture, vocabulary)
        _initialise(self.heads, recipe.seed)
        if recipe.standardise:
            self.heads.image.standardise(self._sample.images)
            if isinstance(self.heads.text, Head):
                self.heads.text.standardise(self._sample.texts)
        self.heads.to(replica.device)
        self._first_variances = [_variance(each) for each in self._embedded_sample()]
        kind = torch.optim.SGD if recipe.optimizer == "sgd" else torch.optim.AdamW
        self.optimizer = kind(self.heads.parameters(), weight_decay=recipe.weight_decay, fused=True)

    def run(self) -> Iterator[OptimiserStep]:
        """Take the steps that remain, yielding after each."""
        stream = self.pairs.stream(self.recipe.batch_size, self.recipe.seed)
        for rows in islice(stream, self.done, self.steps):
            rate, logits = self._learning_rate(), self._logits(rows)
            loss = balanced_clip_loss(logits, self.recipe.k)
            if not math.isfinite(value := loss.item()):
                raise DivergedError(
                    f"The loss is {value} at step {self.done + 1}. Lower --learning-rate."
                )
            self.optimizer.zero_grad()
            loss.backward()
            self.replica.sum_gradients(self.heads.parameters())
            self.optimizer.param_groups[0]["lr"] = rate
            self.optimizer.step()
            self.done += 1
            yield OptimiserStep(self.done, value, rate, logits.detach())

    @torch.no_grad()
    def checkpoint(self) -> Checkpoint:
        """The heads as they are now, not a copy, with their offsets."""
        return Checkpoint(
            self.heads, Bank.fit(*self._embedded_sample(), self.recipe.architecture.scale)
        )

    def check(self) -> None:
        """Refuse heads that are of no use. The loss need not show it: a norm that overflows gives
        zeros, and no loss is computed after the last step."""
        sides = zip(("image", "text"), self._embedded_sample(), self._first_variances, strict=True)
        for side, embeddings, first in sides:
            # Inputs that were alike from the start are no fault of the training.
            floor = min(_COLLAPSED_VARIANCE, first / 100) if first > _COLLAPSED_VARIANCE**2 else 0
            if not (embeddings.norm(dim=1) > 0.5).all():
                problem = "overflowed"
            elif _variance(embeddings) < floor:
                problem = "collapsed to one point"
            else:
                continue
            raise DivergedError(
                f"The {side} embeddings {problem} by step {self.done}. Lower --learning-rate."
            )

    def state(self) -> dict[str, Tensor]:
        """All that `restore` needs to go on as if never stopped."""
        moments = {
            f"optimizer.{index}.{name}": value
            for index, values in self.optimizer.state_dict()["state"].items()
            for name, value in values.items()
        }
        return {
            "done": torch.tensor(self.done),
            **self.heads.state_dict(prefix="heads."),
            **moments,
        }

    def restore(self, state: dict[str, Tensor]) -> None:
        """Continue from a saved state."""
        self.done = int(state["done"])
        self.heads.load_state_dict(under("heads.", state))
        fresh = self.optimizer.state_dict()
        moments = {n: under(f"optimizer.{n}.", state) for n in fresh["param_groups"][0]["params"]}
        self.optimizer.load_state_dict(fresh | {"state": moments})

    @torch.no_grad()
    def _embedded_sample(self) -> tuple[Tensor, Tensor]:
        images, texts, device = self._sample.images, self._sample.texts, self.replica.device
        return self.heads.image(images.to(device)), self.heads.text(texts.to(device))

    def _learning_rate(self) -> float:
        peak = self.recipe.learning_rates[0]
        if self.recipe.optimizer == "sgd":
            return peak
        warmup = min(1.0, (self.done + 1) / (_WARMUP_SHARE * self.steps))
        return peak * warmup * (1 + math.cos(math.pi * self.done / self.steps)) / 2

    def _logits(self, rows: Rows) -> Tensor:
        recipe, replica, size = self.recipe, self.replica, len(rows)
        own = self.pairs.read(rows[replica.share(size)])
        generator = np.random.default_rng([recipe.seed, self.done, 1])

        def embedded(head: Head | WordHead, features: Tensor, rate: float) -> Tensor:
            dropout = None
            if rate:
                # Drawn for the whole batch, so that a pair's mask is the same whoever holds it.
                draws = generator.integers(1 << 16, size=(size, features.shape[1]), dtype=np.uint16)
                kept = draws[replica.share(size)] >= int(rate * (1 << 16))
                dropout = torch.from_numpy(kept / np.float32(1 - rate)).to(replica.device)
            return replica.whole(head(features.to(replica.device), dropout), size)

        images = embedded(self.heads.image, own.images, recipe.image_dropout)
        texts = embedded(self.heads.text, own.texts, recipe.text_dropout)
        logits = recipe.architecture.scale * images @ texts.T
        if not recipe.mask_copies:
            return logits
        ids = torch.tensor(rows[:, 2], device=replica.device)
        return logits.masked_fill((ids[:, None] == ids).fill_diagonal_(False), -math.inf)


def _initialise(heads: Heads, seed: int) -> None:
    """Draw the first weights as torch does, but not from the generator that all threads share."""
    generator = torch.Generator().manual_seed(seed)
    for layer in heads.modules():
        if isinstance(layer, nn.Linear):
            bound = 1 / math.sqrt(layer.in_features)
            nn.init.kaiming_uniform_(layer.weight, a=math.sqrt(5), generator=generator)
            nn.init.uniform_(layer.bias, -bound, bound, generator=generator)
        elif isinstance(layer, WordHead):
            layer.initialise(generator)


def _variance(rows: Tensor) -> float:
    return float(rows.var(0, correction=0).sum())


def evenly_spaced(steps: int, count: int) -> list[int]:
    """Up to `count` step numbers, the last of which is `steps`."""
    return sorted({math.ceil(steps * each / count) for each in range(1, count + 1)})
