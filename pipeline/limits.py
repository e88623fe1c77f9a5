"""Sizes past which input is refused. Each is far above what real pools hold."""

KEYWORDS = 10_000_000
KEYWORD_BYTES = 1 << 10
KEYWORD_FILE_BYTES = 256 << 20

# Values of one column of `--balance-on`, and combinations of values over all of them.
CATEGORIES = 10_000
STRATA = 1_000_000

CAPTION_BYTES = 1 << 20
# A JSON member, a line of JSON Lines, or a row of a text table.
RECORD_BYTES = 16 << 20
JSON_DEPTH = 100

VECTOR_WIDTH = 16_384
# Of `--like`, and prompts of `--label`.
EXAMPLES = 100_000

MEMBER_BYTES = 1 << 30
MEMBER_NAME_BYTES = 4 << 10

# A compressed file may grow to this many times its size, or to the floor if that is more.
EXPANSION_RATIO = 100
EXPANSION_FLOOR_BYTES = 256 << 20
# One task's share of a dictionary-encoded Parquet column, decoded.
EXPANDED_COLUMN_BYTES = 2 << 30


def show(size: int) -> str:
    """A limit in bytes, as messages give it."""
    shift, unit = next(each for each in ((30, "GiB"), (20, "MiB"), (10, "KiB")) if size >> each[0])
    return f"{size >> shift} {unit}"
