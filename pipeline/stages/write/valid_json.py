"""Makes the JSON members of the shards valid, since a strict parser refuses Python's `NaN`."""

import json
import math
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


def repair_json(
    extensions: pa.Array,
    places: tuple[Array, Array, Array],
    scratch: IO[bytes],
    code_page: str | None,
) -> dict[int, str]:
    """Append a valid form of each invalid JSON member to `scratch`, and point `places` at it.

    `places` are the members' descriptors, offsets and sizes. Returns, by member, what is wrong with
    those that are beyond repair.
    """
    descriptors, offsets, sizes = places
    is_json = pc.or_(pc.equal(extensions, "json"), pc.ends_with(extensions, ".json"))
    members = np.flatnonzero(np.asarray(is_json) & (sizes <= limits.RECORD_BYTES))
    problems = {}
    sources = descriptors[members]
    for descriptor in np.unique(sources).tolist():
        own = members[sources == descriptor]
        for run in (own[each] for each in runs_within(sizes[own], _READ_BYTES)):
            contents = read_ranges(descriptor, offsets[run], sizes[run]).to_pylist()
            for member, content in zip(run.tolist(), contents, strict=True):
                try:
                    if valid := _repaired(content, code_page):
                        descriptors[member], offsets[member] = scratch.fileno(), scratch.tell()
                        sizes[member] = scratch.write(valid)
                except ValueError as problem:
                    problems[member] = str(problem)
    scratch.flush()
    return problems


def _repaired(content: bytes, code_page: str | None) -> bytes | None:
    """Return None for valid JSON in UTF-8, which keeps its bytes."""
    try:
        orjson.loads(content)
    except orjson.JSONDecodeError:
        return json.dumps(_valid(documents.parse(content, code_page)), allow_nan=False).encode()
    return None


def _valid(value: Any) -> Any:
    """Replace NaN and infinity by null, and half an emoji by the replacement character."""
    if isinstance(value, dict):
        return {_valid(name): _valid(each) for name, each in value.items()}
    if isinstance(value, list):
        return list(map(_valid, value))
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return documents.as_text(value) if isinstance(value, str) else value
