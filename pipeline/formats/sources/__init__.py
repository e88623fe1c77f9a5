"""Reads the bytes of a pool's files, whether they are plain, compressed or inside a zip."""
