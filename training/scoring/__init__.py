"""A pool to its scores: how well each image and caption agree, and how common their like is."""
