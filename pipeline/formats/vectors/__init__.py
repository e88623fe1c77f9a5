"""The image and text vectors that a pool ships with."""
