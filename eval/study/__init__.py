"""Comparison studies: a grid of trainings on one pool, and the differences between them."""
