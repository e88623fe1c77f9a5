"""Benchmarks of trained models, comparison studies and the simulation."""
