"""Makes the JSON members of the shards valid, since a strict parser refuses Python's `NaN`."""

import json
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import IO, Any

import numpy as np
import orjson
import pyarrow as pa
import pyarrow.compute as pc

from equipoise.core.compiled import Array
from equipoise.pipeline import limits
from equipoise.pipeline.formats.fields import documents
from equipoise.pipeline.formats.sources.ranges import read_ranges, runs_within

_READ_BYTES = 8 << 20


@dataclass
class CheckedJson:
    """What was found in JSON members, by their numbers."""

    # The fields of a document that are not null.
    filled: dict[int, list[str]] = field(default_factory=dict)
    # What is wrong with a member that is beyond repair.
    problems: dict[int, str] = field(default_factory=dict)


def repair_json(
    extensions: pa.Array,
    places: tuple[Array, Array, Array],
    scratch: IO[bytes],
    code_page: str | None,
) -> CheckedJson:
    """Append a valid form of each invalid JSON member to `scratch`, and point `places` at it.

    `places` are the members' descriptors, offsets and sizes. Valid JSON in UTF-8 keeps its bytes.
    """
    (descriptors, offsets, sizes), checked = places, CheckedJson()
    for member, content in _json_members(extensions, *places):
        try:
            document = orjson.loads(content)
        except orjson.JSONDecodeError:
            try:
                document = _valid(documents.parse(content, code_page))
            except ValueError as problem:
                checked.problems[member] = str(problem)
                continue
            descriptors[member], offsets[member] = scratch.fileno(), scratch.tell()
            sizes[member] = scratch.write(json.dumps(document, allow_nan=False).encode())
        if isinstance(document, dict):
            checked.filled[member] = [name for name, each in document.items() if each is not None]
    scratch.flush()
    return checked


def _json_members(
    extensions: pa.Array, descriptors: Array, offsets: Array, sizes: Array
) -> Iterator[tuple[int, bytes]]:
    is_json = pc.or_(pc.equal(extensions, "json"), pc.ends_with(extensions, ".json"))
    members = np.flatnonzero(np.asarray(is_json) & (sizes <= limits.RECORD_BYTES))
    sources = descriptors[members]
    for descriptor in np.unique(sources).tolist():
        own = members[sources == descriptor]
        for run in (own[each] for each in runs_within(sizes[own], _READ_BYTES)):
            contents = read_ranges(descriptor, offsets[run], sizes[run])
            yield from zip(run.tolist(), contents.to_pylist(), strict=True)


def _valid(value: Any) -> Any:
    """Replace NaN and infinity by null, and half an emoji by the replacement character."""
    if isinstance(value, dict):
        return {_valid(name): _valid(each) for name, each in value.items()}
    if isinstance(value, list):
        return list(map(_valid, value))
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return documents.as_text(value) if isinstance(value, str) else value
