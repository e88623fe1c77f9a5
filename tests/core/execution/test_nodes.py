"""What a job does about nodes that are silent or missing. tests/test_hosts.py cuts real links."""

import socket

import pytest

from equipoise.core.execution.lost_nodes import hang_up_on
from equipoise.core.execution.nodes import count_places


def test_hanging_up_ends_the_connections_to_one_address_and_no_others():
    with socket.create_server(("127.0.0.1", 0)) as kept, socket.socket() as lost:
        try:
            lost.bind(("127.0.0.77", 0))
        except OSError:
            pytest.skip("this machine has one loopback address")
        lost.listen()
        with (
            socket.create_connection(kept.getsockname(), timeout=0.05) as to_kept,
            socket.create_connection(lost.getsockname(), timeout=0.05) as to_lost,
        ):
            hang_up_on("127.0.0.77")
            assert to_lost.recv(1) == b""
            with pytest.raises(TimeoutError):
                to_kept.recv(1)


@pytest.mark.parametrize(
    ("needs", "places"), [({"CPU": 2}, 2), ({"CPU": 0, "GPU": 1}, 4), ({"CPU": 0.1}, 60)]
)
def test_a_worker_needs_its_resources_on_one_node(needs, places):
    nodes = [{"Resources": each} for each in ({"CPU": 3}, {"CPU": 3}, {"GPU": 4})]
    assert count_places(needs, nodes) == places
