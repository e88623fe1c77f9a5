"""Steps that cut the pool into partitions and read its captions and metadata."""
