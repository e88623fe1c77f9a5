"""Finding keywords in captions."""
