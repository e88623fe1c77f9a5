import sys

import pytest

from equipoise.core.execution.ray_log import quiet_ray


def forward(source, text, is_error=False):
    """Print a line as Ray's driver does."""
    print(f"\x1b[36m({source})\x1b[0m {text}", file=sys.stderr if is_error else sys.stdout)


@pytest.mark.parametrize(
    ("source", "text", "shown"),
    [
        ("scan pid=7, ip=10.0.0.2", "a task's (own) warning", "a task's (own) warning\n"),
        ("RayTrainWorker pid=7", "step 5 of 9, loss 1.000", "step 5 of 9, loss 1.000\n"),
        ("RayTrainWorker pid=7", "Setting up process group for: env://", ""),
        ("TrainController pid=7", "Attempting to start training worker group", ""),
        ("raylet, ip=10.0.0.2", "/lib/libc.so.6(+0x2724a) [0x7f4ab2c4524a]", ""),
        ("autoscaler +9s", "Tip: use `ray status` to view detailed cluster status.", ""),
        ("raylet", "The node with node id: 2e has been marked dead because\n(1) raylet", ""),
    ],
)
@pytest.mark.parametrize("is_error", [False, True])
def test_only_our_workers_lines_pass_and_none_to_standard_output(
    capsys, caplog, source, text, shown, is_error
):
    with quiet_ray():
        forward(source, text, is_error)
        print("(the) result")
    assert capsys.readouterr() == ("(the) result\n", shown)
    assert caplog.messages == []


def test_trouble_that_ray_reports_becomes_one_line_of_warning(capsys, caplog):
    with quiet_ray():
        forward("raylet", "2 Workers killed due to memory pressure\nRefer to the documentation")
        forward("autoscaler +1m2s", "Error: No available node types can fulfill resource request")
    assert capsys.readouterr() == ("", "")
    assert caplog.messages == [
        "Ray: 2 Workers killed due to memory pressure",
        "Ray: Error: No available node types can fulfill resource request",
    ]


def test_rays_own_switch_shows_everything(capsys, monkeypatch):
    monkeypatch.setenv("RAY_LOG_TO_DRIVER", "1")
    with quiet_ray():
        forward("TrainController pid=7", "Attempting")
    assert "Attempting" in capsys.readouterr().out
