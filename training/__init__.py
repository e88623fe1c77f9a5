"""Frozen encoders, embedding, heads, balanced losses and Ray Train."""
