"""Rows from many tasks to many others, through storage, at a few requests a task.

If each receiver read from each sender, requests would grow with the square of the job. Past a few
dozen of both, rows travel through relays instead. Neighbouring senders are first merged, until
they are about as many as the receivers. Each round then merges up to 32 neighbours and splits them
as many ways by receiver: two rounds serve a thousand receivers, and three serve 32,000.

    exchange = Exchange.between(work, "name", senders=rows_of_each, receivers=buckets)
    exchange.fill(engine, "label", task, exchange)
    exchange.send(number, table, bucket_of(keys, buckets))  # in each sender's task
    exchange.receive(bucket)  # in each receiver's task

Answers go back by a second exchange, with the sides swapped.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import count, pairwise

import numpy as np
import pyarrow as pa

from equipoise.core.borrowing import borrowed
from equipoise.core.compiled import Array, kernel, offsets_of, string_buffers
from equipoise.core.execution.engine import Engine, Shared, T
from equipoise.core.files import remote, sections, storage
from equipoise.core.output.work import WorkFolder

_FAN = 32
# Relays copy every row a few times, which a few reads a task are not worth.
_DIRECT_READS_PER_TASK = 8
# Nor are reads that each bring this much.
_DIRECT_READ_BYTES = 128 << 10
_TO = "exchange:to"


@dataclass(frozen=True)
class Exchange:
    """A shuffle between two sets of tasks. It has `rounds` rounds of `fan ** rounds` relays."""

    work: WorkFolder
    fan: int
    rounds: int
    # The first relay of each sender, and the last of each receiver; both are ascending.
    entries: Array
    exits: Array

    @classmethod
    def between(
        cls,
        work: WorkFolder,
        name: str,
        *,
        senders: Array | int,
        receivers: Array | int,
        size: int = 0,
    ) -> "Exchange":
        """Plan an exchange whose files lie in a subfolder of `work`.

        Each side is a number of equal tasks, or each task's rough share of the rows. `size` is the
        bytes of all rows, and matters only where they are many.
        """
        sides = [np.ones(side) if isinstance(side, int) else side for side in (senders, receivers)]
        few, many = sorted(map(len, sides))
        fan, rounds = 1, 0
        if few * many > max(_DIRECT_READS_PER_TASK * (few + many), size // _DIRECT_READ_BYTES):
            rounds = next(each for each in count(1) if _FAN**each >= few)
            fan = next(each for each in count(2) if each**rounds >= few)
        entries, exits = (_runs_of_like_weight(side, fan**rounds) for side in sides)
        return cls(work.inner(name), fan, rounds, entries, exits)

    def outbox(self, sender: int) -> str:
        """Return the URL of the file that `send` writes."""
        return self.work.part(sender, "sent")

    @property
    def inboxes(self) -> list[str]:
        """The files that `receive` reads."""
        if not self.rounds:
            return [self.outbox(sender) for sender in range(len(self.entries))]
        return [self._relayed(self.rounds, relay) for relay in self._relays]

    def send(self, sender: int, table: pa.Table, to: Array) -> None:
        """Send each row to its receiver in `to`. Each sender calls it once, even with none."""
        if self.rounds:
            table = table.append_column(_TO, pa.array(to, pa.int32()))
            sections.write_sections(self.outbox(sender), 1, [sections.table_section(table)])
        else:
            _write_split(self.outbox(sender), table, to, len(self.exits))

    def fill(
        self,
        engine: Engine,
        label: str,
        task: Callable[[int, *Shared], T],
        *shared: *Shared,
        also: Callable[[int], str] | None = None,
    ) -> list[T]:
        """Run `task(sender, *shared)` for each sender, resumably, and deliver what they send.

        `also` names one more file that each task writes.
        """
        results = self.work.commit_range(
            engine,
            label,
            task,
            len(self.entries),
            *shared,
            writes=lambda at: [self.outbox(at), *([also(at)] if also else [])],
        )
        self.deliver(engine)
        return results

    def deliver(self, engine: Engine) -> None:
        """Pass the sent rows through the relays, if there are any."""
        if not self.rounds:
            return

        def relay_all(step: int) -> None:
            self.work.commit_range(
                engine,
                f"relay-{step}",
                _relay,
                len(self._relays),
                self,
                step,
                writes=lambda relay: [self._relayed(step, relay)],
            )

        steps = range(self.rounds + 1)
        self.work.commit("deliver", lambda: list(map(relay_all, steps)), writes=self.inboxes)
        storage.remove(*(self._relayed(step, each) for step in steps[:-1] for each in self._relays))

    def receive(self, receiver: int) -> pa.Table | None:
        """Read a receiver's rows, in the order of their senders; None if it has none."""
        if not self.rounds:
            return _read_merged(self.inboxes, receiver)
        relay = int(self.exits[receiver])
        section = receiver - _run_of(self.exits, relay).start
        return _read_merged([self._relayed(self.rounds, relay)], section)

    def remove(self) -> None:
        """Remove the exchange's files."""
        self.work.remove()

    @property
    def _relays(self) -> range:
        return range(self.fan**self.rounds)

    def _relayed(self, step: int, relay: int) -> str:
        return self.work.part(relay, f"relayed-{step}")


def _relay(relay: int, exchange: Exchange, step: int) -> None:
    """After `step` steps, a relay holds what one run of senders has for one run of receivers."""
    fan, runs = exchange.fan, exchange.fan**step
    senders, receivers = divmod(relay, runs)
    if step:
        earlier = ((senders * fan + each) * (runs // fan) + receivers // fan for each in range(fan))
        table = _read_merged([exchange._relayed(step - 1, at) for at in earlier], receivers % fan)
    else:
        table = _read_merged([exchange.outbox(at) for at in _run_of(exchange.entries, relay)], 0)
    table = table or pa.table({_TO: pa.array([], pa.int32())})
    url, to = exchange._relayed(step, relay), table[_TO].to_numpy()
    if step < exchange.rounds:
        digit = exchange.exits[to] // fan ** (exchange.rounds - step - 1) % fan
        _write_split(url, table, digit, fan)
    else:
        served = _run_of(exchange.exits, relay)
        _write_split(url, table.drop_columns(_TO), to - served.start, len(served))


def _runs_of_like_weight(weights: Array, runs: int) -> Array:
    weights = np.maximum(weights, 1).astype(np.int64)
    return np.asarray((np.cumsum(weights) - weights) * runs // weights.sum())


def _run_of(relays: Array, relay: int) -> range:
    return range(*np.searchsorted(relays, [relay, relay + 1]))


def _write_split(url: str, table: pa.Table, section_of: Array, count: int) -> None:
    # Narrow numbers are sorted by radix.
    order = np.argsort(section_of.astype(np.min_scalar_type(count)), kind="stable")
    bounds = pairwise(offsets_of(np.bincount(section_of, minlength=count)))
    tables = (table.take(order[a:b]) if b > a else table.slice(0, 0) for a, b in bounds)
    sections.write_sections(url, count, map(sections.table_section, tables))


def _read_merged(urls: Sequence[str], section: int) -> pa.Table | None:
    found = remote.concurrently(lambda url: sections.read_section(url, section), urls)
    tables = [sections.section_table(raw) for raw in found if raw]
    return pa.concat_tables(tables, promote_options="default") if tables else None


def bucket_of(keys: pa.Array, buckets: int) -> Array:
    """Assign large strings or binaries to buckets, so that equal ones share a bucket."""
    hashes = np.empty(len(keys), np.int64)
    _hash(*string_buffers(keys), hashes)
    return hashes % buckets


@kernel
def _hash(data: Array, offsets: Array, hashes: Array) -> None:
    """FNV-1a. Library hashes may differ between nodes, and between a start and its resume."""
    data = borrowed(data)
    for row in range(len(hashes)):
        value = np.uint64(0xCBF29CE484222325)
        for byte in data[offsets[row] : offsets[row + 1]]:
            value = (value ^ np.uint64(byte)) * np.uint64(0x100000001B3)
        hashes[row] = value >> np.uint64(16)
