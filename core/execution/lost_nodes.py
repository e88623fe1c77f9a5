"""Lets a job go on as soon as Ray has declared a silent node dead.

Ray runs a task again only when the driver's connection to its worker breaks. A node that loses
power or its network closes nothing, and Ray's keepalive takes up to seven minutes to notice. Its
servers refuse more than a ping a minute, so we close those connections ourselves.
"""

import os
import socket
import stat
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import ray

from equipoise.core.progress import log, repeating

_SECONDS_BETWEEN_LOOKS = 2
# Ray calls a dead node again, to ask why its worker failed, and would wait 20 seconds each time.
_SECONDS_OF_HANGING_UP = 60
_SO_PEERNAME = 28
# The `DeathReason` of a node that missed its heartbeats, and was not shut down or drained.
_UNEXPECTED = 2
# A job may start one engine inside another, and only one of them reports.
_reporting = threading.Lock()


@contextmanager
def watching_for_lost_nodes() -> Iterator[None]:
    """Report each node that is lost inside the block, and hang up on it."""
    # When each dead node was first seen to be so.
    died_at = {node["NodeID"]: float("-inf") for node in ray.nodes() if not node["Alive"]}

    def look() -> None:
        nodes, now = ray.nodes(), time.monotonic()
        in_use = {node["NodeManagerAddress"] for node in nodes if node["Alive"]}
        for node in (node for node in nodes if not node["Alive"]):
            address = node["NodeManagerAddress"]
            if node["NodeID"] not in died_at and node.get("DeathReason") == _UNEXPECTED and reports:
                log.warning("Node %s was lost. Its work will be done again on others.", address)
            is_recent = now - died_at.setdefault(node["NodeID"], now) < _SECONDS_OF_HANGING_UP
            if is_recent and address not in in_use:
                hang_up_on(address)

    reports = _reporting.acquire(blocking=False)
    try:
        with repeating(look, _SECONDS_BETWEEN_LOOKS):
            yield
    finally:
        if reports:
            _reporting.release()


def hang_up_on(address: str) -> None:
    """Shut down this process's connections to an IP address. Their owners see them end."""
    for descriptor in map(int, os.listdir("/dev/fd")):
        with suppress(OSError):
            if stat.S_ISSOCK(os.fstat(descriptor).st_mode):
                # A copy, since the owner may close the descriptor, and reuse it, at any time.
                with socket.socket(fileno=os.dup(descriptor)) as connection:
                    if _peer(connection) == address:
                        connection.shutdown(socket.SHUT_RDWR)


def _peer(connection: socket.socket) -> str | None:
    """Return the IP address that a socket is connected to or, on Linux, is still calling."""
    if connection.family not in (socket.AF_INET, socket.AF_INET6):
        return None
    if sys.platform == "linux":
        # The size of a `sockaddr_in` or a `sockaddr_in6`, and the place of the address in it.
        size, start, stop = (16, 4, 8) if connection.family == socket.AF_INET else (28, 8, 24)
        packed = connection.getsockopt(socket.SOL_SOCKET, _SO_PEERNAME, size)[start:stop]
        address = socket.inet_ntop(connection.family, packed)
    else:
        address = connection.getpeername()[0]
    return address.removeprefix("::ffff:")
