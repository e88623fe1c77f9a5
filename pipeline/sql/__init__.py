"""Evaluates the SQL of `--where` and `--weight`, on columns that may or may not have types."""
