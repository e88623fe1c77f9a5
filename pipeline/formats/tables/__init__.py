"""Pools whose samples are rows: Parquet, delimited text and JSON Lines."""
