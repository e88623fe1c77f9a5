"""Normalising the rows and columns of exp(logits) in turn, rows first.

`normalised` is the definition: a stack of log-softmaxes, each a pass of exponentials over the
matrix. `Scaling` gives the same numbers from one stored matrix and matrix-vector products.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor


def normalised(logits: Tensor, steps: int) -> Tensor:
    """The logarithm of the matrix after `steps` normalisations."""
    for step in range(steps):
        logits = logits.log_softmax(1 - step % 2)
    return logits


@dataclass(frozen=True)
class Scaling:
    """After step t + 1 the matrix is diag(rows[t]) · kernel · diag(columns[t]).

    The first two steps are taken in the log domain, which leaves an entry of at least 1/n² in every
    row and column of the kernel. Entries too small to store can only come to matter if later steps
    scale them up enormously, and `is_exact` says whether they did.
    """

    kernel: Tensor
    rows: Tensor
    columns: Tensor
    # log kernel = logits − row_shift − column_shift
    row_shift: Tensor
    column_shift: Tensor
    log_kernel_diagonal: Tensor

    @classmethod
    @torch.no_grad()
    def of(cls, logits: Tensor, steps: int) -> "Scaling":
        """Balance for `steps` ≥ 2, in one buffer the size of `logits`."""
        # The floor also keeps clear of subnormal numbers, which are slow on many processors.
        floor = 0.8 * math.log(torch.finfo(logits.dtype).tiny)
        largest = logits.amax(1, keepdim=True)
        kernel = logits - largest
        log_sums = kernel.clamp_(min=floor).exp_().sum(1, keepdim=True).log_()
        torch.sub(logits, largest, out=kernel).sub_(log_sums)
        column_shift = kernel.amax(0)
        diagonal = kernel.sub_(column_shift).diagonal().clone()
        kernel.clamp_(min=floor).exp_()

        ones = torch.ones_like(diagonal)
        rows, columns = [ones, ones], [column_shift.exp(), 1 / kernel.sum(0)]
        for step in range(2, steps):
            on_rows = step % 2 == 0
            rows.append(1 / (kernel @ columns[-1]) if on_rows else rows[-1])
            columns.append(columns[-1] if on_rows else 1 / (rows[-1] @ kernel))
        row_shift = (largest + log_sums).squeeze(1)
        return cls(
            kernel, torch.stack(rows), torch.stack(columns), row_shift, column_shift, diagonal
        )

    def is_exact(self) -> bool:
        return bool(
            self.rows.max() * self.columns.max() < torch.finfo(self.rows.dtype).tiny ** -0.4
        )

    def log_diagonal(self) -> Tensor:
        return self.log_kernel_diagonal + (self.rows[-1] * self.columns[-1]).log()

    def potential_gradient(self) -> Tensor:
        """The gradient, by the logits, of the sum of all that is subtracted from rows and columns.

        Step t subtracts a log-sum-exp, whose gradient is that step's matrix. So the whole gradient
        is the kernel times a matrix of rank `steps`, whose factors are found last step first.
        """
        left, right = self.rows.clone(), self.columns.clone()
        last = len(left) - 1
        pull = torch.ones_like(left[0])
        for step in range(last, -1, -1):
            if step % 2 == 0:
                pushed = right[step] * (left[step].mul_(pull) @ self.kernel)
            else:
                pushed = left[step] * (self.kernel @ right[step].mul_(pull))
            # The last two steps are in the sum themselves; earlier ones only through later ones.
            pull = 1 - pushed if step == last else -pushed
        return torch.mm(left.T, right, out=torch.empty_like(self.kernel)).mul_(self.kernel)


@torch.no_grad()
def potentials(logits: Tensor, rounds: int) -> tuple[Tensor, Tensor]:
    """u and v for which exp(logits[i, j] − u[i] − v[j]) is the matrix after `rounds` rounds."""
    scaling = Scaling.of(logits, 2 * rounds)
    if scaling.is_exact():
        u = scaling.row_shift - scaling.rows[-1].log()
        return u, scaling.column_shift - scaling.columns[-1].log()
    v = torch.zeros_like(logits[0])
    for _ in range(rounds):
        u = (logits - v).logsumexp(1)
        v = (logits - u[:, None]).logsumexp(0)
    return u, v
