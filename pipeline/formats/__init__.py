"""Reading pools and keyword lists, and writing shards, on any file system."""
