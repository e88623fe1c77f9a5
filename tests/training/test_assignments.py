import subprocess
import sys
from importlib.util import find_spec

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from equipoise.core.errors import InputError
from equipoise.pipeline.balancing import balance
from equipoise.training.assignments import balanced_assignments, swapped_prediction_loss

VIEWS = torch.rand(2, 24, 4, generator=torch.Generator().manual_seed(0))
FIRST, SECOND = VIEWS


@pytest.mark.parametrize("k", [0, 1, 2, 3, 6])
def test_labels_are_the_rows_of_the_balanced_joint(k):
    joint = balance(np.exp(FIRST.double().numpy() / 0.05), [1 / 24] * 24, [1 / 4] * 4, k).joint
    expected = torch.from_numpy(joint / joint.sum(axis=1, keepdims=True))
    assert_close(balanced_assignments(FIRST.double(), k), expected)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32])
def test_scores_that_would_overflow_still_fill_every_cluster(dtype):
    scores = (FIRST / 4 + torch.tensor([500.0, 0, 0, -500])).to(dtype)
    assert_close(balanced_assignments(scores, 0).sum(dim=0), torch.tensor([24.0, 0, 0, 0]))
    assert_close(
        balanced_assignments(scores, 200).sum(dim=0), torch.full([4], 6.0), atol=0.01, rtol=0
    )


def test_each_view_predicts_the_others_labels_which_carry_no_gradient():
    first = FIRST.clone().requires_grad_()
    loss = swapped_prediction_loss(first, SECOND)
    loss.backward()
    of_first, of_second = balanced_assignments(FIRST), balanced_assignments(SECOND)
    entropy = torch.nn.functional.cross_entropy
    assert_close(loss, (entropy(FIRST / 0.1, of_second) + entropy(SECOND / 0.1, of_first)) / 2)
    assert_close(first.grad, ((FIRST / 0.1).softmax(dim=1) - of_second) / (2 * 24 * 0.1))


@pytest.mark.parametrize(("k", "clusters_used"), [(0, 1), (6, 4)])
def test_training_collapses_only_without_balancing(k, clusters_used):
    generator = torch.Generator().manual_seed(0)
    views = (
        1 + torch.randn(200, 8, generator=generator) + torch.randn(2, 200, 8, generator=generator)
    )
    centres = (0.01 * torch.randn(8, 4, generator=generator)).requires_grad_()
    for _ in range(200):
        (gradient,) = torch.autograd.grad(swapped_prediction_loss(*views @ centres, k), centres)
        centres.data -= 0.005 * gradient
    sizes = (views[0] @ centres).argmax(dim=1).bincount()
    assert (sizes > 20).sum() == clusters_used


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"first": FIRST[:3]}, "The views differ in shape"),
        ({"first": FIRST[0], "second": FIRST[0]}, "samples × clusters"),
        ({"second": SECOND / 0}, "scores must be finite"),
        ({"k": -1}, "k must be a whole number"),
        ({"epsilon": 0}, "epsilon must be positive"),
        ({"temperature": -1}, "temperature must be positive"),
    ],
)
def test_bad_input_is_refused_by_name(change, message):
    with pytest.raises(InputError, match=message):
        swapped_prediction_loss(**{"first": FIRST, "second": SECOND, **change})


@pytest.fixture(scope="module")
def workers(tmp_path_factory):
    """What each of two real gloo processes computed."""
    folder = tmp_path_factory.mktemp("gloo")
    torch.save(VIEWS, folder / "scores.pt")
    command = [sys.executable, "-P", find_spec("support.assigning_worker").origin, folder]
    processes = [subprocess.Popen([*command, rank]) for rank in "01"]
    try:
        assert [process.wait(120) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()
    return [torch.load(folder / f"{rank}.pt") for rank in "01"]


@pytest.mark.parametrize("split", ["uneven", "one_empty"])
@pytest.mark.slow
def test_two_workers_label_as_one_would(workers, split):
    assert_close(torch.cat([each[split] for each in workers]), balanced_assignments(FIRST))


def test_the_mean_of_the_workers_gradients_is_the_whole_batchs(workers):
    weight = torch.eye(4, requires_grad=True)
    swapped_prediction_loss(FIRST @ weight, SECOND @ weight).backward()
    assert_close((workers[0]["gradient"] + workers[1]["gradient"]) / 2, weight.grad)


def test_a_worker_can_balance_its_own_rows_alone(workers):
    assert_close(workers[1]["alone"], balanced_assignments(FIRST[12:]))


def test_one_workers_bad_scores_stop_both(workers):
    assert all("must be finite" in each["refusal"] for each in workers)
