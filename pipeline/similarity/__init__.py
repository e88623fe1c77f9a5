"""How alike images are: thumbnails, their signatures, and the search for copies, on arrays."""
