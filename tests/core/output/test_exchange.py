import os
from unittest.mock import Mock

import numpy as np
import pyarrow as pa
import pytest

from equipoise.core.execution.engine import InlineEngine
from equipoise.core.files import storage
from equipoise.core.output import exchange as exchanging
from equipoise.core.output.exchange import Exchange, bucket_of
from equipoise.core.output.work import WorkFolder


def sent(folder, sizes, receivers):
    """An exchange of numbered rows, and the receiver of each."""
    exchange = Exchange.between(
        WorkFolder(str(folder), "stage"), "rows", senders=np.array(sizes), receivers=receivers
    )
    to = np.random.default_rng(0).integers(receivers, size=sum(sizes))
    for sender, rows in enumerate(np.split(np.arange(len(to)), np.cumsum(sizes)[:-1])):
        exchange.send(sender, pa.table({"row": rows}), to[rows])
    return exchange, to


def assert_arrived(exchange, to):
    for receiver in range(len(exchange.exits)):
        rows, table = np.flatnonzero(to == receiver).tolist(), exchange.receive(receiver)
        assert table.to_pydict() == {"row": rows} if rows else table is None


@pytest.mark.parametrize(
    ("senders", "receivers", "rounds"), [(1, 1, 0), (3, 2, 0), (40, 3, 1), (7, 50, 2), (20, 11, 3)]
)
def test_rows_arrive_in_the_order_of_their_senders(
    tmp_path, monkeypatch, senders, receivers, rounds
):
    monkeypatch.setattr(exchanging, "_FAN", 3)
    monkeypatch.setattr(exchanging, "_DIRECT_READS_PER_TASK", 2)
    sizes = np.random.default_rng(senders).choice([0, 1, 5, 60], senders)
    exchange, to = sent(tmp_path, sizes, receivers)
    exchange.deliver(InlineEngine())
    assert exchange.rounds == rounds
    assert_arrived(exchange, to)


def test_reads_grow_with_the_tasks_and_not_with_their_pairs(tmp_path, monkeypatch):
    counts = []
    for scale in (10, 20):
        exchange, to = sent(tmp_path / str(scale), [50] * 50 * scale, scale)
        with monkeypatch.context() as patch:
            patch.setattr(storage, "read_bytes", reads := Mock(wraps=storage.read_bytes))
            exchange.deliver(InlineEngine())
            assert_arrived(exchange, to)
        counts.append(reads.call_count)
    assert counts[1] < min(2.5 * counts[0], 3 * 1000)


def test_a_delivery_is_repeated_only_if_it_was_damaged(tmp_path, monkeypatch):
    monkeypatch.setattr(exchanging, "_DIRECT_READS_PER_TASK", 0)
    exchange, to = sent(tmp_path, [9] * 6, 4)
    exchange.deliver(InlineEngine())
    exchange.deliver(None)
    os.truncate(exchange.inboxes[1], 0)
    exchange.deliver(InlineEngine())
    assert_arrived(exchange, to)


def test_buckets_are_the_same_everywhere():
    def fnv(key):
        value = 0xCBF29CE484222325
        for byte in key:
            value = (value ^ byte) * 0x100000001B3 % 2**64
        return value >> 16

    keys = [b"", b"a dog", b"a dog.", "é".encode()]
    found = bucket_of(pa.array(keys, pa.large_binary()), 1000)
    assert found.tolist() == [fnv(key) % 1000 for key in keys]
