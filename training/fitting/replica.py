"""One worker's place among those that share each batch."""

from collections.abc import Iterable
from dataclasses import dataclass

import torch
from torch import Tensor, distributed


class PeerLostError(RuntimeError):
    """Another worker is gone. gloo says so with a plain `RuntimeError`, as any bug might."""


@dataclass(frozen=True)
class Replica:
    """Each replica embeds its share of a batch, and all compute the loss of the whole.

    A replica's gradient then covers its own share, so their sum is the gradient of one worker.
    """

    rank: int = 0
    world_size: int = 1
    device: str = "cpu"

    def share(self, batch_size: int) -> slice:
        start, stop = (batch_size * rank // self.world_size for rank in (self.rank, self.rank + 1))
        return slice(start, stop)

    def whole(self, own: Tensor, batch_size: int) -> Tensor:
        """Everyone's rows, with gradients flowing to one's own."""
        if self.world_size == 1:
            return own
        # A sum into zeros gathers shares of unequal length.
        share, rows = self.share(batch_size), own.new_zeros(batch_size, own.shape[1])
        rows[share] = own.detach()
        _sum_over_all(rows)
        return torch.cat([rows[: share.start], own, rows[share.stop :]])

    def sum_gradients(self, parameters: Iterable[Tensor]) -> None:
        if self.world_size == 1:
            return
        gradients = [each.grad for each in parameters if each.grad is not None]
        total = torch.cat([each.flatten() for each in gradients])
        _sum_over_all(total)
        for each, summed in zip(
            gradients, total.split([g.numel() for g in gradients]), strict=True
        ):
            each.copy_(summed.view_as(each))


def _sum_over_all(values: Tensor) -> None:
    try:
        distributed.all_reduce(values)
    except RuntimeError as error:
        raise PeerLostError(str(error)) from error
