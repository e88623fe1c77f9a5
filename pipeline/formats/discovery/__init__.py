"""Finds the files of a pool from the paths, URLs and patterns that a user gives."""
