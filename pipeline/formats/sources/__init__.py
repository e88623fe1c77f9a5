"""Finding a pool's files, and getting at their bytes."""
