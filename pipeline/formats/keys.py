"""`--key`: names each sample by a field of its metadata, in any format."""

from dataclasses import replace

import pyarrow as pa
import pyarrow.compute as pc

from equipoise.core.compiled import one_array
from equipoise.core.errors import InputError, quote
from equipoise.pipeline.formats.fields import values
from equipoise.pipeline.formats.piece import Notes, Samples
from equipoise.pipeline.formats.tables.rows import list_names

# WebDataset's words for the name of a sample's members, which is its key already.
_OWN_NAMES = ("key", "__key__")
# Starts the key of a sample that lacks the field, so that it cannot pass for another's key.
_UNNAMED = "unnamed "


def with_keys_from(field: str, samples: Samples, url: str, notes: Notes) -> Samples:
    """Replace the samples' keys with the values of a field."""
    own = one_array(samples.table["key"])
    column = samples.metadata.find(field)
    keys = pc.utf8_trim_whitespace(values.texts([None] * len(own) if column is None else column))
    lacking = pc.equal(keys, "").fill_null(True)
    if lacking.true_count == len(own):
        if field in _OWN_NAMES or not len(own):
            return samples
        raise InputError(
            f"{url}: no sample has text or a number in {quote(field, 200)}, which --key names. "
            f"They have {list_names(sorted(notes.fields))}."
        )
    if lacking.true_count:
        unnamed = pc.utf8_replace_slice(own, 0, 0, _UNNAMED)
        keys = pc.if_else(lacking, unnamed, keys)
        counted = lacking if samples.is_sample is None else pc.and_(lacking, samples.is_sample)
        if counted.true_count:
            notes.warnings.append(
                f"{url}: some samples have no {quote(field, 200)}, which --key names. They got "
                f"keys such as {quote(unnamed.filter(counted)[0].as_py())}."
            )
    place = samples.table.column_names.index("key")
    return replace(samples, table=samples.table.set_column(place, "key", pa.chunked_array([keys])))
