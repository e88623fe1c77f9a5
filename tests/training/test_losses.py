import json
import math
import subprocess
import sys

import pytest
import torch
from torch.nn import functional

from equipoise.training import BalancedClipLoss, balanced_clip_loss
from equipoise.training.offsets import Bank
from equipoise.training.sinkhorn import Scaling, potentials


def by_definition(logits, k):
    if k == 0:
        return logits.flatten().logsumexp(0) - logits.diagonal().mean()
    total = 0
    for first in (0, 1):
        matrix = logits
        for step in range(k):
            matrix = matrix.log_softmax((first + step) % 2)
        total = total - matrix.diagonal().mean() / 2
    return total


def with_gradient(loss, logits, k):
    logits = logits.clone().requires_grad_()
    value = loss(logits, k)
    return value.detach(), torch.autograd.grad(value, logits)[0]


def assert_exact(logits, k):
    value, gradient = with_gradient(balanced_clip_loss, logits, k)
    expected, expected_gradient = with_gradient(by_definition, logits.double(), k)
    torch.testing.assert_close(value.double(), expected, rtol=1e-5, atol=1e-6)
    assert (gradient - expected_gradient).abs().max() * len(logits) < 2e-4


def unit(rows, width, seed):
    return functional.normalize(
        torch.randn(rows, width, generator=torch.Generator().manual_seed(seed))
    )


def hard_logits():
    """At scale 100, with cosines from -1 to 1."""
    uniform = 200 * torch.rand(64, 64, generator=torch.Generator().manual_seed(0)) - 100
    far_column, hub = uniform.clone(), torch.full((64, 64), -100.0)
    far_column[:, 3], far_column[5] = -100, -100
    hub[0], hub[:, 0] = 100, 100
    excluded = uniform.masked_fill((uniform > 50).fill_diagonal_(False), -math.inf)
    return {
        "uniform": uniform,
        "far column": far_column,
        "hub": hub,
        "perfect": 200 * torch.eye(64) - 100,
        "backwards": 100 - 200 * torch.eye(64),
        "circle": 100 * unit(64, 2, 0) @ unit(64, 2, 1).T,
        "excluded": excluded,
        "one pair": torch.tensor([[100.0]]),
    }


@pytest.mark.slow
def test_values_match_the_independent_reference(shared):
    expected = json.loads((shared / "expected" / "loss.json").read_text())
    logits = torch.tensor(expected["logits"], dtype=torch.float64)
    for k, value in expected["loss_by_k"].items():
        assert balanced_clip_loss(logits, int(k)).item() == pytest.approx(value, abs=1e-12)


@pytest.mark.parametrize("k", [0, 1, 2, 3, 4, 8])
def test_gradients_pass_gradcheck(k):
    logits = (3 * unit(6, 6, k)).double().requires_grad_()
    assert torch.autograd.gradcheck(lambda each: 2 * balanced_clip_loss(each, k), logits)


@pytest.mark.parametrize("name", hard_logits())
def test_exact_where_a_plain_exponential_underflows(name):
    for k in (0, 1, 2, 3, 8, 60):
        assert_exact(hard_logits()[name], k)


def test_the_fast_path_is_left_only_when_lost_entries_could_matter():
    assert Scaling.of(hard_logits()["uniform"], 8).is_exact()
    assert not Scaling.of(hard_logits()["hub"], 60).is_exact()


@pytest.mark.parametrize("output_dict", [False, True])
def test_one_step_is_open_clips_loss(output_dict):
    from open_clip.loss import ClipLoss

    outcomes = []
    for loss in (ClipLoss(cache_labels=True), BalancedClipLoss(1, cache_labels=True)):
        inputs = [unit(32, 8, 0), unit(32, 8, 1), torch.tensor(100.0), torch.tensor(-3.0)]
        value = loss(*(each.requires_grad_() for each in inputs), output_dict=output_dict)
        value = value["contrastive_loss"] if output_dict else value
        outcomes.append([value, *torch.autograd.grad(value, inputs)])
    torch.testing.assert_close(*outcomes, rtol=1e-4, atol=1e-5)


TWO_PROCESSES = """
import sys, torch, open_clip.loss
from equipoise.training import BalancedClipLoss

def work(rank):
    torch.set_num_threads(1)
    torch.distributed.init_process_group("gloo", f"file://{sys.argv[1]}", rank=rank, world_size=2)
    torch.manual_seed(0)
    features, own = torch.randn(2, 8, 4, requires_grad=True), slice(4 * rank, 4 * rank + 4)
    whole = BalancedClipLoss(3)(*features, 2.0)
    expected = torch.autograd.grad(whole, features)[0][:, own]
    for with_grad in (False, True):
        loss = BalancedClipLoss(3, gather_with_grad=with_grad, rank=rank, world_size=2)
        value = loss(*features[:, own], 2.0)
        # As in open_clip, gradients that are gathered arrive once from each process.
        gradient = torch.autograd.grad(value, features)[0][:, own] / (1 + with_grad)
        torch.testing.assert_close((value, gradient), (whole, expected))

torch.multiprocessing.start_processes(work, nprocs=2, start_method="fork")
"""


@pytest.mark.slow
def test_balancing_spans_the_batches_of_all_processes(tmp_path):
    command = [sys.executable, "-c", TWO_PROCESSES, tmp_path / "store"]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("k", [0, 1, 2, 8])
def test_bfloat16_autocast_costs_no_accuracy(k):
    images, texts = unit(64, 8, 0).bfloat16().requires_grad_(), unit(64, 8, 1).bfloat16()
    with torch.autocast("cpu", torch.bfloat16):
        loss = BalancedClipLoss(k)(images, texts, 100.0)
        rounded = 100 * images.detach() @ texts.T
        from_logits = balanced_clip_loss(rounded, k)
    expected = by_definition(100 * images.double() @ texts.double().T, k)
    assert loss.item() == pytest.approx(expected.item(), rel=1e-5)
    assert from_logits.item() == pytest.approx(by_definition(rounded.double(), k).item(), rel=1e-5)
    gradients = (torch.autograd.grad(each, images)[0] for each in (loss, expected))
    torch.testing.assert_close(*gradients, rtol=0.02, atol=1e-3)


@pytest.mark.parametrize(
    ("shape", "k"), [((3, 4), 1), ((3,), 1), ((0, 0), 1), ((3, 3), -1), ((3, 3), 1.5)]
)
def test_bad_arguments_are_refused(shape, k):
    with pytest.raises(ValueError, match="must be"):
        balanced_clip_loss(torch.zeros(shape), k)


@pytest.mark.parametrize(("name", "rounds"), [("circle", 10), ("hub", 30)])
def test_potentials_give_the_balanced_matrix(name, rounds):
    logits = hard_logits()[name]
    u, v = potentials(logits, rounds)
    expected = logits.double()
    for _ in range(rounds):
        expected = expected.log_softmax(1).log_softmax(0)
    assert ((logits - u[:, None] - v) - expected).abs().max() < 1e-3


def test_a_bank_members_offset_is_its_own_potential():
    bank = Bank.fit(unit(300, 8, 0), unit(300, 8, 1), scale=5.0)
    torch.testing.assert_close(5 * bank.text_offsets(bank.texts), bank.text_potentials)
    torch.testing.assert_close(
        5 * bank.image_offsets(bank.images), bank.image_potentials, rtol=0, atol=1e-2
    )
