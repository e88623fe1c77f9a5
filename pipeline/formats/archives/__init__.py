"""Pools whose samples are groups of named members: WebDataset tars and folders of files."""
