"""Shards to features: each distinct image and caption is encoded once, then found in a cache."""
