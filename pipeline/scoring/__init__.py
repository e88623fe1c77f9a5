"""The `score` job: how well each caption fits its image, and how common its subject is."""
