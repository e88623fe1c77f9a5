"""The search for resized, re-encoded and marked copies of an image."""
