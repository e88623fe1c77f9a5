"""Steps that drop pairs: by their captions, as duplicates, or as copies of evaluation images."""
