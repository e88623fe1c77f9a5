"""Reading pools and keyword lists, and writing shards."""
