"""Naming and detecting the languages of captions."""
