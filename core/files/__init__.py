"""Files by URL, on any file system: bytes, text and tables."""
