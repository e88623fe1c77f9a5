"""Columns that a file's path holds, as Hive and Spark write them: `lang=en/part-0.parquet`."""

from urllib.parse import unquote

_NULL = "__HIVE_DEFAULT_PARTITION__"


def partition_values(url: str) -> dict[str, str | None]:
    folders = (folder.partition("=") for folder in url.split("/")[:-1])
    return {
        unquote(name): None if value == _NULL else unquote(value)
        for name, sign, value in folders
        if name and sign
    }
